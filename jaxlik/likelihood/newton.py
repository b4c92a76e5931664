"""One climb to a local maximum, as a step that evaluates the log-likelihood exactly once.

Far from the top the step uses the expected information (Fisher scoring), which finds a variance's
order of magnitude at once; near it, Newton's method gives full precision. Every test is on the
log-likelihood's own scale, so the parameters' units do not matter.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.batching import choose
from jaxlik.likelihood.interest import Chart
from jaxlik.likelihood.objective import Expansion
from jaxlik.models.parameters import Bounds
from jaxlik.numerics.linalg import diagonal, factor, solve, submatrix

# Thresholds on the Newton decrement: the squared distance to the top, in standard errors.
_FAR = 1.0
_RELEASE = 1e-3
_ROUNDING = 1e-7
_ARRIVED = 1e-12

# A climb that heads to within this share of a known maximum's width would only find it again.
_MERGE = 0.2

# Two climbs whose log-likelihoods differ by less than this have found the same height.
SAME_HEIGHT = 1e-8

_MOST_STEPS = 400
_CRAWL = 6


class Status(IntEnum):
    """How a climb ended."""

    CONVERGED = 0
    RUNNING = 1
    INVALID = 2  # the log-likelihood is not finite at the start
    STALLED = 3  # no step improves it, though the score is not zero
    EXHAUSTED = 4  # out of steps
    DIVERGED = 5  # still rising, ever more slowly, towards infinity or an open bound
    ABANDONED = 6  # cannot beat a maximum found before


class Climb(NamedTuple):
    theta: Array  # the best point so far
    loglik: Array
    point: Array  # the next one to try
    length: Array  # the share of the full step that leads there
    slope: Array  # the derivative along the full step
    scoring: Array  # whether the next curvature is the expected information
    pinned: Array  # coordinates kept on their bound until the others have settled
    previous: Array  # the last Newton decrement
    crawl: Array  # successive steps that gained almost nothing, at a steady rate
    steps: Array
    singular: Array
    status: Array


def begin(theta: Any, pinned: Any) -> Climb:
    zero: Any = np.float64(0)
    no: Any = np.False_
    return Climb(
        theta=theta,
        loglik=zero - jnp.inf,
        point=theta,
        length=zero + 1,
        slope=zero,
        scoring=~no,
        pinned=pinned,
        previous=zero + jnp.inf,
        crawl=zero,
        steps=zero,
        singular=no,
        status=zero + Status.RUNNING.value,
    )


class Rival(NamedTuple):
    """The best point of earlier climbs."""

    theta: Array
    loglik: Array  # minus infinity before the first climb has ended
    converged: Array
    width: Array  # of the log-likelihood there, along each coordinate


class Site(NamedTuple):
    """A point that has been evaluated, and what limits a step from it."""

    theta: Array
    at: Expansion
    chart: Chart
    bounds: Bounds
    scale: Array  # a rough standard error of each coordinate


class _Step(NamedTuple):
    target: Array
    slope: Array
    decrement: Array
    concave: Array
    singular: Array


def climb_on(climb: Climb, site: Site, rival: Rival) -> Climb:
    """Move to `site` and plan the next step, or shorten the step that led there."""
    trial, at = site.theta, site.at
    finite = jnp.isfinite(at.loglik + jnp.sum(at.score) + jnp.sum(diagonal(at.information)))
    gain = at.loglik - climb.loglik
    # So small a gain is lost in the log-likelihood's rounding error; the score is not.
    unmeasurable = (climb.slope < _ROUNDING) & (gain > -1e-6)
    accepted = finite & ((gain >= 1e-4 * climb.length * climb.slope) | unmeasurable)
    moved = _move(climb, site, rival)
    hit_bound = jnp.any(site.bounds.on_bound(trial) & (trial != climb.theta))
    climb = choose(accepted, moved, _shorten(climb, gain, hit_bound))
    exhausted = (climb.status == Status.RUNNING) & (climb.steps >= _MOST_STEPS)
    return climb._replace(
        steps=climb.steps + 1,
        status=jnp.where(exhausted, float(Status.EXHAUSTED), climb.status),
    )


def _move(climb: Climb, site: Site, rival: Rival) -> Climb:
    theta, at, bounds = site.theta, site.at, site.bounds
    step = _plan(site, climb.pinned, _limits(bounds, theta, rival))
    decrement, pinned = step.decrement, jnp.any(climb.pinned)
    exact = ~climb.scoring & step.concave & ~pinned
    # On the way to infinity the decrement is tiny too, but it falls slowly and steps stay long.
    quadratic = (climb.previous < 1e-3) & (decrement <= 0.01 * climb.previous)
    short = jnp.all(jnp.abs(step.target - theta) <= 1e-6 * jnp.abs(theta))
    arrived = (decrement < _ARRIVED) & (quadratic | short)
    at_rounding_error = (decrement < _ROUNDING) & (decrement >= 0.9 * climb.previous)
    converged = exact & (arrived | at_rounding_error) & (climb.crawl < _CRAWL)
    crawling = (step.slope < _ROUNDING) & (step.slope < 0.9 * climb.slope)
    crawl = jnp.where(crawling, climb.crawl + 1, 0.0)
    hopeless = pinned & (climb.steps > 0) & (at.loglik + 2 * decrement + 3 < rival.loglik)
    reach = jnp.where(bounds.on_bound(rival.theta), 0.0, _MERGE * rival.width)
    merges = jnp.all(jnp.abs(step.target - rival.theta) <= reach)
    merges &= at.loglik < rival.loglik - SAME_HEIGHT
    return Climb(
        theta=jnp.where(converged, step.target, theta),
        loglik=at.loglik,
        point=step.target,
        length=jnp.ones(()),
        slope=step.slope,
        scoring=(decrement > _FAR) | (~step.concave & (decrement > _ROUNDING)),
        pinned=climb.pinned & (decrement > _RELEASE),
        previous=jnp.where(climb.scoring | pinned, jnp.inf, decrement),
        crawl=crawl,
        steps=climb.steps,
        singular=step.singular,
        status=_first_of(
            (converged, Status.CONVERGED),
            (hopeless | (merges & rival.converged & ~pinned), Status.ABANDONED),
            ((crawl >= _CRAWL) & (step.slope < _ARRIVED), Status.DIVERGED),
            (~step.concave & (decrement < _ARRIVED**2), Status.STALLED),
        ),
    )


def _limits(bounds: Bounds, theta: Array, rival: Rival) -> tuple[Array, Array]:
    """Near a bound that holds the rival in stages, so as not to jump a maximum on the way."""
    lower, upper = bounds.reachable(theta)

    def standoff(distance: Array) -> Array:
        stage = jnp.minimum(distance / 3, jnp.sqrt(10 * distance * rival.width))
        return jnp.where(distance > 0.05 * rival.width, stage, 0.0)

    return (
        lower + jnp.where(bounds.at_lower(rival.theta), standoff(theta - lower), 0.0),
        upper - jnp.where(bounds.at_upper(rival.theta), standoff(upper - theta), 0.0),
    )


def _plan(site: Site, pinned: Array, limits: tuple[Array, Array]) -> _Step:
    theta, at, chart, bounds, scale = site
    score, information = chart.columns(at.score), chart.information(at.information, at.score)
    outward = (bounds.at_lower(theta) & (score <= 0)) | (bounds.at_upper(theta) & (score >= 0))
    free = ~(chart.pivot | pinned | outward)
    lower, upper = limits
    # Where the log-likelihood is straight, step by the parameter's own size.
    straight = jnp.abs(score) / (jnp.abs(theta) + scale)

    factors = factor(submatrix(information, free), repair=True)
    step = solve(factors, jnp.where(free, score, 0.0), straight)
    decrement = jnp.sum(score * step)

    # A coordinate that would cross its bound stops there, and the rest allow for that.
    crossing = bounds.has_bound & ((theta + step < lower) | (theta + step > upper))
    to_bound = jnp.where(crossing, jnp.clip(theta + step, lower, upper) - theta, 0.0)
    rest = free & ~crossing
    pull = jnp.where(rest, score - jnp.sum(information * to_bound, axis=1), 0.0)
    bent = to_bound + solve(factor(submatrix(information, rest), repair=True), pull, straight)
    step = chart.lift(jnp.where(jnp.sum(score * bent) > 0, bent, step))

    gap = jnp.where(step < 0, lower, upper) - theta
    limiting = bounds.has_bound & (gap != 0) & (jnp.abs(step) > jnp.abs(gap))
    share = jnp.min(jnp.where(limiting, gap / step, 1.0))
    arrives = bounds.has_bound & (jnp.abs(share * step) >= jnp.abs(gap) * (1 - 1e-12))
    limit = jnp.where(step < 0, lower, upper)
    target = jnp.where(arrives & (step != 0), limit, theta + share * step)
    return _Step(
        target=target,
        slope=jnp.sum(at.score * (target - theta)),
        decrement=decrement,
        concave=jnp.all(factors.pivots >= -factors.negligible),
        singular=jnp.any(factors.singular),
    )


def _shorten(climb: Climb, gain: Array, hit_bound: Array) -> Climb:
    """Back up to the top of the parabola through what is known of this line."""
    promised = climb.length * climb.slope
    shrink = jnp.where(jnp.isfinite(gain), 0.5 * promised / (promised - gain), 0.25)
    shrink = jnp.where(shrink > 0.1, jnp.minimum(shrink, 0.5), 0.1)
    # The cliff at a variance of 0 says little about the way there.
    shrink = jnp.where(hit_bound, 0.75, shrink)
    length = climb.length * shrink
    return climb._replace(
        point=climb.theta + shrink * (climb.point - climb.theta),
        length=length,
        status=_first_of((climb.steps == 0, Status.INVALID), (length < 1e-20, Status.STALLED)),
    )


def _first_of(*endings: tuple[Array, Status]) -> Array:
    status: Any = float(Status.RUNNING)
    for reached, ending in reversed(endings):
        status = jnp.where(reached, float(ending), status)
    return status
