"""The parameter of interest, and what it means to hold it at a value.

Near a point, holding the interest makes one coordinate, the pivot, a function of the others.
Those others are the nuisance parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.batching import choose
from jaxlik.models.parameters import ParameterSpace

_PROJECTION_STEPS = 300


class Constraint(NamedTuple):
    """Interest = `value`. With nothing `selected`, a `Coordinate` leaves the fit free."""

    selected: Any  # marks the coordinate of interest; unused by a function of interest
    value: Any  # for several selected coordinates, a vector as long as theta
    scale: Any  # a rough standard error of each coordinate


class Proposal(NamedTuple):
    """Where the search wants the log-likelihood next, before the constraint is imposed."""

    point: Any
    pinned: Any  # coordinates that must stay on their bound
    under_way: Any  # past a climb's first point, so that any coordinate on a bound stays there
    expected: Any  # whether the information wanted is the expected one


class Chart(NamedTuple):
    """The constraint near one point: moving the nuisance by d moves the pivot by -slopes @ d."""

    pivot: Array
    slopes: Array | None  # None where the interest is the pivot itself
    curvature: Array | None  # the interest's Hessian over its derivative in the pivot
    orientation: Any  # the sign of that derivative

    def columns(self, matrix: Array) -> Array:
        """Derivatives in theta, on the last axis, as derivatives in the nuisance parameters."""
        if self.slopes is None:
            return matrix
        return matrix - jnp.sum(jnp.where(self.pivot, matrix, 0.0), -1, keepdims=True) * self.slopes

    def information(self, information: Array, score: Array | None = None) -> Array:
        """Information on the nuisance parameters; with a `score`, the constraint's bend counts."""
        if self.curvature is None:
            return information
        if score is not None:
            information += jnp.sum(jnp.where(self.pivot, score, 0.0)) * self.curvature
        return self.columns(self.columns(information).T)

    def lift(self, step: Array) -> Array:
        """A step of the nuisance parameters as a step of theta."""
        if self.slopes is None:
            return step
        return jnp.where(self.pivot, -jnp.sum(jnp.where(self.pivot, 0.0, self.slopes * step)), step)


@dataclass(frozen=True)
class Coordinate:
    """One element of theta. Which one is data, so all of them share one compiled kernel."""

    def value(self, theta: Array, selected: Array) -> Array:
        return jnp.sum(jnp.where(selected, theta, 0.0))

    def gradient(self, theta: Array, selected: Array) -> Array:
        return jnp.where(selected, 1.0, 0.0)

    def chart(self, theta: Array, constraint: Constraint, avoid: Array) -> Chart:
        return Chart(constraint.selected, None, None, 1.0)

    def locate(self, proposal: Proposal, constraint: Constraint) -> tuple[Array, Chart]:
        """The trial point and the chart there. NumPy arrays need no kernel."""
        parts = (constraint.selected, constraint.value, proposal.point)
        where = jnp.where if any(isinstance(part, Array) for part in parts) else np.where
        trial: Any = where(*parts)
        return trial, self.chart(trial, constraint, proposal.pinned)


@dataclass(frozen=True, eq=False)
class Function:
    """Any smooth scalar function of theta."""

    function: Callable[[Any], Any]
    space: ParameterSpace

    def value(self, theta: Array, selected: Any = None) -> Array:
        return self.function(theta).reshape(())

    def gradient(self, theta: Array, selected: Any = None) -> Array:
        return jax.grad(self.value)(theta)

    def chart(self, theta: Array, constraint: Constraint, avoid: Array) -> Chart:
        """The pivot is the coordinate with most leverage on the interest and room to move."""
        gradient = self.gradient(theta)
        room = jnp.minimum(theta - self.space.lower, self.space.upper - theta)
        reach = jnp.clip(room, 1e-30 * constraint.scale, constraint.scale)
        preference = jnp.where(avoid, 1e-60, jnp.where(self.space.has_bound, 1e-3, 1.0))
        pivot = jnp.arange(len(theta)) == jnp.argmax(jnp.abs(gradient) * reach * preference)
        slope = jnp.sum(jnp.where(pivot, gradient, 0.0))
        return Chart(
            pivot, gradient / slope, jax.hessian(self.value)(theta) / slope, jnp.sign(slope)
        )

    def locate(self, proposal: Proposal, constraint: Constraint) -> tuple[Array, Chart]:
        """The trial point, which meets the constraint, and the chart there."""
        stuck = proposal.pinned | (self.space.on_bound(proposal.point) & proposal.under_way)
        trial = self._project(proposal.point, constraint, stuck)
        return trial, self.chart(trial, constraint, proposal.pinned)

    def _project(self, theta: Array, constraint: Constraint, stuck: Array) -> Array:
        """A nearby point that meets the constraint, by damped Newton steps; NaN if none does."""
        bounds, target = self.space.bounds, constraint.value

        def settled(theta: Array, of_size: float, of_error: float) -> Array:
            slack = of_size * jnp.abs(theta) + of_error * constraint.scale
            sway = jnp.abs(self.gradient(theta)) * slack
            allowed = of_size * jnp.abs(target) + jnp.sum(jnp.where(jnp.isfinite(sway), sway, 0.0))
            return jnp.abs(self.value(theta) - target) <= allowed

        def unsettled(carry: tuple[Array, Array, Array]) -> Array:
            theta, length, steps = carry
            return ~settled(theta, 4e-16, 1e-18) & (length > 1e-12) & (steps < _PROJECTION_STEPS)

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            theta, length, steps = carry
            miss, gradient = target - self.value(theta), self.gradient(theta)
            blocked = jnp.where(miss * gradient > 0, bounds.at_upper(theta), bounds.at_lower(theta))
            direction = jnp.where(stuck | blocked, 0.0, gradient * constraint.scale**2)
            moved = theta + length * miss * direction / jnp.sum(direction * gradient)
            moved = jnp.clip(moved, *bounds.reachable(theta))
            closer = jnp.abs(target - self.value(moved)) < jnp.abs(miss)
            length = jnp.where(closer, jnp.minimum(1.0, 4 * length), length / 4)
            return choose(closer, moved, theta), length, steps + 1

        theta = lax.while_loop(unsettled, improve, (theta, jnp.ones(()), jnp.zeros((), int)))[0]
        return jnp.where(settled(theta, 1e-12, 1e-8), theta, jnp.nan)


Interest = Coordinate | Function
