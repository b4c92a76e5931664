"""Normal units that also stand for many outcomes of mean 0, through their sums of squares.

A unit's y holds, in this order:

- a normal vector of `width` outcomes, of which the covariate "present" marks the real ones;
- if the family has a `residual` variance, the sum of squares of "residual_df" further independent
  outcomes with that variance;
- if it `has_scatter`, the upper triangle of the sum of vv' over "replicates" further independent
  vectors v, each with the covariance of the first.

The log-density is that of all those outcomes, and not that of their sums. So it equals the
log-likelihood of the rows from which the units were rotated.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.errors import InputError
from jaxlik.models.cost import UnitCost
from jaxlik.models.family import Unit, Values, refuse_first
from jaxlik.models.gaussian import Gaussian
from jaxlik.numerics.linalg import factor, product
from jaxlik.numerics.precision import deviance
from jaxlik.numerics.sampling import sample_chi_square
from jaxlik.numerics.shapes import Matrix, Number, Vector, namespace

_NO_MASK = (
    "a mixed design's outcomes are rotated, so none can be marked as not observed; "
    "leave those rows out of the design"
)


class Parts(NamedTuple):
    """What y holds, with any leading axes. A part that the units lack is None."""

    vector: Vector
    squares: Number | None
    scatter: Matrix | None


@dataclass(frozen=True)
class UnitLayout:
    width: int
    has_squares: bool
    has_scatter: bool

    @property
    def size(self) -> int:
        triangle = self.width * (self.width + 1) // 2
        return self.width + self.has_squares + self.has_scatter * triangle

    def split(self, y: Vector) -> Parts:
        width, first = self.width, self.width + self.has_squares
        if y.shape[-1:] != (self.size,):
            raise InputError(
                f"each unit of this design has {self.size} outcomes; "
                "pass `design.outcomes(y)` in place of y"
            )
        scatter = None
        if self.has_scatter:
            xp, rows = namespace(y), []
            for row in range(width):  # by slices, since a gather has no scalar form
                rows.append(y[..., first - row : first - row + width])
                first += width - row
            upper = xp.stack(rows, axis=-2)
            scatter = xp.where(np.tri(width, dtype=bool), upper.mT, upper)
        return Parts(y[..., :width], y[..., width] if self.has_squares else None, scatter)

    def join(self, parts: Parts) -> Any:
        vector, squares, scatter = parts
        pieces: list[Any] = [vector]
        if squares is not None:
            pieces.append(namespace(vector).asarray(squares)[..., None])
        if scatter is not None:
            pieces += [scatter[..., row, row:] for row in range(self.width)]
        return namespace(vector).concatenate(pieces, axis=-1)


class _Moments(NamedTuple):
    """What the log-density's average depends on."""

    centre: Array
    spread: Array | None  # the vector's covariance plus the scatter's mean
    squares: Array | None


@dataclass(frozen=True)
class Pooled(Gaussian):
    layout: UnitLayout = field(kw_only=True)
    coefficients: int = field(kw_only=True)
    residual: str = field(kw_only=True)  # the parameter that is the variance behind the squares

    def cost(self, outcomes: int) -> UnitCost:
        width = self.layout.width
        matrix = UnitCost.of_dense_matrix(width)
        return UnitCost(matrix.operations, width * (width + self.coefficients), matrix.is_large)

    def loglik(self, p: Values, unit: Unit) -> Array:
        return self._averaged_over(self._as_observed(unit), p, unit)

    def expected_loglik(self, truth: Values, p: Values, unit: Unit) -> Array:
        return self._averaged_over(self._as_expected(truth, unit), p, unit)

    def working_loglik(self, truth: Values, p: Values, unit: Unit, expected: Array) -> Array:
        pairs = zip(self._as_expected(truth, unit), self._as_observed(unit), strict=True)
        chosen: list[Any] = [
            None if mean is None else jnp.where(expected, mean, 0.0 if seen is None else seen)
            for mean, seen in pairs
        ]
        return self._averaged_over(_Moments(*chosen), p, unit)

    def constant(self, p: Values, unit: Unit) -> Array:
        return -0.5 * math.log(2 * math.pi) * self._rows(unit.x)

    def extent(self, units: int, x: Values) -> str:
        return f"{self._rows(x).sum():.0f} rows"

    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        (mean, cov), layout = self._moments(p, unit), self.layout
        upper, pivots, _ = factor(cov)
        root = (upper.T + np.eye(layout.width)) * jnp.sqrt(pivots) * unit.x["present"][:, None]
        of_vector, of_squares, of_scatter = jax.random.split(key, 3)
        vector = mean + jnp.sum(root * jax.random.normal(of_vector, mean.shape), axis=1)
        squares = scatter = None
        if layout.has_squares:
            squares = p[self.residual] * sample_chi_square(of_squares, unit.x["residual_df"])
        if layout.has_scatter:
            half = product(root, _bartlett(of_scatter, layout.width, unit.x["replicates"]))
            scatter = product(half, half.T)
        return layout.join(Parts(vector, squares, scatter))

    def moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        raise InputError(
            "a mixed design's outcomes are rotated, so the fit has no residuals for its rows; "
            "use `design.residuals(fit.params, y)`"
        )

    def outcome(self, p: Values, x: Values) -> Array:
        return jnp.zeros(self.layout.size)

    def touch(self, p: Values, unit: Unit) -> None:
        self.loglik(p, unit)

    def describe(self, p: Values, unit: Unit) -> Mapping[str, Array]:
        return {**super().describe(p, unit), "present": unit.x["present"]}

    def check(self, described: Mapping[str, np.ndarray], y: np.ndarray, where: str) -> None:
        super().check(described, y, where)
        vector, squares, scatter = self.layout.split(y)
        faults = [(vector != 0) & (described["present"] == 0)]
        faults += [] if squares is None else [np.asarray(squares < 0)]
        faults += [] if scatter is None else [np.diagonal(scatter, axis1=1, axis2=2) < 0]
        for fault in faults:
            refuse_first(fault, lambda i: f"unit {i} of y is not from this design's `outcomes`")

    def check_observed(self, observed: np.ndarray) -> None:
        raise InputError(_NO_MASK)

    def _moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        if unit.observed is not None:
            raise InputError(_NO_MASK)
        present = unit.x["present"] > 0
        cov = jnp.where(present[:, None] & present, self.cov(p, unit.x), np.eye(len(present)))
        return self.mean(p, unit.x), cov

    def _vectors(self, x: Values) -> Any:
        """How many vectors a unit stands for."""
        return 1 + x["replicates"] if self.layout.has_scatter else 1.0

    def _rows(self, x: Values) -> Any:
        """How many outcomes a unit stands for."""
        in_vectors = x["present"].sum(axis=-1) * self._vectors(x)
        return in_vectors + x["residual_df"] if self.layout.has_squares else in_vectors

    def _as_observed(self, unit: Unit) -> _Moments:
        parts: Any = self.layout.split(unit.y)
        return _Moments(parts.vector, parts.scatter, parts.squares)

    def _as_expected(self, truth: Values, unit: Unit) -> _Moments:
        mean, cov = self._moments(truth, unit)
        squares = unit.x["residual_df"] * truth[self.residual] if self.layout.has_squares else None
        return _Moments(mean, self._vectors(unit.x) * cov, squares)

    def _averaged_over(self, drawn: _Moments, p: Values, unit: Unit) -> Array:
        mean, cov = self._moments(p, unit)
        if drawn.spread is not None and self.layout.has_scatter:
            vectors = self._vectors(unit.x)
            residual = (drawn.centre - mean) / jnp.sqrt(vectors)
            total = vectors * deviance(cov, residual, drawn.spread / vectors)
        else:
            total = deviance(cov, drawn.centre - mean, drawn.spread)
        if drawn.squares is not None:
            variance = p[self.residual]
            total += unit.x["residual_df"] * jnp.log(variance) + drawn.squares / variance
        return -0.5 * total


def _bartlett(key: Array, size: int, df: Array) -> Array:
    """A triangle T for which TT' is the scatter of `df` standard normal vectors, however few."""
    of_diagonal, of_rest = jax.random.split(key)
    left = df - np.arange(size)
    below = jax.random.normal(of_rest, (size, size)) * np.tri(size, k=-1) * (left > 0)
    return below + np.eye(size) * jnp.sqrt(sample_chi_square(of_diagonal, left))
