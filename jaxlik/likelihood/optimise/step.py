"""One Newton step from an iterate: within the bounds, the constraint and a trust region.

The constraint is eliminated, the bounds are handled by an active set, and the trust region by
Levenberg's damping.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.optimise.branches import if_needed
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.state import Iterate, Step
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import diagonal, factor, solve, submatrix
from jaxlik.numerics.shapes import Mask, Matrix, Number, Vector

# A step that falls short of a limit by this share has only lost the rest to rounding.
_ROUNDING = 1e-12


class Limits(NamedTuple):
    """The box that a step must keep to."""

    lower: Vector
    upper: Vector


def newton_step(iterate: Iterate, pinned: Mask, limits: Limits, radius: Number) -> Step:
    """The step that moves no `pinned` coordinate, and the others by at most `radius` sizes."""
    theta, at, reduction, bounds, scale, size, *_ = iterate
    score = reduction.columns(at.score)
    stays = (pinned | bounds.on_edge(theta)) & ~reduction.pivot
    normal = reduction.across(at.score, jnp.where(stays, 0.0, scale))
    information = reduction.information(at.information, normal)
    active = (bounds.at_lower(theta) & (score <= 0)) | (bounds.at_upper(theta) & (score >= 0))
    fading = _is_fading(theta, score, information, bounds) & ~(reduction.pivot | pinned)
    free = ~(reduction.pivot | pinned | active | fading)
    # Where the log-likelihood is straight, this curvature gives a step of the parameter's own size.
    stand_in = jnp.abs(score) / (jnp.abs(theta) + scale)

    # Damping in proportion to the score bounds the step with no equation to solve.
    free_score = jnp.where(free, score, 0.0)
    steepness = jnp.sqrt(jnp.sum((free_score * size) ** 2))
    damping = jnp.where(radius < jnp.inf, steepness / (radius * size**2), 0.0)
    information += jnp.where(np.eye(len(theta), dtype=bool), damping, 0.0)

    factors = factor(submatrix(information, free), repair=True)
    newton = solve(factors, free_score, stand_in)
    decrement = jnp.sum(free_score * newton)
    damped = jnp.sum(damping * newton**2) > SETTINGS.damped_share * decrement

    # A coordinate that would cross its bound stops there, and the rest allow for that.
    lower, upper = limits
    crossing = bounds.has_bound & ((theta + newton < lower) | (theta + newton > upper))

    def along_bounds() -> Vector:
        to_bound = jnp.where(crossing, jnp.clip(theta + newton, lower, upper) - theta, 0.0)
        rest = free & ~crossing
        score_there = jnp.where(rest, score - jnp.sum(information * to_bound, axis=1), 0.0)
        of_rest = solve(factor(submatrix(information, rest), repair=True), score_there, stand_in)
        projected = to_bound + of_rest
        return jnp.where(jnp.sum(score * projected) > 0, projected, newton)

    # The bound itself is tried for a step or two. If the log-likelihood is not finite there, the
    # search goes on towards it, and ends at an asymptote.
    least, most = SETTINGS.open_bound_tried
    gain = score * (bounds.lower - theta)
    lower = jnp.where(fading & (gain > least) & (gain < most), bounds.lower, lower)
    nearer_the_bound = jnp.where(fading, lower - theta, 0.0)
    step = reduction.lift(if_needed(jnp.any(crossing), along_bounds, newton) + nearer_the_bound)
    target = _cut_at_first_limit(theta, step, Limits(lower, upper), bounds.has_bound)
    return Step(
        target=target,
        slope=jnp.sum(at.score * (target - theta)),
        decrement=decrement + jnp.sum(jnp.where(fading, score * nearer_the_bound, 0.0)),
        concave=jnp.all(factors.pivots >= -factors.negligible),
        singular=jnp.any(factors.singular),
        damped=damped,
    )


def _is_fading(theta: Vector, score: Vector, information: Matrix, bounds: Bounds) -> Mask:
    """The coordinates that press on an open bound, with next to nothing left to gain there.

    They count as active. The log-likelihood may be straight in them, as in the rate of a stratum
    with no events, and a full Newton step would then be of no use to the others.
    """
    room = jnp.where(bounds.has_lower, theta - bounds.lower, 0.0)
    would_cross = room * jnp.abs(diagonal(information)) < -score
    gains_little = -score * room < SETTINGS.fading_gain
    return bounds.has_lower & ~bounds.closed & (room > 0) & would_cross & gains_little


def _cut_at_first_limit(theta: Vector, step: Vector, limits: Limits, has_bound: Mask) -> Vector:
    """theta + step, shortened to stay in the box. A coordinate that arrives is exactly on it."""
    limit = jnp.where(step < 0, limits.lower, limits.upper)
    gap = limit - theta
    limiting = has_bound & (gap != 0) & (jnp.abs(step) > jnp.abs(gap))
    share = jnp.min(jnp.where(limiting, gap / step, 1.0))
    arrives = has_bound & (jnp.abs(share * step) >= jnp.abs(gap) * (1 - _ROUNDING))
    return jnp.where(arrives & (step != 0), limit, theta + share * step)
