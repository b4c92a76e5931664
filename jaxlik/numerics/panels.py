"""Nested rules for one panel of an integral, or of a sum over whole numbers.

Both include the panel's ends, so that no jump can hide between two panels.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial, chebyshev

Density = Any  # maps a vector of positions to the integrand there

_GAPS = 16
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30}


class Rule(ABC):
    """17 nodes, of which every other one makes a coarser rule to measure the error by."""

    shares: np.ndarray  # the nodes, as shares of the panel's width
    narrowest: float

    @abstractmethod
    def weights(self, width: Array) -> tuple[Array, Array]:
        """Those of the fine rule and of the coarse one."""

    @abstractmethod
    def rescale(self, width: Array, factor: Array) -> Array:
        """A width that the rule allows, about `factor` times this one."""

    @abstractmethod
    def is_exact(self, width: Array) -> Any:
        """Whether the fine rule has no error at all."""

    @abstractmethod
    def invert(
        self, density: Density, start: Array, width: Array, mass: Array, part: Array
    ) -> Array:
        """Where the integral from `start` reaches `part` of the panel's `mass`."""


def _clenshaw_curtis(steps: int) -> np.ndarray:
    nodes = -np.cos(np.pi * np.arange(steps + 1) / steps)
    integrals = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(steps + 1)]
    return np.linalg.solve(chebyshev.chebvander(nodes, steps).T, integrals)


def _every_other(weights: np.ndarray) -> np.ndarray:
    spaced = np.zeros((*weights.shape[:-1], _GAPS + 1))
    spaced[..., ::2] = weights
    return spaced


class Integral(Rule):
    """Clenshaw and Curtis's rule."""

    shares = (1 - np.cos(np.pi * np.arange(_GAPS + 1) / _GAPS)) / 2
    narrowest = 1e-10
    _fine, _coarse = _clenshaw_curtis(_GAPS), _every_other(_clenshaw_curtis(_GAPS // 2))

    def weights(self, width: Array) -> tuple[Array, Array]:
        return width * self._fine, width * self._coarse

    def rescale(self, width: Array, factor: Array) -> Array:
        return jnp.maximum(width * factor, self.narrowest)

    def is_exact(self, width: Array) -> Any:
        return False

    def invert(
        self, density: Density, start: Array, width: Array, mass: Array, part: Array
    ) -> Array:
        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            reach, low, high, _, steps = state
            values = density(start + reach * self.shares)
            excess = reach * jnp.sum(self._fine * values) - part * mass
            low, high = jnp.where(excess < 0, reach, low), jnp.where(excess < 0, high, reach)
            newton = reach - excess / values[-1]
            moved = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
            return moved, low, high, jnp.abs(moved - reach), steps + 1

        first: tuple[Array, ...] = (part * width, 0 * width, width, width, jnp.zeros(()))
        return (
            start + lax.while_loop(lambda s: (s[3] > 1e-8 * width) & (s[4] < 60), improve, first)[0]
        )


def _euler_maclaurin() -> tuple[np.ndarray, np.ndarray]:
    """The sum over whole numbers of the polynomial through 9 nodes that are h apart.

    It runs from the first node to just before the last. Returns powers of h and their weights.
    """
    nodes, columns = np.arange(-4.0, 5.0), []
    for node in nodes:
        basis = Polynomial.fromroots(nodes[nodes != node])
        basis = basis / basis(node)
        terms = [basis.integ(), -basis / 2]
        terms += [basis.deriv(k - 1) * b / math.factorial(k) for k, b in _BERNOULLI.items()]
        columns.append([term(4.0) - term(-4.0) for term in terms])
    return np.array([1.0, 0.0, *(1 - k for k in _BERNOULLI)]), np.array(columns).T


class Sum(Rule):
    """Evenly spaced whole numbers. Widths are powers of two, and at 16 every term is added."""

    shares = np.arange(_GAPS + 1) / _GAPS
    narrowest = float(_GAPS)
    _powers, _half = _euler_maclaurin()
    _fine = np.pad(_half, ((0, 0), (0, 8))) + np.pad(_half, ((0, 0), (8, 0)))
    _coarse = _every_other(_half)

    def weights(self, width: Array) -> tuple[Array, Array]:
        def at(stride: Array, table: np.ndarray) -> Any:
            return sum(stride ** int(k) * row for k, row in zip(self._powers, table, strict=True))

        fine = jnp.where(self.is_exact(width), self.shares < 1, at(width / _GAPS, self._fine))
        return fine, at(2 * width / _GAPS, self._coarse)

    def rescale(self, width: Array, factor: Array) -> Array:
        shrunk = jnp.where(factor < 0.35, 0.25, jnp.where(factor < 0.8, 0.5, 1.0))
        grown = jnp.where(factor < 4, 2.0, jnp.where(factor < 8, 4.0, 8.0))
        return jnp.maximum(width * jnp.where(factor < 1.8, shrunk, grown), self.narrowest)

    def is_exact(self, width: Array) -> Any:
        return width == self.narrowest

    def invert(
        self, density: Density, start: Array, width: Array, mass: Array, part: Array
    ) -> Array:
        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            start, half, rest = state[0], state[1] / 2, state[2]
            first = jnp.sum(self.weights(half)[0] * density(start + half * self.shares))
            later = rest >= first
            return start + later * half, half, rest - later * first

        start, _, rest = lax.while_loop(lambda s: s[1] > _GAPS, halve, (start, width, part * mass))
        terms = density(start + np.arange(_GAPS))
        # Rounding may leave a little over, which must not land on a count that is impossible.
        passed = jnp.sum(jnp.cumsum(terms) <= jnp.minimum(rest, (1 - 1e-14) * jnp.sum(terms)))
        return start + passed
