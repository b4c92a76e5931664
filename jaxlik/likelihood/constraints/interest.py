"""The parameter of interest, and what it means to hold it at a value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.likelihood.constraints.faces import along_face
from jaxlik.likelihood.constraints.factors import factorise, into_cone, without_traces
from jaxlik.likelihood.constraints.projection import project
from jaxlik.likelihood.constraints.reduction import Reduction, leverage, reduction_of
from jaxlik.likelihood.preconditioner import EPSILON, Preconditioner
from jaxlik.models.parameters import ParameterSpace
from jaxlik.numerics.shapes import Mask, Matrix, Number, Truth, Vector, namespace


class Constraint(NamedTuple):
    """Interest = `value`. With nothing `selected`, a `Coordinate` leaves the fit free.

    Several selected coordinates take a `value` as long as theta, and a function with k values
    takes k of them.
    """

    selected: Mask  # unused by a function of interest
    value: Number | Vector
    scale: Vector  # a rough standard error of each coordinate
    estimate: Vector | None = None  # of the free fit; a search does without it
    preconditioner: Preconditioner | None = None  # if the search moves its points, not theta

    @staticmethod
    def none(start: Vector) -> "Constraint":
        """The free fit's. It has a test's shape, so that both use one kernel."""
        nothing = np.zeros(start.shape, bool)
        return Constraint(nothing, np.zeros(start.shape[:-1]), np.ones(start.shape), start)

    def slack(self, point: Vector, least: float) -> float | Number:
        """How closely it can be met, in standard errors."""
        if self.preconditioner is None:
            return least
        sizes = self.preconditioner.amplification * (1 + jnp.abs(point) / self.scale)
        return least + 8 * EPSILON * jnp.max(sizes)


class Proposal(NamedTuple):
    """Where the search wants the log-likelihood next, before the constraint is imposed."""

    point: Vector
    pinned: Mask  # coordinates that must stay on their bound
    under_way: Truth  # past a local search's start, so that a coordinate on a bound stays there
    expected: Truth  # whether the information wanted is the expected one


@dataclass(frozen=True)
class Coordinate:
    """Elements of theta. Which ones is data, so all of them share one compiled kernel."""

    is_curved = False  # so holding it needs no projection

    def value(self, theta: Vector, selected: Mask) -> Array:
        return namespace(theta, selected).where(selected, theta, 0.0).sum(axis=-1)

    def gradient(self, theta: Vector, selected: Mask) -> Array:
        return namespace(theta, selected).where(selected, 1.0, 0.0)

    def reduction(self, theta: Vector, constraint: Constraint, avoid: Mask) -> Reduction:
        return Reduction(constraint.selected)

    def locate(self, proposal: Proposal, constraint: Constraint) -> tuple[Vector, Reduction]:
        """The trial point and the reduction there. NumPy arrays need no kernel."""
        parts = (constraint.selected, constraint.value, proposal.point)
        return namespace(*parts).where(*parts), Reduction(constraint.selected)


@dataclass(frozen=True, eq=False)
class Function:
    """Any smooth function of theta: a number, or a vector whose elements are held together."""

    function: Callable[[Any], Any]
    space: ParameterSpace
    is_curved = True

    def along(self, preconditioner: Preconditioner | None) -> "Function":
        """As a function of the preconditioner's points."""
        if preconditioner is None:
            return self
        return replace(self, function=lambda point: self.function(preconditioner.theta(point)))

    def values(self, theta: Vector) -> Array:
        return self.function(theta).reshape(-1)

    def value(self, theta: Vector, selected: Any = None) -> Array:
        return jnp.squeeze(self.values(theta))

    def gradient(self, theta: Vector, selected: Any = None) -> Array:
        return jax.jacrev(self.value)(theta)

    def reduction(self, theta: Vector, constraint: Constraint, avoid: Mask) -> Reduction:
        """The pivots are the coordinates with most leverage on the interest and room to move."""
        values, way = self.along(constraint.preconditioner).values, None
        if constraint.estimate is not None:
            avoid = _unfit_as_pivots(jax.jacrev(values)(constraint.estimate), constraint, avoid)
            way = self.across_a_pole(theta, constraint)
        weights = leverage(theta, self.space.bounds, constraint.scale, avoid)
        reduction = reduction_of(jax.jacrev(values)(theta), jax.hessian(values)(theta), weights)
        return reduction._replace(across_a_pole=way)

    def across_a_pole(self, theta: Vector, constraint: Constraint) -> Vector | None:
        """As in `Reduction`. Several values that are held together have no side."""
        values, estimate = self.along(constraint.preconditioner).values, constraint.estimate
        if estimate is None or (at_estimate := values(estimate)).size > 1:
            return None
        way = jnp.asarray(estimate - theta)
        here, slope = jax.jvp(values, (jnp.asarray(theta),), (way,))
        return jnp.where(slope * (at_estimate - here) < 0, way, 0.0)

    def locate(self, proposal: Proposal, constraint: Constraint) -> tuple[Vector, Reduction]:
        """The trial point, which meets the constraint, and the reduction there."""
        bounds, target = self.space.bounds, jnp.reshape(constraint.value, -1)
        stuck = proposal.pinned | (bounds.on_bound(proposal.point) & proposal.under_way)
        values = self.along(constraint.preconditioner).values
        slack = constraint.slack(proposal.point, 1e-8)
        trial = project(values, target, proposal.point, bounds, constraint.scale, stuck, slack)
        # No step can follow a constraint whose only slope is infinite, as a root's is at 0.
        slopes = jax.jacrev(values)(trial)
        is_cusp = jnp.isinf(slopes).any() & ~(jnp.isfinite(slopes) & (slopes != 0)).any()
        trial = jnp.where(is_cusp, jnp.nan, trial)
        return trial, self.reduction(trial, constraint._replace(estimate=None), proposal.pinned)


@dataclass(frozen=True)
class WithMatrices:
    """Either of those, in a model whose covariance matrices must stay semidefinite."""

    inner: Coordinate | Function
    space: ParameterSpace
    count: int  # of the selected coordinates, if they hold part of a matrix; else 0

    def value(self, theta: Vector, selected: Mask) -> Array:
        if self.count:
            return jnp.sum(self._elements(theta, selected))
        return self.inner.value(theta, selected)

    def gradient(self, theta: Vector, selected: Mask) -> Array:
        return self.inner.gradient(theta, selected)

    def reduction(self, theta: Vector, constraint: Constraint, avoid: Mask) -> Reduction:
        """In the coordinates that leave out the boundary at the estimate, which `avoid` marks."""
        bounds = self.space.bounds
        change, plain = along_face(theta, bounds, avoid), self._plain(theta, constraint, avoid)
        if plain.elimination is None:
            return plain._replace(change=change)
        if constraint.estimate is not None:
            slopes = jax.jacrev(self._values)(constraint.estimate, constraint)
            slopes = along_face(constraint.estimate, bounds, avoid).columns(slopes)
            avoid = _unfit_as_pivots(slopes, constraint, avoid)
        weights = leverage(theta, bounds, constraint.scale, avoid)
        reduction = plain.transformed(change, weights)._replace(change=change)
        if isinstance(self.inner, Function):
            return reduction._replace(across_a_pole=self.inner.across_a_pole(theta, constraint))
        return reduction

    def locate(self, proposal: Proposal, constraint: Constraint) -> tuple[Vector, Reduction]:
        """The trial point, which meets the constraint, and the reduction there."""
        bounds, selected, scale = self.space.bounds, constraint.selected, constraint.scale
        point, pinned = proposal.point, proposal.pinned & ~selected
        if isinstance(self.inner, Coordinate):
            pinned |= selected & bounds.marks(variances_only=True) & (constraint.value == 0)
        # A constraint may have no slope at a singular matrix, so a search starts a little inside.
        inside = into_cone(point, bounds, pinned, 0.05 * scale * self.is_curved)
        point = jnp.where(proposal.under_way, point, inside)
        if self.is_curved:
            point = self._project(point, constraint, pinned, proposal.under_way)
        else:
            point = jnp.where(selected, constraint.value, point)
        return point, self._plain(point, constraint, proposal.pinned)

    @property
    def is_curved(self) -> bool:
        return bool(self.count) or self.inner.is_curved

    def _values(self, theta: Vector, constraint: Constraint) -> Array:
        if isinstance(self.inner, Function):
            return self.inner.along(constraint.preconditioner).values(theta)
        return self._elements(theta, constraint.selected)

    def _elements(self, theta: Vector, selected: Mask) -> Array:
        # theta[selected], whose shape JAX could not know: row k marks the k-th that is selected.
        numbers = jnp.sum(np.tri(len(selected)) * selected, axis=1)
        rows = selected & (numbers == np.arange(1, self.count + 1)[:, None])
        return jnp.sum(jnp.where(rows, theta, 0.0), axis=1)

    def _plain(self, theta: Vector, constraint: Constraint, avoid: Mask) -> Reduction:
        if not self.is_curved:
            return Reduction(constraint.selected)
        weights = leverage(theta, self.space.bounds, constraint.scale, avoid)
        at = (theta, constraint)
        return reduction_of(jax.jacrev(self._values)(*at), jax.hessian(self._values)(*at), weights)

    def _project(self, theta: Vector, constraint: Constraint, zero: Mask, stay: Truth) -> Vector:
        bounds, (selected, value, scale, *_) = self.space.bounds, constraint
        local = factorise(theta, bounds, 1 / scale, zero, jnp.zeros(theta.shape))
        if self.count:  # elements of a matrix, which are set to their exact values at the end
            exact = jnp.broadcast_to(value, theta.shape)
            target = self._elements(exact, selected)
        else:
            exact, target = jnp.asarray(theta), jnp.ravel(value)
        stuck = local.idle | (local.bounds.on_edge(local.point) & stay)

        def values(point: Vector) -> Array:
            return self._values(local.restore(point), constraint)

        lengths, slack = local.lengths(scale), constraint.slack(theta, 1e-16)
        reached = project(values, target, local.point, local.bounds, lengths, stuck, slack)
        theta = without_traces(local.restore(reached), bounds, 1e-17 * scale)
        return jnp.where(selected & ~jnp.isnan(theta), exact, theta)


Interest = Coordinate | Function | WithMatrices


def _unfit_as_pivots(slopes: Matrix, constraint: Constraint, boundary: Mask) -> Mask:
    """The estimate's `boundary`, unless the `slopes` there show that the interest lies on it.

    Only leaving the boundary changes a correlation of 1, or a variance's share of 0. Such an
    interest must have its pivot among those coordinates.
    """
    effects = jnp.abs(slopes) * constraint.scale
    along_boundary = jnp.where(boundary, 0.0, effects).sum(axis=1)
    return jnp.where(jnp.any(along_boundary < 1e-8 * effects.sum(axis=1)), ~boundary, boundary)


def source_of(interest: Interest, theta: Vector) -> Array:
    """One number that reads all of the interest, for the fingerprint of a kernel that holds it."""
    return jnp.sum(interest.value(theta, jnp.ones(len(theta), bool)))


def within(space: ParameterSpace, interest: Interest, selected: Any = False) -> Interest:
    """`interest` as a search of this space needs it, to hold the `selected` coordinates."""
    if not space.bounds.matrices or isinstance(interest, WithMatrices):
        return interest
    marks = np.broadcast_to(selected, space.size)
    in_part = any(0 < marks[block.span].mean() < 1 for block in space.bounds.matrices)
    return WithMatrices(interest, space, int(marks.sum()) if in_part else 0)
