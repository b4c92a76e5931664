"""The search for the global maximum: several climbs, one after another, as one repeated step.

The first climb leaves from the starting values. If there are closed bounds, the next comes down
from far inside them, and then one leaves from each bound. The next leaves from the starting
values again, but cautiously, and the rest leave from scattered points.

The search sees neither the model nor the interest. It proposes a point, the interest moves that
onto the constraint, the model expands the log-likelihood there, and `advance` takes it in.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.likelihood.branches import either
from jaxlik.likelihood.charts import Chart
from jaxlik.likelihood.interest import Proposal
from jaxlik.likelihood.newton import (
    LEVELLING,
    SAME_HEIGHT,
    Climb,
    Rival,
    Status,
    begin,
    climb_on,
    grain,
    unsettled,
)
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.step import Site
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace

# The cautious climb, and the scattered ones.
FURTHER_CLIMBS = 13


class Peak(NamedTuple):
    """The best point that a search found."""

    theta: Vector
    loglik: Number  # less the family's constant
    status: Number
    evaluations: Number
    runaway: Vector  # at an asymptote, 1 or -1 where a coordinate runs up or down; else 0
    unbounded: Truth  # a climb rose without limit, so that a maximum is only a local one
    first_width: Vector  # of the log-likelihood at the start, along each coordinate
    at: Any = None  # from a lone search: the `Expansion` at theta
    constant: Any = None  # from a lone search that held nothing: the family's


class Effort(NamedTuple):
    """How many climbs to make: `least` always, and up to `most` once there is cause for doubt."""

    least: Number
    most: Number


class Given(NamedTuple):
    """What stays the same throughout one search."""

    start: Vector
    scale: Vector  # a rough standard error of each coordinate
    most: Number  # climbs


class _Ending(NamedTuple):
    """Where and how one climb ended."""

    theta: Vector
    loglik: Number
    status: Number
    singular: Truth
    heading: Vector  # the step that it would have taken next
    width: Vector


class Search(NamedTuple):
    """The state between two evaluations of the log-likelihood."""

    climb: Climb
    best: _Ending
    spike: Number  # the highest log-likelihood of a climb that diverged
    first_width: Vector  # of the log-likelihood around the start
    climbs: Number
    planned: Number
    evaluations: Number

    @property
    def proposal(self) -> Proposal:
        climb = self.climb
        return Proposal(climb.point, climb.pinned, climb.steps > 0, climb.scoring)


def systematic_climbs(bounds: Bounds) -> Number:
    """How many climbs come before the cautious one."""
    edges = (1.0 * (bounds.closed & bounds.has_lower) + (bounds.closed & bounds.has_upper)).sum()
    return 1.0 + edges + (edges > 0)


def begin_search(start: Vector, effort: Effort) -> Search:
    """The state before the first evaluation. Given NumPy arrays, it compiles nothing."""
    zero: Any = np.float64(0)
    ones = np.ones(start.shape)
    climb = begin(start, np.zeros(start.shape, bool), zero + np.inf)
    nothing = _Ending(
        start, climb.loglik, zero + Status.INVALID.value, np.array(False), 0 * ones, ones
    )
    return Search(climb, nothing, climb.loglik, ones, zero, effort.least + zero, zero)


def running(search: Search) -> Truth:
    return search.climbs < search.planned


def result(search: Search) -> Peak:
    theta, loglik, status, _, heading, _ = search.best
    moves = unsettled(namespace(heading).abs(heading), theta, search.first_width)
    moves &= (status == Status.ASYMPTOTE.value)[..., None]
    runaway = 1.0 * (moves & (heading > 0)) - 1.0 * (moves & (heading < 0))
    unbounded = (search.spike >= loglik) & (search.spike > -np.inf)
    return Peak(theta, loglik, status, search.evaluations, runaway, unbounded, search.first_width)


def advance(
    search: Search, trial: Vector, chart: Chart, at: Expansion, given: Given, bounds: Bounds
) -> Search:
    """Take in the expansion `at` the trial point, and make the next proposal."""
    best, first, start = search.best, search.climbs == 0, given.start
    at = _without_cusps(at, bounds.on_edge(trial) | chart.pivot & bounds.has_bound)
    # A start tells a parameter's size, unless it is 0; an open bound is approached without end.
    least_size = jnp.where(start == 0, search.first_width, 0.01 * bounds.closed * jnp.abs(start))
    size = jnp.maximum(jnp.abs(trial), least_size)
    site = Site(trial, at, chart, bounds, given.scale, size, search.first_width)
    rival = Rival(
        jnp.where(first, jnp.nan, best.theta),
        jnp.where(best.status == Status.DIVERGED, -jnp.inf, best.loglik),
        best.status == Status.CONVERGED,
        best.width,
    )
    cautious, noise = search.climbs == systematic_climbs(bounds), grain(site)
    climb = climb_on(search.climb, site, rival, noise, cautious)
    curvature = jnp.abs(diagonal(at.information))
    width = jnp.where(curvature > 0, 1 / jnp.sqrt(curvature), best.width)
    search = search._replace(
        climb=climb,
        first_width=jnp.where(search.evaluations == 0, width, search.first_width),
        evaluations=search.evaluations + 1,
    )
    return either(
        climb.status == Status.RUNNING,
        lambda: search,
        lambda: _end_climb(search, width, cautious, noise, given, bounds),
    )


def _end_climb(
    search: Search, width: Vector, cautious: Truth, noise: Number, given: Given, bounds: Bounds
) -> Search:
    """Keep the climb's end if it is the best yet, and set out on the next."""
    climb, best = search.climb, search.best
    # A climb that gives up on so narrow and so high a peak was on its way into a spike.
    gave_up = (climb.status == Status.STALLED) | (climb.status == Status.EXHAUSTED)
    in_spike = jnp.any(width < 1e-12 * search.first_width) & (climb.loglik > best.loglik + 10)
    status = jnp.where(gave_up & in_spike, Status.DIVERGED.value, climb.status)
    heading = climb.point - climb.theta
    found = _Ending(climb.theta, climb.loglik, status, climb.singular, heading, width)

    better, other_mode = _judge(found, best, cautious, noise, bounds)
    doubt = jnp.where(search.climbs == 0, ~_is_clean(found), other_mode)
    best, climbs = either(better, lambda: found, lambda: search.best), search.climbs + 1
    spike = jnp.where(status == Status.DIVERGED, climb.loglik, -jnp.inf)
    return search._replace(
        climb=_next_climb(climbs, best, given.start, search.first_width, bounds),
        best=best,
        spike=jnp.maximum(spike, search.spike),
        climbs=climbs,
        planned=jnp.where(doubt, given.most, search.planned),
    )


def _without_cusps(at: Expansion, at_edge: Mask) -> Expansion:
    """On a bound there may be no second derivative, as for sqrt(v) at 0; no step needs one."""
    cusp = at_edge & ~jnp.isfinite(diagonal(at.information))
    return at._replace(information=jnp.where(cusp[:, None] | cusp, 0.0, at.information))


def _is_clean(climb: _Ending) -> Truth:
    return (climb.status == Status.CONVERGED) & ~climb.singular


def _judge(
    climb: _Ending, best: _Ending, cautious: Truth, noise: Number, bounds: Bounds
) -> tuple[Truth, Truth]:
    """Whether a climb has ended as the best yet, and whether it shows a second mode."""
    converged = climb.status == Status.CONVERGED
    clean, lead = _is_clean(climb), climb.loglik - best.loglik
    levelled, best_levelled = climb.status == Status.ASYMPTOTE, best.status == Status.ASYMPTOTE
    has_top = best_levelled | (best.status == Status.CONVERGED)
    here, there = bounds.on_edge(climb.theta), bounds.on_edge(best.theta)
    # At one height, a top is better than none, and a bound better than a hair off it. Of two
    # mirror images, the cautious climb finds the one that the starting values mean.
    wins_tie = (converged | levelled) & ~has_top & (lead > -SAME_HEIGHT)
    wins_tie |= clean & jnp.any(here & ~there)
    wins_tie |= clean & cautious & ~best_levelled & ~jnp.any(there & ~here)
    # Far out on an asymptote the information is lost, and a climb seems to converge.
    wins_tie |= levelled & ~best_levelled & best.singular
    blurred = best_levelled & converged & ~wins_tie
    tie = jnp.where(blurred, LEVELLING, SAME_HEIGHT) + jnp.where(converged, 4 * noise, 0.0)
    better = lead > jnp.where(wins_tie, -tie, tie)
    # A spike is no estimate, however high.
    better &= ~(_is_clean(best) & (climb.status == Status.DIVERGED))
    better |= clean & (best.status == Status.DIVERGED)
    return better, better | (clean & (lead < -tie))


def _next_climb(
    number: Number, best: _Ending, start: Vector, first_width: Vector, bounds: Bounds
) -> Climb:
    beyond = number - systematic_climbs(bounds)
    bold_number = jnp.where(beyond > 0, number - 1, number)
    theta, pinned = _departure(bold_number, best.theta, best.width, start, first_width, bounds)
    return begin(jnp.where(beyond == 0, start, theta), pinned, jnp.where(beyond == 0, 1.0, jnp.inf))


def _departure(
    number: Number, best: Vector, width: Vector, start: Vector, first_width: Vector, bounds: Bounds
) -> tuple[Vector, Mask]:
    """Where bold climb `number` starts, and which coordinates it pins to a bound at first."""
    share = evenly_spread(number, len(start))
    has_lower, has_upper = bounds.has_lower, bounds.has_upper
    lower, upper = jnp.where(has_lower, bounds.lower, 0.0), jnp.where(has_upper, bounds.upper, 0.0)
    anchor, inward = jnp.where(has_lower, lower, upper), 2.0 * has_lower - 1.0
    size = jnp.abs(best - anchor) + width
    between = lower + (upper - lower) * (0.02 + 0.96 * share)

    def within(unbounded: Vector, from_bound: Vector) -> Array:
        one_sided = jnp.where(bounds.has_bound, anchor + inward * from_bound, unbounded)
        return jnp.where(has_lower & has_upper, between, one_sided)

    # Every other climb ignores the best point, which may lie far out on a ridge.
    even = number == 2 * jnp.floor(number / 2)
    spread = jnp.where(even, size, jnp.abs(start - anchor) + first_width)
    theta = within((6 * share - 3) * spread, spread * jnp.exp(16 * share - 9))

    # From climb 2 on, the closed bounds take their turns in order.
    floor, ceiling = bounds.closed & has_lower, bounds.closed & has_upper
    edges = 1.0 * floor + 1.0 * ceiling
    turn = 2 + (np.tri(len(start), k=-1) * edges).sum(axis=1)
    on_floor, on_ceiling = floor & (number == turn), ceiling & (number == turn + floor)
    pinned = on_floor | on_ceiling
    theta = jnp.where((floor | ceiling).any() & (number == 1), within(best, 1e4 * size), theta)
    on_edge = jnp.where(on_floor, lower, jnp.where(on_ceiling, upper, best))
    return jnp.where(pinned.any(), on_edge, theta), pinned


def evenly_spread(number: Any, size: int) -> Vector:
    """Point `number` of a sequence that fills the unit cube: multiples of irrational numbers."""
    multiples = number * _irrationals(size)
    return multiples - namespace(multiples).floor(multiples)


def _irrationals(count: int) -> np.ndarray:
    """Square roots of the first primes."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes)
