"""One climb to a local maximum, as a step that evaluates the log-likelihood exactly once.

Far from the top the step uses the expected information (Fisher scoring), which finds a variance's
order of magnitude at once; near it, Newton's method gives full precision. A cautious climb also
keeps to a trust region, so it follows the slope where a bold one may leap to another basin.
Every test is on the log-likelihood's own scale, so the parameters' units do not matter.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.likelihood.branches import either
from jaxlik.likelihood.cone_step import plan_in_cone
from jaxlik.likelihood.step import Site, Step, plan
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace

# Thresholds on the Newton decrement: the squared distance to the top, in standard errors.
_FAR = 1.0
_RELEASE = 1e-3
LEVELLING = 1e-4
_ROUNDING = 1e-7
_LEVEL = 1e-10
_ARRIVED = 1e-12

# A climb that heads to within this share of a known maximum's width would only find it again.
_MERGE = 0.2

# Two climbs whose log-likelihoods differ by less than this have found the same height.
SAME_HEIGHT = 1e-8

# Signs of a distribution that collapses to a point: half a standard error lost in the last digit
# of a parameter, a huge information, or a sharp one where the derivatives then overflow.
_COLLAPSED_GRAIN = 0.5
_COLLAPSED_INFORMATION = 1e120
_SHARP = 1e60

_CRAWL = 6

# Steps allowed to a bold climb, to one that trails a known maximum, and to a cautious one.
_MOST_STEPS = 400
_MOST_TRAILING_STEPS = 100
_MOST_CAUTIOUS_STEPS = 2000


class Status(IntEnum):
    """How a climb ended."""

    CONVERGED = 0
    RUNNING = 1
    INVALID = 2  # the log-likelihood is not finite at the start
    STALLED = 3  # no step improves it, though the score is not zero
    EXHAUSTED = 4  # out of steps
    DIVERGED = 5  # rising without limit, as a distribution collapses; or run off
    ABANDONED = 6  # cannot beat a maximum found before
    ASYMPTOTE = 7  # at its finite supremum, which lies at infinity or on an open bound


class Climb(NamedTuple):
    theta: Vector  # the best point so far
    loglik: Number
    point: Vector  # the next one to try
    bow: Vector  # the part of the way there that is not straight
    length: Number  # the share of the full step that leads there
    slope: Number  # the derivative along the full step
    radius: Number  # of the trust region; infinite if there is none
    scoring: Truth  # whether the next curvature is the expected information
    pinned: Mask  # coordinates kept on their bound until the others have settled
    previous: Number  # the last Newton decrement
    crawl: Number  # successive long steps that gained ever less
    steps: Number
    singular: Truth
    sharp: Truth  # the information is huge
    status: Number


class Rival(NamedTuple):
    """The best point of earlier climbs."""

    theta: Vector
    loglik: Number  # minus infinity if there is none to beat
    converged: Truth
    width: Vector  # of the log-likelihood there, along each coordinate


def begin(theta: Vector, pinned: Mask, radius: Number) -> Climb:
    zero: Any = np.float64(0)
    return Climb(
        theta=theta,
        loglik=zero - np.inf,
        point=theta,
        bow=np.zeros(theta.shape),
        length=zero + 1,
        slope=zero,
        radius=radius,
        scoring=np.array(True),
        pinned=pinned,
        previous=zero + np.inf,
        crawl=zero,
        steps=zero,
        singular=np.array(False),
        sharp=np.array(False),
        status=zero + Status.RUNNING.value,
    )


def grain(site: Site) -> Number:
    """The parameters' last digits in standard errors: about the log-likelihood's rounding error."""
    squares = site.theta**2 * jnp.abs(diagonal(site.at.information))
    return np.finfo(float).eps * jnp.sqrt(jnp.sum(jnp.where(site.chart.pivot, 0.0, squares)))


def unsettled(stride: Vector, theta: Vector, first_width: Vector) -> Mask:
    """The coordinates that a step of this length still changes."""
    return (stride > 1e-4 * namespace(theta).abs(theta)) & (stride > 1e-8 * first_width)


def climb_on(climb: Climb, site: Site, rival: Rival, noise: Number, cautious: Truth) -> Climb:
    """Move to `site`, of `grain` `noise`, and plan a step; or shorten the one that led there."""
    at = site.at
    finite = jnp.isfinite(at.loglik + jnp.sum(at.score) + jnp.sum(diagonal(at.information)))
    gain, blur = at.loglik - climb.loglik, 4 * jnp.minimum(noise, _COLLAPSED_GRAIN)
    # So small a gain is lost in the log-likelihood's rounding error; the score is not.
    unmeasurable = (climb.slope < _ROUNDING + blur) & (gain > -1e-6 - blur)
    promised = climb.length * climb.slope
    accepted = finite & ((gain >= 1e-4 * promised) | unmeasurable)
    as_promised, before = unmeasurable | (gain > 0.4 * promised), climb
    hit_bound = jnp.any(site.bounds.on_edge(site.theta) & (site.theta != climb.theta))
    climb = either(
        accepted,
        lambda: _move(before, site, rival, noise, as_promised),
        lambda: _shorten(before, gain, hit_bound, site.bounds),
    )
    trailing = ~cautious & rival.converged & (climb.loglik < rival.loglik - 1)
    patience = jnp.where(climb.slope < _ROUNDING, 0.3, 1.0) * _MOST_TRAILING_STEPS
    most_steps = jnp.where(cautious, float(_MOST_CAUTIOUS_STEPS), _MOST_STEPS)
    overdue = _first_of(
        (climb.sharp & ~finite & (gain > 0), Status.DIVERGED),
        (trailing & (climb.steps >= patience), Status.ABANDONED),
        (climb.steps >= most_steps, Status.EXHAUSTED),
    )
    status = jnp.where(climb.status == Status.RUNNING, overdue, climb.status)
    return climb._replace(steps=climb.steps + 1, status=status)


def _move(climb: Climb, site: Site, rival: Rival, noise: Number, as_promised: Truth) -> Climb:
    theta, at, bounds = site.theta, site.at, site.bounds
    # A bold climb whose step had to be cut to almost nothing turns cautious.
    overshot = (climb.radius == jnp.inf) & (climb.length < 1e-4) & (climb.slope > LEVELLING)
    radius: Number = jnp.where(overshot, 1.0, climb.radius * climb.length)
    planner = plan_in_cone if bounds.matrices else plan
    step = planner(site, climb.pinned, _limits(bounds, theta, rival), radius)
    decrement, pinned, bold = step.decrement, jnp.any(climb.pinned), radius == jnp.inf
    rounding, stride = _ROUNDING + 4 * noise**2, jnp.abs(step.target - theta)

    # On the way to infinity the decrement is tiny too, but it falls slowly and steps stay long.
    keeps_pace = ~bounds.closed | (stride > 0.9 * jnp.abs(theta - climb.theta))
    receding = jnp.any(keeps_pace & unsettled(stride, theta, site.first_width))
    on_plateau = receding & step.concave & ~step.singular & (step.slope < _ARRIVED)
    flattening = receding & (step.slope < LEVELLING) & (step.slope < 0.9 * climb.slope)
    crawling = bold & (flattening | on_plateau)
    crawl = jnp.where(crawling, climb.crawl + 1, 0.0)
    levelled = (crawl >= _CRAWL) & (step.slope < _LEVEL)
    # The information along the way out can vanish in rounding error before the gain does.
    levelled |= (climb.crawl >= _CRAWL / 2) & step.singular & ~climb.singular

    exact = ~climb.scoring & step.concave & ~pinned
    quadratic = (climb.previous < 1e-3) & (decrement <= 0.01 * climb.previous)
    short = jnp.all(stride <= 1e-6 * jnp.abs(theta))
    arrived = (decrement < _ARRIVED) & (quadratic | short) | (decrement < _ARRIVED**2)
    at_rounding_error = (decrement < rounding) & (decrement >= 0.9 * climb.previous)
    # Long steps that have to be cut gain little because they meet an overflow, not a top.
    at_rounding_error &= ~(receding & (climb.length < 1))
    converged = exact & (arrived | at_rounding_error) & ~levelled & ~on_plateau
    converged |= step.cornered & ~pinned

    collapsed = (noise > _COLLAPSED_GRAIN) & (decrement < 100 * noise**2)
    sharpest = jnp.max(diagonal(at.information))
    collapsed |= (sharpest > _COLLAPSED_INFORMATION) & (decrement < 1e6)
    hopeless = pinned & (climb.steps > 0) & (at.loglik + 2 * decrement + 3 < rival.loglik)
    reach = jnp.where(bounds.on_edge(rival.theta), 0.0, _MERGE * rival.width)
    merges = jnp.all(jnp.abs(step.target - rival.theta) <= reach)
    merges &= at.loglik < rival.loglik - SAME_HEIGHT

    modest = jnp.all(stride < 0.5 * site.size)
    radius = _next_radius(radius, step, as_promised & modest & (climb.length == 1), rounding)
    far = (decrement > _FAR) | (radius < jnp.inf)
    return Climb(
        theta=jnp.where(converged, step.target, theta),
        loglik=at.loglik,
        point=step.target,
        bow=step.bow + np.zeros(theta.shape),
        length=jnp.ones(()),
        slope=step.slope,
        radius=radius,
        scoring=far | (~step.concave & (decrement > rounding)),
        pinned=climb.pinned & (decrement > _RELEASE),
        previous=jnp.where(climb.scoring | pinned, jnp.inf, decrement),
        crawl=crawl,
        steps=climb.steps,
        singular=step.singular,
        sharp=sharpest > _SHARP,
        status=_first_of(
            (collapsed, Status.DIVERGED),
            (converged, Status.CONVERGED),
            (hopeless | (merges & rival.converged & ~pinned), Status.ABANDONED),
            (levelled, Status.ASYMPTOTE),
            (~step.concave & (decrement < _ARRIVED**2), Status.STALLED),
        ),
    )


def _next_radius(radius: Number, step: Step, may_grow: Truth, rounding: Number) -> Number:
    """The trust region widens while it holds good steps back, and is dropped at the top."""
    needless = step.slope < jnp.where(step.restrained, _ARRIVED, rounding)
    return jnp.where(needless, jnp.inf, jnp.where(may_grow & step.restrained, 3 * radius, radius))


def _limits(bounds: Bounds, theta: Vector, rival: Rival) -> tuple[Vector, Vector]:
    """Near a bound that holds the rival in stages, so as not to jump a maximum on the way."""
    lower, upper = bounds.reachable(theta)

    def standoff(distance: Vector) -> Vector:
        stage = jnp.minimum(distance / 3, jnp.sqrt(10 * distance * rival.width))
        return jnp.where(distance > 0.05 * rival.width, stage, 0.0)

    return (
        lower + jnp.where(bounds.at_lower(rival.theta), standoff(theta - lower), 0.0),
        upper - jnp.where(bounds.at_upper(rival.theta), standoff(upper - theta), 0.0),
    )


def _shorten(climb: Climb, gain: Number, hit_bound: Truth, bounds: Bounds) -> Climb:
    """Back up to the top of the parabola through what is known of this line."""
    promised = climb.length * climb.slope
    shrink = jnp.where(jnp.isfinite(gain), 0.5 * promised / (promised - gain), 0.25)
    shrink = jnp.where(shrink > 0.1, jnp.minimum(shrink, 0.5), 0.1)
    # The cliff at a variance of 0 says little about the way there.
    shrink = jnp.where(hit_bound, 0.75, shrink)
    length, bow = climb.length * shrink, climb.bow if bounds.matrices else np.zeros(climb.bow.shape)
    return climb._replace(
        point=climb.theta + shrink * (climb.point - climb.theta - bow) + shrink**2 * bow,
        bow=shrink**2 * bow,
        length=length,
        status=_first_of((climb.steps == 0, Status.INVALID), (length < 1e-20, Status.STALLED)),
    )


def _first_of(*endings: tuple[Truth, Status]) -> Number:
    status: Any = float(Status.RUNNING)
    for reached, ending in reversed(endings):
        status = jnp.where(reached, float(ending), status)
    return status
