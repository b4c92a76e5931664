"""A local search by Newton's method, as an update that takes in one evaluation.

Far from the maximum the curvature is the expected information (Fisher scoring), which finds a
variance's order of magnitude at once. Near it, the observed information gives full precision. A
line search guards every step. A search may also keep to a trust region, and then follows the slope
where a full step might leap to another basin.
"""

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.optimise import line_search, stopping
from jaxlik.likelihood.optimise.branches import either
from jaxlik.likelihood.optimise.cone_step import semidefinite_step
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.state import Incumbent, Iterate, LocalSearch, Status
from jaxlik.likelihood.optimise.step import Limits, newton_step
from jaxlik.likelihood.optimise.stopping import Progress
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Number, Truth, Vector


def update(
    search: LocalSearch,
    iterate: Iterate,
    incumbent: Incumbent,
    rounding_error: Number,
    is_patient: Truth,
) -> LocalSearch:
    """Accept `iterate` and plan the step from it, or else shorten the step that led there."""
    at, gain = iterate.at, iterate.at.loglik - search.loglik
    is_finite = jnp.isfinite(at.loglik + jnp.sum(at.score) + jnp.sum(diagonal(at.information)))
    unmeasurable = line_search.is_too_small_to_measure(search, gain, rounding_error)
    as_predicted = unmeasurable | line_search.agrees_with_model(search, gain)
    updated = either(
        is_finite & (unmeasurable | line_search.increases_sufficiently(search, gain)),
        lambda: _accept(search, iterate, incumbent, rounding_error, as_predicted),
        lambda: line_search.backtrack(search, iterate, gain),
    )
    otherwise = stopping.after_any_trial(updated, incumbent, ~is_finite & (gain > 0), is_patient)
    status = jnp.where(updated.status == Status.RUNNING, otherwise, updated.status)
    return updated._replace(steps=updated.steps + 1, status=status)


def _accept(
    search: LocalSearch,
    iterate: Iterate,
    incumbent: Incumbent,
    rounding_error: Number,
    as_predicted: Truth,
) -> LocalSearch:
    radius = _radius_after_line_search(search)
    plan = semidefinite_step if iterate.bounds.matrices else newton_step
    step = plan(iterate, search.pinned, _step_limits(iterate, incumbent), radius)
    progress = Progress(search, iterate, step, rounding_error, has_trust_region=radius < jnp.inf)
    status, converged = stopping.after_acceptance(progress, incumbent)

    next_radius = _next_radius(radius, progress, as_predicted)
    # Scoring crawls where a covariance matrix is held far from the data, so it ends sooner then.
    is_held_back = (next_radius < jnp.inf) & (step.damped | (not iterate.bounds.matrices))
    is_far = (step.decrement > SETTINGS.scoring_decrement) | is_held_back
    lacks_curvature = ~step.concave & (step.decrement > progress.least_measurable)
    return LocalSearch(
        # The last step is too small to need an evaluation, and doubles the correct digits.
        theta=jnp.where(converged, step.target, iterate.theta),
        loglik=iterate.at.loglik,
        trial=step.target,
        second_order=step.second_order + np.zeros(iterate.theta.shape),
        length=jnp.ones(()),
        slope=step.slope,
        radius=next_radius,
        scoring=is_far | lacks_curvature,
        pinned=search.pinned & (step.decrement > SETTINGS.release_decrement),
        decrement=jnp.where(search.scoring | progress.is_pinned, jnp.inf, step.decrement),
        receding_steps=progress.receding_steps,
        steps=search.steps,
        singular=step.singular,
        near_overflow=progress.largest_information > SETTINGS.overflow_information,
        status=status,
    )


def _radius_after_line_search(search: LocalSearch) -> Number:
    """The trust region shrinks as the step did. A step cut to almost nothing brings one in."""
    was_cut_short = search.length < SETTINGS.failed_step_length
    promised_much = search.slope > SETTINGS.negligible_gain
    needs_region = (search.radius == jnp.inf) & was_cut_short & promised_much
    return jnp.where(needs_region, SETTINGS.initial_radius, search.radius * search.length)


def _next_radius(radius: Number, progress: Progress, as_predicted: Truth) -> Number:
    """The trust region widens while it holds good steps back, and is dropped at the maximum."""
    step = progress.step
    is_modest = jnp.all(progress.distance < SETTINGS.modest_step * progress.iterate.size)
    widens = as_predicted & (progress.before.length == 1) & is_modest & step.damped
    arrived = jnp.where(step.damped, SETTINGS.converged_decrement, progress.least_measurable)
    radius = jnp.where(widens, SETTINGS.radius_growth * radius, radius)
    return jnp.where(step.slope < arrived, jnp.inf, radius)


def _step_limits(iterate: Iterate, incumbent: Incumbent) -> Limits:
    """The box that the next step must keep to.

    If the incumbent lies on a bound, a search approaches that bound in stages. One step all the
    way would find the incumbent again, and could pass over a higher maximum just inside.
    """
    bounds, theta = iterate.bounds, iterate.theta
    lower, upper = bounds.reachable(theta)
    above_lower = _next_stage(theta - lower, incumbent.width)
    below_upper = _next_stage(upper - theta, incumbent.width)
    return Limits(
        lower=lower + jnp.where(bounds.at_lower(incumbent.theta), above_lower, 0.0),
        upper=upper - jnp.where(bounds.at_upper(incumbent.theta), below_upper, 0.0),
    )


def _next_stage(distance: Vector, width: Vector) -> Vector:
    """How near to the bound one step may go from this `distance`."""
    by_ratio = distance / SETTINGS.bound_approach
    from_far_away = jnp.sqrt(SETTINGS.bound_approach_widths * distance * width)
    has_arrived = ~(distance > SETTINGS.bound_reached * width)
    return jnp.where(has_arrived, 0.0, jnp.minimum(by_ratio, from_far_away))
