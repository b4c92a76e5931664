"""One step that keeps covariance matrices positive semidefinite.

A step of their factors always does, and converges on the boundary as fast as inside. Far from the
top a straight step, cut back to the semidefinite, often gains more, and then takes its place.
"""

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.charts import leverage
from jaxlik.likelihood.factors import factorise, into_cone, without_traces
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.step import Site, Step, plan
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Number, Vector

# Variances, in widths of the log-likelihood: one that is rounding error, and one that a climb
# is pressing into 0.
_TRACE = 1e-16
_CORNER = 1e-11

# A straight step must promise this much.
_WORTH_A_LEAP = 1e-3

Limits = tuple[Vector, Vector]


def plan_in_cone(site: Site, pinned: Mask, limits: Limits, radius: Number) -> Step:
    """As `plan`. A variance that is pinned or held at 0 takes its covariances with it."""
    theta, chart, bounds = site.theta, site.chart, site.bounds
    is_variance = bounds.marks(variances_only=True)
    zero = pinned | (chart.pivot & is_variance & (theta == 0))
    precision = jnp.sqrt(jnp.abs(diagonal(site.at.information)))
    width = jnp.where(precision > 0, 1 / precision, 0.0)
    if chart.bend is None:
        step = _of_factors(site, zero, None, precision, limits, radius)
        step = _or_straight(step, site, zero, limits, radius)
        target = without_traces(step.target, bounds, _TRACE * width)
        return step._replace(target=jnp.where(chart.pivot, theta, target))

    # A held correlation can be best met as a variance goes to 0, where it is undefined.
    pivots, slopes, curvature = chart.bend
    turning = theta * jnp.abs(jnp.sum(jnp.where(pivots[:, None], curvature, 0.0), axis=-1)) > 0.1
    steepening = theta * jnp.abs(diagonal(curvature)) > 0.1 * jnp.abs(slopes)
    cusp = is_variance & jnp.any(turning | steepening, axis=0)
    step = _of_factors(site, zero, cusp, precision, limits, radius)
    vanishing = cusp & (step.target < 0.9 * theta) & (theta < _CORNER * width)
    cornered = jnp.any(vanishing) & (step.slope < 1e-4)
    negligible = jnp.where(cornered & vanishing, _CORNER, _TRACE) * width
    target = without_traces(step.target, bounds, negligible)
    return step._replace(target=target, cornered=cornered)


def _of_factors(
    site: Site, zero: Mask, cusp: Mask | None, precision: Vector, limits: Limits, radius: Number
) -> Step:
    theta, at, chart, bounds, scale, size, first_width = site
    local = factorise(theta, bounds, precision, zero, chart.columns(at.score))
    change, scale = local.change(), local.lengths(scale)
    information = change.information(at.information, at.score)
    at = Expansion(at.loglik, change.columns(at.score), information)
    avoid = local.idle | local.bounds.on_edge(local.point)
    chart = chart.redrawn(change, leverage(local.point, local.bounds, scale, avoid))
    box, in_matrix = local.bounds if cusp is None else local.short_of_zero(cusp), bounds.marks()
    limits = jnp.where(in_matrix, box.lower, limits[0]), jnp.where(in_matrix, box.upper, limits[1])
    there = Site(local.point, at, chart, box, scale, local.lengths(size), first_width)
    step = plan(there, local.idle, limits, radius)
    target = local.restore(step.target)
    tangent = jnp.sum(change.jacobian * (step.target - local.point), axis=1)
    return step._replace(target=target, bow=jnp.where(in_matrix, target - theta - tangent, 0.0))


def _or_straight(step: Step, site: Site, zero: Mask, limits: Limits, radius: Number) -> Step:
    theta, at, _, bounds = site[:4]
    for block in bounds.matrices:
        held = block.variances(zero)
        zero = block.put(zero, held[:, None] | held)
    straight = plan(site, zero, limits, radius)
    target = into_cone(straight.target, bounds, zero, np.zeros(theta.shape))
    move = target - theta
    slope = jnp.sum(at.score * move)
    gain = slope - jnp.sum(at.information * move * move[:, None]) / 2
    better = straight.concave & (gain > jnp.maximum(step.slope / 2, _WORTH_A_LEAP))
    return step._replace(
        target=jnp.where(better, target, step.target),
        slope=jnp.where(better, slope, step.slope),
        bow=jnp.where(better, 0.0, step.bow),
    )
