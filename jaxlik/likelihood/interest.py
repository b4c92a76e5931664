"""The parameter of interest, and what it means to hold it at a value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlik.likelihood.charts import Chart, chart_of, leverage, project
from jaxlik.models.parameters import ParameterSpace
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace


class Constraint(NamedTuple):
    """Interest = `value`. With nothing `selected`, a `Coordinate` leaves the fit free.

    Several selected coordinates take a `value` as long as theta, and a function with k values
    takes k of them.
    """

    selected: Mask  # unused by a function of interest
    value: Number | Vector
    scale: Vector  # a rough standard error of each coordinate


class Proposal(NamedTuple):
    """Where the search wants the log-likelihood next, before the constraint is imposed."""

    point: Vector
    pinned: Mask  # coordinates that must stay on their bound
    under_way: Truth  # past a climb's first point, so that any coordinate on a bound stays there
    expected: Truth  # whether the information wanted is the expected one


@dataclass(frozen=True)
class Coordinate:
    """Elements of theta. Which ones is data, so all of them share one compiled kernel."""

    def value(self, theta: Vector, selected: Mask) -> Array:
        return jnp.sum(jnp.where(selected, theta, 0.0))

    def gradient(self, theta: Vector, selected: Mask) -> Array:
        return jnp.where(selected, 1.0, 0.0)

    def chart(self, theta: Vector, constraint: Constraint, avoid: Mask) -> Chart:
        return Chart(constraint.selected)

    def locate(self, proposal: Proposal, constraint: Constraint) -> tuple[Vector, Chart]:
        """The trial point and the chart there. NumPy arrays need no kernel."""
        parts = (constraint.selected, constraint.value, proposal.point)
        return namespace(*parts).where(*parts), Chart(constraint.selected)


@dataclass(frozen=True, eq=False)
class Function:
    """Any smooth function of theta: a number, or a vector whose elements are held together."""

    function: Callable[[Any], Any]
    space: ParameterSpace

    def values(self, theta: Vector) -> Array:
        return self.function(theta).reshape(-1)

    def value(self, theta: Vector, selected: Any = None) -> Array:
        return jnp.squeeze(self.values(theta))

    def gradient(self, theta: Vector, selected: Any = None) -> Array:
        return jax.jacrev(self.value)(theta)

    def chart(self, theta: Vector, constraint: Constraint, avoid: Mask) -> Chart:
        """The pivots are the coordinates with most leverage on the interest and room to move."""
        weights = leverage(theta, self.space.bounds, constraint.scale, avoid)
        return chart_of(jax.jacrev(self.values)(theta), jax.hessian(self.values)(theta), weights)

    def locate(self, proposal: Proposal, constraint: Constraint) -> tuple[Vector, Chart]:
        """The trial point, which meets the constraint, and the chart there."""
        bounds, target = self.space.bounds, jnp.reshape(constraint.value, -1)
        stuck = proposal.pinned | (bounds.on_bound(proposal.point) & proposal.under_way)
        trial = project(self.values, target, proposal.point, bounds, constraint.scale, stuck)
        return trial, self.chart(trial, constraint, proposal.pinned)


Interest = Coordinate | Function
