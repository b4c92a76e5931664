"""The geometry of k smooth constraints: how to meet them, and coordinates along them.

Near a point, the constraints make k coordinates, the pivots, functions of the others. Those
others are the nuisance parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.batching import choose
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import factor, product, solve
from jaxlik.numerics.shapes import Mask, Matrix, Vector

Constrained = Callable[[Vector], Array]  # from theta to the k values that are held

_PROJECTION_STEPS = 300


class Change(NamedTuple):
    """Theta as a function of other coordinates, to second order around one point."""

    jacobian: Matrix
    curvature: Callable[[Vector], Matrix]  # the Hessian of a weighted sum of theta

    def columns(self, matrix: Any) -> Any:
        """Derivatives in theta, on the last axis, as derivatives in the other coordinates."""
        return (matrix[..., None] * self.jacobian).sum(axis=-2)

    def information(self, information: Matrix, score: Any = None) -> Any:
        linear = product(self.jacobian.mT, product(information, self.jacobian))
        return linear if score is None else linear - self.curvature(score)


class Bend(NamedTuple):
    """How each pivot follows the nuisance parameters: by -slopes @ d, if they move by d."""

    pivots: Array  # (k, parameters), one mark in each row
    slopes: Array  # (k, parameters)
    curvature: Array  # (k, parameters, parameters)

    def of_pivots(self, array: Array) -> Array:
        """The pivots' entries of the last axis."""
        return jnp.sum(jnp.where(self.pivots, array[..., None, :], 0.0), axis=-1)


class Chart(NamedTuple):
    """The constraints near one point."""

    pivot: Mask
    bend: Bend | None = None  # None where the pivots themselves are held
    orientation: Any = 1.0  # the sign of the constraints' derivative in the pivots
    change: Change | None = None  # if the chart is drawn in coordinates other than theta

    def with_bend(self) -> "Chart":
        """The same chart in the shapes of one curved constraint: a bend that moves nothing."""
        if self.bend is not None:
            return self
        flat: Any = np.zeros((1, *self.pivot.shape * 2))
        return self._replace(bend=Bend(flat[:, 0] != 0, flat[:, 0], flat))

    def columns(self, matrix: Any) -> Any:
        """Derivatives in theta, on the last axis, as derivatives in the nuisance parameters."""
        if self.change is not None:
            matrix = self.change.columns(matrix)
        if self.bend is None:
            return matrix
        return matrix - jnp.sum(self.bend.of_pivots(matrix)[..., None] * self.bend.slopes, axis=-2)

    def information(self, information: Matrix, score: Any = None) -> Any:
        """Information on the nuisance parameters; with a `score`, the constraints' bend counts."""
        if self.change is not None:
            changed = None if score is None else self.change.columns(score)
            information = self.change.information(information, score)
            return self._replace(change=None).information(information, changed)
        if self.bend is None:
            return information
        if score is not None:
            multipliers = self.bend.of_pivots(score)[:, None, None]
            information += jnp.sum(multipliers * self.bend.curvature, axis=0)
        return self.columns(self.columns(information).T)

    def lift(self, step: Any) -> Array:
        """A step of the nuisance parameters as a step of theta."""
        if self.bend is None:
            return step
        moves = -jnp.sum(jnp.where(self.pivot, 0.0, self.bend.slopes * step), axis=1)
        of_pivots = jnp.sum(jnp.where(self.bend.pivots, moves[:, None], 0.0), axis=0)
        return jnp.where(self.pivot, of_pivots, step)

    def redrawn(self, change: Change, weights: Vector) -> "Chart":
        """The same constraints in other coordinates, which leave held pivots as they are."""
        if self.bend is None:
            return self
        _, slopes, curvature = self.bend
        bends = [change.information(c, -row) for row, c in zip(slopes, curvature, strict=True)]
        # A correlation of 1 has no slope along its boundary; rounding error must not pass for one.
        changed, sizes = change.columns(slopes), jnp.abs(slopes[..., None] * change.jacobian)
        changed = jnp.where(jnp.abs(changed) > 1e-12 * sizes.sum(axis=-2), changed, 0.0)
        chart = chart_of(changed, jnp.stack(bends), weights)
        return chart._replace(orientation=chart.orientation * self.orientation)


def leverage(theta: Vector, bounds: Bounds, scale: Vector, avoid: Mask) -> Vector:
    """How well each coordinate would serve as a pivot: it needs room to move."""
    room = jnp.minimum(theta - bounds.lower, bounds.upper - theta)
    preference = jnp.where(avoid, 1e-60, jnp.where(bounds.has_bound, 1e-3, 1.0))
    return jnp.clip(room, 1e-30 * scale, scale) * preference


def chart_of(slopes: Array, curvature: Array, weights: Vector) -> Chart:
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
        unit_slopes, unit_curvature = (
            jnp.where(pivot, 1.0, slopes[row] / slope),
            curvature[row] / slope,
        )
        slopes = _eliminate(slopes, column, row, unit_slopes)
        curvature = _eliminate(curvature, column, row, unit_curvature)
        for earlier in pivots:
            orientation *= jnp.where(jnp.argmax(earlier) > place, -1.0, 1.0)
        orientation *= jnp.sign(column[row])
        pivots.append(pivot)
        taken |= pivot
    return Chart(taken, Bend(jnp.stack(pivots), slopes, curvature), orientation)


def _eliminate(rows: Array, column: Array, row: int, unit: Array) -> Array:
    return jnp.stack([unit if i == row else rows[i] - column[i] * unit for i in range(len(rows))])


def project(
    function: Constrained,
    target: Array,
    theta: Vector,
    bounds: Bounds,
    scale: Vector,
    stuck: Mask,
    slack: float,
) -> Array:
    """A nearby point where `function` is `target`, by damped Newton steps; NaN if there is none.

    If the steps stall, a point within `slack` times `scale` of the constraint will do.
    """
    derive = jax.jacrev(function)

    def settled(theta: Array, of_size: float, of_error: float) -> Array:
        sway = jnp.abs(derive(theta)) * (of_size * jnp.abs(theta) + of_error * scale)
        sway = jnp.sum(jnp.where(jnp.isfinite(sway), sway, 0.0), axis=1)
        return jnp.all(jnp.abs(function(theta) - target) <= of_size * jnp.abs(target) + sway)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        theta, length, steps = carry
        return ~settled(theta, 4e-16, 1e-18) & (length > 1e-12) & (steps < _PROJECTION_STEPS)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, length, steps = carry
        miss, slopes = target - function(theta), derive(theta)

        def shortest_step(fixed: Mask) -> Array:
            directions = jnp.where(fixed, 0.0, slopes * scale**2)
            gram = jnp.sum(directions[:, None] * slopes, axis=-1)
            shares = miss / gram[0] if len(miss) == 1 else solve(factor(gram), miss)
            return jnp.sum(shares[:, None] * directions, axis=0)

        upward = shortest_step(stuck) > 0
        blocked = jnp.where(upward, bounds.at_upper(theta), bounds.at_lower(theta))
        moved = jnp.clip(theta + length * shortest_step(stuck | blocked), *bounds.reachable(theta))
        units = jnp.sum(jnp.abs(slopes) * scale, axis=1)
        closer = jnp.sum(jnp.abs(target - function(moved)) / units) < jnp.sum(jnp.abs(miss) / units)
        length = jnp.where(closer, jnp.minimum(1.0, 4 * length), length / 4)
        return choose(closer, moved, theta), length, steps + 1

    start = (jnp.asarray(theta), jnp.ones(()), jnp.zeros((), int))
    reached = lax.while_loop(unsettled, improve, start)[0]
    return jnp.where(settled(reached, 1e-12, slack), reached, jnp.nan)
