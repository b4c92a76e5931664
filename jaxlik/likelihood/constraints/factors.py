"""Coordinates near a covariance matrix in which its boundary is no more than a few bounds.

They are the entries of its Cholesky factor, pivoted afresh at every point, so that no order of
the variables is favoured and the zeros come last. A column that is 0, and the last one, have
their variance as the coordinate instead, which can reach 0 and leave it in one step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.likelihood.constraints.reduction import Reparameterisation
from jaxlik.models.bounds import Bounds
from jaxlik.models.matrices import Block, Square, Variables, both, outer, pivoted, rank
from jaxlik.numerics.linalg import diagonal, product
from jaxlik.numerics.loops import collect
from jaxlik.numerics.shapes import Mask, Vector

_NEVER = 1e300  # infinity would give NaN in a product with 0


class _Factor(NamedTuple):
    """One matrix. Squares have a row for each step of the factorisation."""

    block: Block
    order: Square
    by_variance: Variables  # the steps whose coordinate is a variance
    loadings: Square  # of those steps

    def as_elements(self, by_step: Square) -> Square:
        """Each step's entries, at the elements that pair its variable with a later one."""
        half = product(1.0 * self.order.T, jnp.where(self.is_open, by_step, 0.0))
        return half + jnp.where(np.eye(len(half), dtype=bool), 0.0, half.T)

    @property
    def is_open(self) -> Square:
        """The variables that no earlier step has taken."""
        earlier = np.tri(len(self.order), k=-1, dtype=bool)
        return ~(earlier[:, :, None] & self.order).any(axis=1)

    def matrix(self, local: Vector) -> Square:
        rows = jnp.where(self.is_open, product(1.0 * self.order, self.block.matrix(local)), 0.0)
        variances = jnp.sum(jnp.where(self.order, rows, 0.0), axis=1)
        columns = jnp.where(self.by_variance[:, None], self.loadings, rows)
        return jnp.sum(
            jnp.where(self.by_variance, variances, 1.0)[:, None, None] * outer(columns), 0
        )


class Factored(NamedTuple):
    """Theta with each covariance matrix replaced by its factor."""

    point: Vector
    bounds: Bounds
    idle: Mask  # coordinates that have no effect, or must stay at 0
    natural: Vector
    factors: tuple[_Factor, ...]

    def restore(self, local: Vector) -> Vector:
        for factor in self.factors:
            local = factor.block.put(local, factor.matrix(local))
        return local

    def change(self) -> Reparameterisation:
        def curvature(covector: Vector) -> Array:
            return jax.jacfwd(jax.grad(lambda at: jnp.sum(covector * self.restore(at))))(self.point)

        return Reparameterisation(jax.jacfwd(self.restore)(self.point), curvature)

    def short_of_zero(self, marked: Mask) -> Bounds:
        """Bounds within which no step takes a `marked` variance to 0, or through it."""
        lower, upper, point = self.bounds.lower, self.bounds.upper, self.point
        is_variance, whole = lower == 0, jnp.full(point.shape, _NEVER)
        for factor in self.factors:
            variances = factor.block.variances(jnp.where(marked, self.natural, _NEVER))
            whole = factor.block.put(whole, factor.as_elements(variances))
        matters = jnp.where(is_variance, point, point**2) > 0.1 * whole
        nearest = jnp.where(is_variance, 0.1, 0.55) * point
        return self.bounds._replace(
            lower=jnp.where(matters & (point > 0), nearest, lower),
            upper=jnp.where(matters & (point < 0), nearest, upper),
        )

    def lengths(self, natural: Vector) -> Vector:
        """Rough lengths along these coordinates, from those along the variances."""
        for factor in self.factors:
            block = factor.block
            length, variance = block.variances(natural), block.variances(self.natural)
            by_step = jnp.where(
                factor.by_variance[:, None], length, length / (variance + length) ** 0.5
            )
            natural = block.put(natural, factor.as_elements(by_step))
        return natural


def factorise(
    theta: Vector, bounds: Bounds, precision: Vector, zero: Mask, score: Vector
) -> Factored:
    """Variables of most variance for their `precision` come first, and those marked `zero` last."""
    point, lower, idle, factors = theta, bounds.lower, zero, []
    for block in bounds.matrices:
        held = block.variances(zero)
        matrix = jnp.where(both(~held), block.matrix(theta), 0.0)
        weights = jnp.where(held, -1.0, block.variances(precision))
        order, variances, loadings = pivoted(matrix, weights, rank(matrix))
        by_variance = (variances == 0) | (np.arange(block.variables) == block.variables - 1)
        openings = _best_openings(jnp.where(both(~held), block.weights(score), 0.0), order)
        factor = _Factor(block, order, by_variance, openings)
        linear = by_variance[:, None]
        entries = jnp.where(
            linear, order * variances[:, None], jnp.sqrt(variances)[:, None] * loadings
        )
        point = block.put(point, factor.as_elements(entries))
        lower = block.put(
            lower, jnp.where(factor.as_elements(1.0 * (linear & order)) > 0, 0, -jnp.inf)
        )
        idle = block.put(idle, (factor.as_elements(1.0 * (linear & ~order)) > 0) | ~both(~held))
        factors.append(factor)
    return Factored(point, Bounds(lower, bounds.upper, bounds.closed), idle, theta, tuple(factors))


def _best_openings(slopes: Square, order: Square) -> Square:
    """For each step, the direction among the later variables in which a new variance gains most.

    These are conjugate, so if none of those past the rank gains, no direction there does.
    """

    def conjugate(directions: Square, pivot: Variables) -> tuple[Square, Variables]:
        direction = jnp.sum(jnp.where(pivot[:, None], directions, 0.0), axis=0)
        cross = jnp.sum(directions * jnp.sum(slopes * direction, axis=1), axis=1)
        own = jnp.sum(jnp.where(pivot, cross, 0.0))
        return directions - jnp.where(own < 0, cross / own, 0.0)[:, None] * direction, direction

    return collect(conjugate, jnp.eye(len(order)), order[::-1])[::-1]


def into_cone(theta: Vector, bounds: Bounds, zero: Mask, extra: Vector) -> Vector:
    """A nearby point with semidefinite matrices. Variances gain `extra`, but for those `zero`."""
    for block in bounds.matrices:
        matrix = block.matrix(theta)
        variances = jnp.where(block.variances(zero), 0.0, jnp.abs(diagonal(matrix)))
        largest = jnp.sqrt(outer(variances))
        matrix = jnp.where(np.eye(block.variables), variances, jnp.clip(matrix, -largest, largest))
        _, left, loadings = pivoted(matrix, 1 / (variances + 1e-300), block.variables)
        added = jnp.where(block.variances(zero), 0.0, block.variances(extra)) * np.eye(len(left))
        theta = block.put(theta, jnp.sum(left[:, None, None] * outer(loadings), axis=0) + added)
    return theta


def without_traces(theta: Vector, bounds: Bounds, negligible: Vector) -> Vector:
    """Set to 0 each variance that is `negligible`, with its covariances."""
    for block in bounds.matrices:
        varies = block.variances(theta) > block.variances(negligible)
        theta = block.put(
            theta, jnp.where(both(varies) | jnp.isnan(theta).any(), block.matrix(theta), 0.0)
        )
    return theta
