"""The reasons for a local search to stop. Each is one predicate, with the case that needs it."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.state import (
    Incumbent,
    Iterate,
    LocalSearch,
    Status,
    Step,
    first_status,
)
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector


def rounding_error(iterate: Iterate) -> Number:
    """The parameters' last digits in standard errors: about the log-likelihood's rounding error."""
    squares = iterate.theta**2 * jnp.abs(diagonal(iterate.at.information))
    return np.finfo(float).eps * jnp.sqrt(jnp.sum(jnp.where(iterate.reduction.pivot, 0.0, squares)))


def still_moving(step: Vector, theta: Vector, initial_width: Vector, bounds: Bounds) -> Mask:
    """The coordinates that this `step` still changes. An open bound is approached without end."""
    distance = jnp.abs(step)
    changes_digits = distance > SETTINGS.moving_step * jnp.abs(theta)
    closes_in = bounds.has_lower & ~bounds.closed & (-step > 0.5 * (theta - bounds.lower))
    return (changes_digits & (distance > SETTINGS.moving_width * initial_width)) | closes_in


@dataclass(frozen=True)
class Progress:
    """An iterate that the line search has accepted, with the steps that lead to it and from it."""

    before: LocalSearch
    iterate: Iterate
    step: Step
    rounding_error: Number
    has_trust_region: Truth

    @cached_property
    def distance(self) -> Vector:
        """How far the next step moves each coordinate."""
        return jnp.abs(self.step.target - self.iterate.theta)

    @cached_property
    def is_pinned(self) -> Truth:
        return jnp.any(self.before.pinned)

    @cached_property
    def least_measurable(self) -> Number:
        """The decrement below which rounding error decides what a step gains."""
        return SETTINGS.unmeasurable_gain + 4 * self.rounding_error**2

    @cached_property
    def largest_information(self) -> Number:
        return jnp.max(diagonal(self.iterate.at.information))

    @cached_property
    def is_receding(self) -> Truth:
        """The steps stay long, as on the way to infinity. Those to a closed bound would shrink."""
        iterate, last_distance = self.iterate, jnp.abs(self.iterate.theta - self.before.theta)
        as_long = self.distance > SETTINGS.stagnant_ratio * last_distance
        step = self.step.target - iterate.theta
        moving = still_moving(step, iterate.theta, iterate.initial_width, iterate.bounds)
        return jnp.any((~iterate.bounds.closed | as_long) & moving)

    @cached_property
    def is_on_plateau(self) -> Truth:
        """Long steps gain nothing, so a tiny decrement does not mean that a maximum is near."""
        regular = self.step.concave & ~self.step.singular
        return self.is_receding & regular & (self.step.slope < SETTINGS.converged_decrement)

    @cached_property
    def receding_steps(self) -> Number:
        """How many steps in a row, with this one, have been long and have promised ever less."""
        slope, last_slope = self.step.slope, self.before.slope
        fading = (slope < SETTINGS.negligible_gain) & (slope < SETTINGS.stagnant_ratio * last_slope)
        counts = ~self.has_trust_region & ((self.is_receding & fading) | self.is_on_plateau)
        return jnp.where(counts, self.before.receding_steps + 1, 0.0)


def after_acceptance(progress: Progress, incumbent: Incumbent) -> tuple[Number, Truth]:
    """The status at an accepted iterate, and whether its step ends at a maximum."""
    at_asymptote = has_reached_asymptote(progress)
    converged = has_converged(progress) & ~at_asymptote
    converged |= progress.step.ends_at_zero_variance & ~progress.is_pinned
    status = first_status(
        (has_collapsed(progress), Status.DIVERGED),
        (converged, Status.CONVERGED),
        (cannot_beat(progress, incumbent) | would_repeat(progress, incumbent), Status.ABANDONED),
        (at_asymptote, Status.ASYMPTOTE),
        (is_at_saddle_point(progress), Status.STALLED),
    )
    return status, converged


def after_any_trial(
    search: LocalSearch, incumbent: Incumbent, rose_and_overflowed: Truth, is_patient: Truth
) -> Number:
    """The reasons that hold whether or not the trial point was accepted.

    The one start that keeps to a trust region `is_patient`: its steps are short, so it gets more.
    """
    most_steps = jnp.where(is_patient, float(SETTINGS.most_trust_region_steps), SETTINGS.most_steps)
    return first_status(
        # A collapse can overflow the derivatives before `has_collapsed` sees it.
        (search.near_overflow & rose_and_overflowed, Status.DIVERGED),
        (~is_patient & has_trailed_too_long(search, incumbent), Status.ABANDONED),
        (search.steps >= most_steps, Status.EXHAUSTED),
    )


def has_converged(progress: Progress) -> Truth:
    """At a maximum to full precision, by the observed information and with nothing pinned."""
    is_newton_step = ~progress.before.scoring & progress.step.concave & ~progress.is_pinned
    is_precise = has_vanishing_decrement(progress) | is_limited_by_rounding(progress)
    return is_newton_step & is_precise & ~progress.is_on_plateau


def has_vanishing_decrement(progress: Progress) -> Truth:
    """The usual test of Newton's method.

    The decrement is tiny on the way to infinity too, but there it falls slowly and the steps stay
    long. So it must also be falling quadratically, or the step must be short.
    """
    decrement, last = progress.step.decrement, progress.before.decrement
    was_near = last < SETTINGS.quadratic_decrement
    falls_quadratically = was_near & (decrement <= SETTINGS.quadratic_ratio * last)
    longest = SETTINGS.converged_step * jnp.abs(progress.iterate.theta)
    step_is_short = jnp.all(progress.distance <= longest)
    is_small = (decrement < SETTINGS.converged_decrement) & (falls_quadratically | step_is_short)
    return is_small | (decrement < SETTINGS.vanishing_decrement)


def is_limited_by_rounding(progress: Progress) -> Truth:
    """The decrement is small and has stopped falling, as with an uncentred covariate."""
    decrement, before = progress.step.decrement, progress.before
    is_stagnant = decrement >= SETTINGS.stagnant_ratio * before.decrement
    # Long steps that have to be cut gain little because they meet an overflow, not a maximum.
    meets_overflow = progress.is_receding & (before.length < 1)
    return (decrement < progress.least_measurable) & is_stagnant & ~meets_overflow


def has_reached_asymptote(progress: Progress) -> Truth:
    """The supremum lies at infinity, as when a covariate separates binary outcomes."""
    before, step = progress.before, progress.step
    has_levelled = step.slope < SETTINGS.asymptote_slope
    has_levelled &= progress.receding_steps >= SETTINGS.receding_steps
    # The information along the way out can vanish in rounding error before the gain does.
    turns_singular = step.singular & ~before.singular
    return has_levelled | (turns_singular & (before.receding_steps >= SETTINGS.receding_steps / 2))


def has_collapsed(progress: Progress) -> Truth:
    """The likelihood is unbounded, as when a mixture's component shrinks onto one observation."""
    decrement, error = progress.step.decrement, progress.rounding_error
    out_of_digits = error > SETTINGS.collapsed_rounding_error
    out_of_digits &= decrement < SETTINGS.collapsed_within_errors**2 * error**2
    is_a_point = progress.largest_information > SETTINGS.collapsed_information
    return out_of_digits | (is_a_point & (decrement < SETTINGS.collapsed_decrement))


def is_at_saddle_point(progress: Progress) -> Truth:
    """The score is 0 and the log-likelihood is not concave, as at a mixture's symmetric start."""
    return ~progress.step.concave & (progress.step.decrement < SETTINGS.vanishing_decrement)


def cannot_beat(progress: Progress, incumbent: Incumbent) -> Truth:
    """A start on a bound is so far below the incumbent that finishing it would waste time."""
    hope = progress.iterate.at.loglik + 2 * progress.step.decrement + SETTINGS.hopeless_margin
    return progress.is_pinned & (progress.before.steps > 0) & (hope < incumbent.loglik)


def would_repeat(progress: Progress, incumbent: Incumbent) -> Truth:
    """The step heads for the incumbent from below, as most later starts do."""
    on_bound = progress.iterate.bounds.on_edge(incumbent.theta)
    reach = jnp.where(on_bound, 0.0, SETTINGS.same_maximum * incumbent.width)
    heads_there = jnp.all(jnp.abs(progress.step.target - incumbent.theta) <= reach)
    is_below = progress.iterate.at.loglik < incumbent.loglik - SETTINGS.same_loglik
    return heads_there & is_below & incumbent.converged & ~progress.is_pinned


def has_trailed_too_long(search: LocalSearch, incumbent: Incumbent) -> Truth:
    """A scattered start wanders below the incumbent, as along a ridge to infinity."""
    trails = incumbent.converged & (search.loglik < incumbent.loglik - SETTINGS.trailing_margin)
    is_flat = search.slope < SETTINGS.unmeasurable_gain
    allowed = jnp.where(is_flat, SETTINGS.most_flat_trailing_steps, SETTINGS.most_trailing_steps)
    return trails & (search.steps >= allowed)
