"""One step that keeps covariance matrices positive semidefinite.

A step of their factors always does, and converges on the boundary as fast as inside. Far from the
maximum a straight step, cut back to the semidefinite, often gains more, and then takes its place.
"""

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.constraints.factors import factorise, into_cone, without_traces
from jaxlik.likelihood.constraints.reduction import Elimination, leverage
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.state import Iterate, Step
from jaxlik.likelihood.optimise.step import Limits, newton_step
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Number, Vector

# A constraint whose slope changes by this share between a variance and 0 is not smooth at 0.
_CUSP = 0.1


def semidefinite_step(iterate: Iterate, pinned: Mask, limits: Limits, radius: Number) -> Step:
    """As `newton_step`. A variance that is pinned or held at 0 takes its covariances with it."""
    theta, reduction, bounds = iterate.theta, iterate.reduction, iterate.bounds
    is_variance = bounds.marks(variances_only=True)
    zero = pinned | (reduction.pivot & is_variance & (theta == 0))
    precision = jnp.sqrt(jnp.abs(diagonal(iterate.at.information)))
    width = jnp.where(precision > 0, 1 / precision, 0.0)
    if reduction.elimination is None:
        step = _step_of_factors(iterate, zero, None, precision, limits, radius)
        step = _or_straight(step, iterate, zero, limits, radius)
        target = without_traces(step.target, bounds, SETTINGS.zero_variance * width)
        return step._replace(target=jnp.where(reduction.pivot, theta, target))

    # A held correlation can be best met as a variance goes to 0, where it is undefined.
    cusp = is_variance & _has_cusp_at_zero(theta, reduction.elimination)
    step = _step_of_factors(iterate, zero, cusp, precision, limits, radius)
    is_shrinking = step.target < SETTINGS.stagnant_ratio * theta
    vanishing = cusp & is_shrinking & (theta < SETTINGS.vanishing_variance * width)
    ends = jnp.any(vanishing) & (step.slope < SETTINGS.negligible_gain)
    negligible = jnp.where(ends & vanishing, SETTINGS.vanishing_variance, SETTINGS.zero_variance)
    target = without_traces(step.target, bounds, negligible * width)
    return step._replace(target=target, ends_at_zero_variance=ends)


def _has_cusp_at_zero(theta: Vector, elimination: Elimination) -> Mask:
    """The coordinates on whose way to 0 a constraint's slope changes, in a pivot or in itself."""
    pivots, slopes, curvature = elimination
    with_pivot = jnp.sum(jnp.where(pivots[:, None], curvature, 0.0), axis=-1)
    turning = theta * jnp.abs(with_pivot) > _CUSP
    steepening = theta * jnp.abs(diagonal(curvature)) > _CUSP * jnp.abs(slopes)
    return jnp.any(turning | steepening, axis=0)


def _step_of_factors(
    iterate: Iterate,
    zero: Mask,
    cusp: Mask | None,
    precision: Vector,
    limits: Limits,
    radius: Number,
) -> Step:
    theta, at, reduction, bounds, scale, size, initial_width, is_scoring = iterate
    local = factorise(theta, bounds, precision, zero, reduction.columns(at.score))
    change, scale = local.change(), local.lengths(scale)
    information = change.information(at.information, at.score)
    avoid = local.idle | local.bounds.on_edge(local.point)
    reduction = reduction.transformed(change, leverage(local.point, local.bounds, scale, avoid))
    if (elimination := reduction.elimination) is not None:
        # Where the variances are far too small, the observed information would outweigh the
        # curvature of the factors and the constraint. The expected one cannot, so it goes alone.
        linear = change.information(at.information)
        alone = is_scoring & jnp.any(~avoid & (diagonal(information) < diagonal(linear) / 2))
        information = jnp.where(alone, linear, information)
        curvature = jnp.where(alone, 0.0, elimination.curvature)
        reduction = reduction._replace(elimination=elimination._replace(curvature=curvature))
    at = Expansion(at.loglik, change.columns(at.score), information)
    box, in_matrix = local.bounds if cusp is None else local.short_of_zero(cusp), bounds.marks()
    limits = Limits(
        jnp.where(in_matrix, box.lower, limits.lower), jnp.where(in_matrix, box.upper, limits.upper)
    )
    there = Iterate(local.point, at, reduction, box, scale, local.lengths(size), initial_width)
    step = newton_step(there, local.idle, limits, radius)
    target = local.restore(step.target)
    tangent = jnp.sum(change.jacobian * (step.target - local.point), axis=1)
    second_order = jnp.where(in_matrix, target - theta - tangent, 0.0)
    return step._replace(target=target, second_order=second_order)


def _or_straight(step: Step, iterate: Iterate, zero: Mask, limits: Limits, radius: Number) -> Step:
    theta, at, bounds = iterate.theta, iterate.at, iterate.bounds
    for block in bounds.matrices:
        held = block.variances(zero)
        zero = block.put(zero, held[:, None] | held)
    straight = newton_step(iterate, zero, limits, radius)
    target = into_cone(straight.target, bounds, zero, np.zeros(theta.shape))
    move = target - theta
    slope = jnp.sum(at.score * move)
    gain = slope - jnp.sum(at.information * move * move[:, None]) / 2
    better = straight.concave & (gain > jnp.maximum(step.slope / 2, SETTINGS.straight_step_gain))
    return step._replace(
        target=jnp.where(better, target, step.target),
        slope=jnp.where(better, slope, step.slope),
        second_order=jnp.where(better, 0.0, step.second_order),
    )
