"""Reducing a problem with k smooth constraints to a free one, by elimination of variables.

Near a point, the constraints make k coordinates, the pivots, functions of the others. Those
others are the nuisance parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import factor, product, solve
from jaxlik.numerics.shapes import Mask, Matrix, Vector


class Reparameterisation(NamedTuple):
    """Theta as a function of other coordinates, to second order around one point."""

    jacobian: Matrix
    curvature: Callable[[Vector], Matrix]  # the Hessian of a weighted sum of theta

    def columns(self, matrix: Any) -> Any:
        """Derivatives in theta, on the last axis, as derivatives in the other coordinates."""
        return (matrix[..., None] * self.jacobian).sum(axis=-2)

    def information(self, information: Matrix, score: Any = None) -> Any:
        linear = product(self.jacobian.mT, product(information, self.jacobian))
        return linear if score is None else linear - self.curvature(score)


class Elimination(NamedTuple):
    """How each pivot follows the nuisance parameters: by -slopes @ d, if they move by d."""

    pivots: Array  # (k, parameters), one mark in each row
    slopes: Array  # (k, parameters)
    curvature: Array  # (k, parameters, parameters)

    def of_pivots(self, array: Array) -> Array:
        """The pivots' entries of the last axis."""
        return jnp.sum(jnp.where(self.pivots, array[..., None, :], 0.0), axis=-1)


class Reduction(NamedTuple):
    """The nuisance parameters near one point."""

    pivot: Mask
    elimination: Elimination | None = None  # None where the pivots themselves are held
    orientation: Any = 1.0  # the sign of the constraints' derivative in the pivots
    change: Reparameterisation | None = None  # if the coordinates are not theta
    # The way to the estimate if the interest's slope points away from it, and else 0.
    across_a_pole: Vector | None = None

    def oriented(self, score: Vector) -> Any:
        """The `orientation`, with the constraint facing the estimate as it does near there.

        Beyond a pole, a ratio moves away from its estimate on the very side of the constraint where
        the estimate lies. Its slope has then changed sign, though the hypothesis has not. A strong
        bend could look the same, so the likelihood must rise towards that side too.
        """
        if self.across_a_pole is None:
            return self.orientation
        return jnp.where(jnp.sum(score * self.across_a_pole) > 0, -1.0, 1.0) * self.orientation

    def across(self, score: Vector, lengths: Vector) -> Vector:
        """The part of the `score` that is normal to the constraints, measured in these `lengths`.

        That gives the least squares multipliers of Nocedal and Wright's (18.21). Short of the
        maximum only they describe a step that is followed by the shortest way back to the
        constraints. The pivots' own scores can be larger by orders of magnitude.
        """
        if self.elimination is None:
            return score
        slopes = self.elimination.slopes
        directions = slopes * lengths**2
        gram, sums = jnp.sum(directions[:, None] * slopes, axis=-1), jnp.sum(directions * score, 1)
        multipliers = sums / gram[0] if len(slopes) == 1 else solve(factor(gram), sums)
        normal = jnp.sum(multipliers[:, None] * slopes, axis=0)
        return jnp.where(jnp.isfinite(multipliers).all(), normal, score)

    def columns(self, matrix: Any) -> Any:
        """Derivatives in theta, on the last axis, as derivatives in the nuisance parameters."""
        if self.change is not None:
            matrix = self.change.columns(matrix)
        if self.elimination is None:
            return matrix
        return matrix - jnp.sum(
            self.elimination.of_pivots(matrix)[..., None] * self.elimination.slopes, axis=-2
        )

    def information(self, information: Matrix, score: Any = None) -> Any:
        """Information on the nuisance parameters; a `score` adds the constraints' curvature."""
        if self.change is not None:
            changed = None if score is None else self.change.columns(score)
            information = self.change.information(information, score)
            return self._replace(change=None).information(information, changed)
        if self.elimination is None:
            return information
        if score is not None:
            multipliers = self.elimination.of_pivots(score)[:, None, None]
            information += jnp.sum(multipliers * self.elimination.curvature, axis=0)
        return self.columns(self.columns(information).T)

    def lift(self, step: Any) -> Array:
        """A step of the nuisance parameters as a step of theta."""
        if self.elimination is None:
            return step
        moves = -jnp.sum(jnp.where(self.pivot, 0.0, self.elimination.slopes * step), axis=1)
        of_pivots = jnp.sum(jnp.where(self.elimination.pivots, moves[:, None], 0.0), axis=0)
        return jnp.where(self.pivot, of_pivots, step)

    def transformed(self, change: Reparameterisation, weights: Vector) -> "Reduction":
        """The same constraints in other coordinates, which leave held pivots as they are."""
        if self.elimination is None:
            return self
        _, slopes, curvature = self.elimination
        pairs = zip(slopes, curvature, strict=True)
        curvatures = [change.information(hessian, -gradient) for gradient, hessian in pairs]
        # A correlation of 1 has no slope along its boundary; rounding error must not pass for one.
        changed, sizes = change.columns(slopes), jnp.abs(slopes[..., None] * change.jacobian)
        changed = jnp.where(jnp.abs(changed) > 1e-12 * sizes.sum(axis=-2), changed, 0.0)
        reduction = reduction_of(changed, jnp.stack(curvatures), weights)
        return reduction._replace(orientation=reduction.orientation * self.orientation)


def leverage(theta: Vector, bounds: Bounds, scale: Vector, avoid: Mask) -> Vector:
    """How well each coordinate would serve as a pivot: it needs room to move."""
    room = jnp.minimum(theta - bounds.lower, bounds.upper - theta)
    preference = jnp.where(avoid, 1e-60, jnp.where(bounds.has_bound, 1e-3, 1.0))
    return jnp.clip(room, 1e-30 * scale, scale) * preference


def reduction_of(slopes: Array, curvature: Array, weights: Vector) -> Reduction:
    """From the constraints' first and second derivatives, by Gauss-Jordan elimination."""
    count, size = slopes.shape
    pivots: list[Array] = []
    taken, orientation = jnp.zeros(size, bool), jnp.ones(())
    for row in range(count):
        place = jnp.argmax(jnp.where(taken, -1.0, jnp.abs(slopes[row]) * weights))
        pivot = jnp.arange(size) == place
        column = jnp.sum(jnp.where(pivot, slopes, 0.0), axis=1)
        # A constraint that no coordinate affects, to first order, just holds its pivot.
        slope = jnp.where(column[row] == 0, jnp.inf, column[row])
        unit_slopes = jnp.where(pivot, 1.0, slopes[row] / slope)
        unit_curvature = curvature[row] / slope
        slopes = _eliminate(slopes, column, row, unit_slopes)
        curvature = _eliminate(curvature, column, row, unit_curvature)
        for earlier in pivots:
            orientation *= jnp.where(jnp.argmax(earlier) > place, -1.0, 1.0)
        orientation *= jnp.sign(column[row])
        pivots.append(pivot)
        taken |= pivot
    return Reduction(taken, Elimination(jnp.stack(pivots), slopes, curvature), orientation)


def _eliminate(rows: Array, column: Array, row: int, unit: Array) -> Array:
    return jnp.stack([unit if i == row else rows[i] - column[i] * unit for i in range(len(rows))])
