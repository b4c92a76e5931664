"""The search for the global maximum: local searches from several starts, as one repeated update.

The search sees neither the model nor the interest. It proposes a point, the interest moves that
onto the constraint, the model expands the log-likelihood there, and `advance` takes it in.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.constraints.interest import Constraint, Proposal
from jaxlik.likelihood.constraints.reduction import Reduction
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.optimise import newton, stopping
from jaxlik.likelihood.optimise.branches import either
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.starting_points import (
    Starts,
    local_search_number,
    systematic_starts,
)
from jaxlik.likelihood.optimise.state import Incumbent, Iterate, LocalSearch, Status
from jaxlik.likelihood.preconditioner import Preconditioner
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace

# Beside a closed bound, a trust region measures in at least this share of the starting value.
_LEAST_SIZE = 0.01


class Problem(NamedTuple):
    """One search to be made."""

    start: Vector
    constraint: Constraint
    starts: Starts

    def along(self, preconditioner: Preconditioner | None) -> "Problem":
        """With its points taken as those of the data's preconditioner."""
        if preconditioner is None:
            return self
        return self._replace(constraint=self.constraint._replace(preconditioner=preconditioner))


class Maximum(NamedTuple):
    """The best point that a search found. Its status says whether that is a maximum."""

    theta: Vector
    loglik: Number  # less the family's constant
    status: Number
    evaluations: Number
    runaway: Vector  # at an asymptote, 1 or -1 where a coordinate runs up or down; else 0
    unbounded: Truth  # a local search rose without limit, so that a maximum is only a local one
    initial_width: Vector  # of the log-likelihood at the start, along each coordinate
    at: Any = None  # the `Expansion` at theta, which a vectorised search leaves out
    constant: Any = None  # the family's, likewise; 0 if anything was held

    @property
    def is_reached(self) -> Truth:
        """Whether the height is the supremum, which gives r even if it lies at infinity."""
        return (self.status == Status.CONVERGED.value) | (self.status == Status.ASYMPTOTE.value)

    @staticmethod
    def unsearched(start: Vector) -> "Maximum":
        """What stands for the result of a search that was not run."""
        nothing = result(begin_search(start, Starts.exactly(0)))
        return nothing._replace(at=Expansion.blank(len(start)), constant=np.float64(0))


class _Ending(NamedTuple):
    """Where and how one local search ended."""

    theta: Vector
    loglik: Number
    status: Number
    singular: Truth
    heading: Vector  # 1 or -1 where the next step would still move a coordinate; else 0
    width: Vector

    @property
    def is_strict_maximum(self) -> Truth:
        return (self.status == Status.CONVERGED) & ~self.singular


class Search(NamedTuple):
    """The state between two evaluations of the log-likelihood."""

    local: LocalSearch
    best: _Ending
    highest_spike: Number  # the highest log-likelihood of a local search that diverged
    initial_width: Vector  # of the log-likelihood around the start
    starts_made: Number
    starts_planned: Number
    evaluations: Number

    @property
    def proposal(self) -> Proposal:
        local = self.local
        return Proposal(local.trial, local.pinned, local.steps > 0, local.scoring)


def begin_search(start: Vector, starts: Starts) -> Search:
    """The state before the first evaluation. Given NumPy arrays, it compiles nothing."""
    zero: Any = np.float64(0)
    ones, invalid = np.ones(start.shape), zero + Status.INVALID.value
    local = LocalSearch.starting_at(start, np.zeros(start.shape, bool), zero + np.inf)
    nothing = _Ending(start, local.loglik, invalid, np.array(False), 0 * ones, ones)
    return Search(local, nothing, local.loglik, ones, zero, starts.least + zero, zero)


def running(search: Search) -> Truth:
    return search.starts_made < search.starts_planned


def result(search: Search) -> Maximum:
    theta, loglik, status, _, heading, _ = search.best
    runaway = namespace(heading).where((status == Status.ASYMPTOTE.value)[..., None], heading, 0.0)
    unbounded = (search.highest_spike >= loglik) & (search.highest_spike > -np.inf)
    return Maximum(
        theta, loglik, status, search.evaluations, runaway, unbounded, search.initial_width
    )


def advance(
    search: Search,
    trial: Vector,
    reduction: Reduction,
    at: Expansion,
    problem: Problem,
    bounds: Bounds,
) -> Search:
    """Take in the expansion `at` the trial point, and make the next proposal."""
    at = _without_cusps(at, bounds.on_edge(trial) | (reduction.pivot & bounds.has_bound))
    scale, size = problem.constraint.scale, _size(trial, problem.start, search, bounds)
    iterate = Iterate(
        trial, at, reduction, bounds, scale, size, search.initial_width, search.local.scoring
    )
    is_patient = search.starts_made == systematic_starts(bounds)
    rounding_error = stopping.rounding_error(iterate)
    if (preconditioner := problem.constraint.preconditioner) is not None:
        rounding_error += preconditioner.rounding_error(trial, diagonal(at.information))
    local = newton.update(search.local, iterate, _incumbent(search), rounding_error, is_patient)

    curvature = jnp.abs(diagonal(at.information))
    width = jnp.where(curvature > 0, 1 / jnp.sqrt(curvature), search.best.width)
    search = search._replace(
        local=local,
        initial_width=jnp.where(search.evaluations == 0, width, search.initial_width),
        evaluations=search.evaluations + 1,
    )
    return either(
        local.status == Status.RUNNING,
        lambda: search,
        lambda: _start_anew(search, width, is_patient, rounding_error, problem, bounds),
    )


def _without_cusps(at: Expansion, at_edge: Mask) -> Expansion:
    """On a bound there may be no curvature to go by, and no step needs one.

    The square root of a variance has no second derivative at 0, and a rate of 0 has an infinite
    expected information. Neither shows a collapse, since the log-likelihood itself is finite.
    """
    cusp = at_edge & ~(jnp.abs(diagonal(at.information)) < SETTINGS.overflow_information)
    return at._replace(information=jnp.where(cusp[:, None] | cusp, 0.0, at.information))


def _size(theta: Vector, start: Vector, search: Search, bounds: Bounds) -> Vector:
    """A start tells a parameter's size, unless it is 0. An open bound is approached without end."""
    from_start = _LEAST_SIZE * bounds.closed * jnp.abs(start)
    return jnp.maximum(jnp.abs(theta), jnp.where(start == 0, search.initial_width, from_start))


def _incumbent(search: Search) -> Incumbent:
    best = search.best
    return Incumbent(
        theta=jnp.where(search.starts_made == 0, jnp.nan, best.theta),
        loglik=jnp.where(best.status == Status.DIVERGED, -jnp.inf, best.loglik),
        converged=best.status == Status.CONVERGED,
        width=best.width,
    )


def _start_anew(
    search: Search,
    width: Vector,
    was_patient: Truth,
    rounding_error: Number,
    problem: Problem,
    bounds: Bounds,
) -> Search:
    """Keep the end of the local search if it is the best yet, and begin the next."""
    local = search.local
    status = jnp.where(_gave_up_in_spike(search, width), Status.DIVERGED.value, local.status)
    next_step = local.trial - local.theta
    moving = stopping.still_moving(next_step, local.theta, search.initial_width, bounds)
    heading = jnp.where(moving, jnp.sign(next_step), 0.0)
    found = _Ending(local.theta, local.loglik, status, local.singular, heading, width)

    is_best, is_other_mode = _compare(found, search.best, was_patient, rounding_error, bounds)
    needs_all_starts = jnp.where(search.starts_made == 0, ~found.is_strict_maximum, is_other_mode)
    planned = jnp.where(needs_all_starts, problem.starts.most, search.starts_planned)
    # With many strata nearly every data set levels off, so a few more starts must confirm it.
    to_confirm = systematic_starts(bounds) + SETTINGS.starts_after_asymptote
    confirming = jnp.clip(to_confirm, search.starts_planned, problem.starts.most)
    has_levelled = (search.starts_made == 0) & (status == Status.ASYMPTOTE)
    best, number = either(is_best, lambda: found, lambda: search.best), search.starts_made + 1
    spike = jnp.where(status == Status.DIVERGED, local.loglik, -jnp.inf)
    return search._replace(
        local=local_search_number(
            number, best.theta, best.width, problem.start, search.initial_width, bounds
        ),
        best=best,
        highest_spike=jnp.maximum(spike, search.highest_spike),
        starts_made=number,
        starts_planned=jnp.where(has_levelled, confirming, planned),
    )


def _gave_up_in_spike(search: Search, width: Vector) -> Truth:
    """A local search that fails at so narrow and so high a point was on its way to a collapse."""
    local = search.local
    gave_up = (local.status == Status.STALLED) | (local.status == Status.EXHAUSTED)
    is_narrow = jnp.any(width < SETTINGS.spike_width * search.initial_width)
    return gave_up & is_narrow & (local.loglik > search.best.loglik + SETTINGS.spike_height)


def _compare(
    found: _Ending, best: _Ending, was_patient: Truth, rounding_error: Number, bounds: Bounds
) -> tuple[Truth, Truth]:
    """Whether `found` is the best ending yet, and whether it shows a second mode."""
    lead, converged = found.loglik - best.loglik, found.status == Status.CONVERGED
    wins_tie = _wins_tie(found, best, was_patient, bounds)
    # Far out on an asymptote the information is lost, and a local search seems to converge.
    may_be_on_asymptote = (best.status == Status.ASYMPTOTE) & converged & ~wins_tie
    tie = jnp.where(may_be_on_asymptote, SETTINGS.negligible_gain, SETTINGS.same_loglik)
    tie += jnp.where(converged, 4 * rounding_error, 0.0)
    is_best = lead > jnp.where(wins_tie, -tie, tie)
    # A spike is no estimate, however high.
    is_best &= ~(best.is_strict_maximum & (found.status == Status.DIVERGED))
    is_best |= found.is_strict_maximum & (best.status == Status.DIVERGED)
    return is_best, is_best | (found.is_strict_maximum & (lead < -tie))


def _wins_tie(found: _Ending, best: _Ending, was_patient: Truth, bounds: Bounds) -> Truth:
    """Whether `found` is the better answer if the two log-likelihoods are equal."""
    found_levelled, best_levelled = (each.status == Status.ASYMPTOTE for each in (found, best))
    found_on_bound, best_on_bound = bounds.on_edge(found.theta), bounds.on_edge(best.theta)

    succeeded = (found.status == Status.CONVERGED) | found_levelled
    best_failed = ~(best_levelled | (best.status == Status.CONVERGED))
    is_no_lower = found.loglik - best.loglik > -SETTINGS.same_loglik
    replaces_failure = succeeded & best_failed & is_no_lower
    # A point on a bound is better than one a hair off it.
    reaches_bound = found.is_strict_maximum & jnp.any(found_on_bound & ~best_on_bound)
    # Of two mirror images, the trust region finds the one that the starting values mean.
    is_intended = found.is_strict_maximum & was_patient & ~best_levelled
    is_intended &= ~jnp.any(best_on_bound & ~found_on_bound)
    explains_singularity = found_levelled & ~best_levelled & best.singular
    return replaces_failure | reaches_bound | is_intended | explains_singularity
