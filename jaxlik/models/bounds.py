"""The range of theta: an interval for each coordinate, and semidefinite matrices."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.models.matrices import Block, outer


class Bounds(NamedTuple):
    """The range of each coordinate, as NumPy constants or as traced arrays."""

    lower: Any
    upper: Any
    closed: Any
    matrices: tuple[Block, ...] = ()  # must also be positive semidefinite

    @property
    def has_lower(self) -> Any:
        return self.lower > -math.inf

    @property
    def has_upper(self) -> Any:
        return self.upper < math.inf

    @property
    def has_bound(self) -> Any:
        return self.has_lower | self.has_upper

    def at_lower(self, theta: Any) -> Any:
        return self.has_lower & (theta <= self.lower)

    def at_upper(self, theta: Any) -> Any:
        return self.has_upper & (theta >= self.upper)

    def on_edge(self, theta: Any) -> Any:
        return self.at_lower(theta) | self.at_upper(theta)

    def off_cusp(self, theta: Any) -> Any:
        """A hair inside any closed bound at 0, where sqrt(v) has a first derivative again.

        No other value changes. A second derivative that does not exist at 0 overflows there, and
        so stays visibly infinite without spreading to the other parameters' entries.
        """
        inward = (1.0 * (self.lower == 0) - (self.upper == 0)) * self.closed
        return theta + 1e-250 * inward if inward.any() else theta

    def on_bound(self, theta: Any) -> Any:
        """At an end of its own range, or a covariance among linearly dependent variables."""
        marks = self.on_edge(theta)
        for block in self.matrices:
            with np.errstate(all="ignore"):
                marks = block.on_bound(theta, marks)
        return marks

    def draw_inside(self, theta: np.ndarray) -> np.ndarray:
        """`theta`, with the correlations of any matrix that is not definite shrunk until it is."""
        for block in self.matrices:
            matrix, identity = block.matrix(theta), np.eye(block.variables)
            if np.all(np.diag(matrix) > 0) and np.isfinite(matrix).all():
                least = np.linalg.eigvalsh(matrix / outer(np.sqrt(np.diag(matrix))))[0]
                share = 1.0 if least > 1e-10 else 0.98 / (1 - least)
                theta = block.put(theta, matrix * np.where(identity, 1.0, share))
        return theta

    def marks(self, *, variances_only: bool = False) -> np.ndarray:
        """The coordinates that belong to a matrix."""
        marks = np.zeros(len(self.lower), bool)
        for block in self.matrices:
            marks[block.places.diagonal() if variances_only else block.places] = True
        return marks

    def reachable(self, theta: Any) -> tuple[Array, Array]:
        """How far one step may go: to a closed bound, or nine tenths of the way to an open one."""
        short_of = self.lower + 0.1 * (theta - self.lower)
        return jnp.where(self.closed, self.lower, short_of), self.upper
