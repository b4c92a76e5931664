"""A positive semidefinite matrix within theta: its elements, its rank and its factorisation.

The functions take NumPy's arrays or traced ones, with any leading axes.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.loops import collect
from jaxlik.numerics.shapes import Mask, Number, Vector, namespace

Square = Any  # (variables, variables)
Variables = Any  # (variables,)

# A variable is a combination of others if they leave less than this share of its variance.
EXPLAINED = 1e-13


@jax.tree_util.register_static
@dataclass(frozen=True)
class Block:
    """Where a matrix lies in theta: its upper triangle by rows, from `first` on."""

    first: int
    variables: int

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(self.variables) for j in range(i, self.variables)]

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.pairs))

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Each element's position in theta."""
        places = np.zeros((self.variables, self.variables), int)
        for offset, (i, j) in enumerate(self.pairs):
            places[i, j] = places[j, i] = self.first + offset
        return places

    def matrix(self, theta: Any) -> Square:
        if isinstance(theta, np.ndarray):
            return theta[..., self.places]
        # Unlike a gather, slices and their derivatives fuse. Each is a row, from its diagonal on.
        xp, ends = namespace(theta), (self.places[:, -1] + 1).tolist()
        upper = xp.stack([theta[..., end - self.variables : end] for end in ends], axis=-2)
        return xp.where(np.tri(self.variables, dtype=bool), upper.mT, upper)

    def variances(self, theta: Any) -> Variables:
        return namespace(theta).stack([theta[..., i] for i in self.places.diagonal().tolist()], -1)

    def elements(self, matrix: Square) -> Any:
        rows = [matrix[..., i, i:] for i in range(self.variables)]
        return namespace(matrix).concatenate(rows, axis=-1)

    def put(self, theta: Any, matrix: Square) -> Any:
        """`theta` with this block replaced."""
        parts = [theta[..., : self.first], self.elements(matrix), theta[..., self.span.stop :]]
        return namespace(*parts).concatenate([part for part in parts if part.shape[-1]], axis=-1)

    def weights(self, covector: Any) -> Square:
        """Derivatives in theta as a matrix, whose products with a change add up to its effect."""
        return self.matrix(covector) * (0.5 + 0.5 * np.eye(self.variables))

    def on_bound(self, theta: Vector, marks: Mask) -> Mask:
        """Also mark the covariances, if the variables that vary are linearly dependent."""
        matrix = self.matrix(theta)
        varies = diagonal(matrix) > 0
        dependent = (rank(matrix) < varies.sum(axis=-1))[..., None, None]
        between = both(varies) & ~np.eye(self.variables, dtype=bool)
        return self.put(marks, self.matrix(marks) | (dependent & between))


class Pivoted(NamedTuple):
    """A matrix as the sum, over steps, of `variances` times the outer product of `loadings`."""

    order: Square  # each row marks the variable of one step
    variances: Variables  # given the earlier variables; 0 past the rank
    loadings: Square  # by step: 1 for its variable, and 0 for earlier ones


def both(marks: Variables) -> Square:
    return marks[..., :, None] & marks[..., None, :]


def outer(vector: Variables) -> Square:
    return vector[..., :, None] * vector[..., None, :]


def rank(matrix: Square) -> Number:
    """Whatever the variables' units."""
    xp, variances = namespace(matrix), diagonal(matrix)
    weights = 1 / xp.where(variances > 0, variances, 1.0)
    if xp is np and _is_clearly_definite(matrix * outer(np.sqrt(weights))):
        return np.full(matrix.shape[:-2], matrix.shape[-1])
    return (pivoted(matrix, weights, matrix.shape[-1]).variances > 0).sum(axis=-1)


def _is_clearly_definite(correlations: np.ndarray) -> bool:
    """No pivot is below the least eigenvalue, which one call finds sooner than `pivoted` does."""
    is_finite = np.isfinite(correlations).all()
    return bool(is_finite and (np.linalg.eigvalsh(correlations) > 1e3 * EXPLAINED).all())


def pivoted(matrix: Square, weights: Variables, steps: Any) -> Pivoted:
    """At most `steps` eliminations, each of the variable with most weighted variance left."""
    xp, size = namespace(matrix, weights), matrix.shape[-1]
    earlier, least = np.tri(size, k=-1, dtype=bool), EXPLAINED * diagonal(matrix)

    def eliminate(state: tuple[Square, Variables], step: Any) -> tuple[Any, Pivoted]:
        rest, taken = state
        left = diagonal(rest)
        alive = (left > least) & (step < xp.asarray(steps)[..., None])
        merit = xp.where(taken, -2.0, xp.where(alive, left * weights, xp.minimum(weights, 0.0)))
        tied = merit >= merit.max(axis=-1, keepdims=True)
        pivot = tied & ~(earlier & tied[..., None, :]).any(axis=-1)
        variance = xp.where(pivot & alive, left, 0.0).sum(axis=-1, keepdims=True)
        column = xp.where(pivot[..., None, :], rest, 0.0).sum(axis=-1)
        taken = taken | pivot
        regression = column / xp.where(variance > 0, variance, np.inf)
        loading = xp.where(taken, 1.0 * pivot, regression)
        rest = rest - variance[..., None] * outer(loading)
        return (rest, taken), Pivoted(pivot, variance[..., 0], loading)

    shape = np.broadcast_shapes(matrix.shape[:-1], weights.shape)
    first = xp.broadcast_to(matrix, (*shape, size)), xp.zeros(shape, bool)
    by_step = collect(eliminate, first, np.arange(size))
    return Pivoted(*(xp.moveaxis(each, 0, len(shape) - 1) for each in by_step))


def fault_of(matrix: np.ndarray) -> str | None:
    """Why finite numbers are no covariance matrix, if they are not."""
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-10 * outer(deviations)):
        return "not symmetric"
    units = np.where(deviations > 0, deviations, 1.0)
    idle_covaries = np.any(matrix[deviations == 0] != 0)
    if idle_covaries or np.linalg.eigvalsh(matrix / outer(units))[0] < -1e-10:
        return "not positive semidefinite"
    return None
