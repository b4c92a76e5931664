"""Where each local search of a multistart begins.

They come in this order. The first begins at the starting values. If there are closed bounds, the
next comes down from far inside them, and then one begins on each bound. Those are the *systematic*
starts. The next begins at the starting values again, with a trust region, and the rest at
scattered points.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.state import LocalSearch
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace

# In multiples of a coordinate's size: how far inside the second start lies, and how far the
# scattered ones reach, either side of 0 or from a bound.
_FAR_INSIDE = 1e4
_SCATTER = 3
_LOG_SCATTER = (-9, 7)

# The share of a two-sided range that scattered starts keep away from each end.
_MARGIN = 0.02


class Starts(NamedTuple):
    """How many starts to make: `least` always, and `most` once there are signs of several modes."""

    least: Number
    most: Number

    @staticmethod
    def exactly(count: Any) -> "Starts":
        return Starts(np.asarray(count, float), np.asarray(count, float))

    @staticmethod
    def usual(bounds: Bounds, wanted: Truth, thorough: bool) -> "Starts":
        """The systematic starts, and all the others too if `thorough`; none unless `wanted`."""
        xp, systematic = namespace(wanted), float(systematic_starts(bounds))
        every = systematic + SETTINGS.further_starts
        least = every if thorough else systematic
        return Starts(xp.where(wanted, least, 0.0), xp.where(wanted, every, 0.0))


def systematic_starts(bounds: Bounds) -> Number:
    """How many starts come before the one with a trust region."""
    edges = (1.0 * (bounds.closed & bounds.has_lower) + (bounds.closed & bounds.has_upper)).sum()
    return 1.0 + edges + (edges > 0)


def local_search_number(
    number: Number,
    best: Vector,
    width: Vector,
    start: Vector,
    initial_width: Vector,
    bounds: Bounds,
) -> LocalSearch:
    """Start `number`, from 1 on, given the `best` point so far and the `width` there."""
    past_systematic = number - systematic_starts(bounds)
    has_trust_region = past_systematic == 0
    among_the_rest = jnp.where(past_systematic > 0, number - 1, number)
    theta, pinned = _starting_point(among_the_rest, best, width, start, initial_width, bounds)
    radius = jnp.where(has_trust_region, SETTINGS.initial_radius, jnp.inf)
    return LocalSearch.starting_at(jnp.where(has_trust_region, start, theta), pinned, radius)


def _starting_point(
    number: Number,
    best: Vector,
    width: Vector,
    start: Vector,
    initial_width: Vector,
    bounds: Bounds,
) -> tuple[Vector, Mask]:
    """The point, and the coordinates that it pins to a bound at first."""
    share = evenly_spread(number, len(start))
    has_lower, has_upper = bounds.has_lower, bounds.has_upper
    lower, upper = jnp.where(has_lower, bounds.lower, 0.0), jnp.where(has_upper, bounds.upper, 0.0)
    origin, inward = jnp.where(has_lower, lower, upper), 2.0 * has_lower - 1.0
    between = lower + (upper - lower) * (_MARGIN + (1 - 2 * _MARGIN) * share)

    def in_range(unbounded: Vector, from_bound: Vector) -> Array:
        one_sided = jnp.where(bounds.has_bound, origin + inward * from_bound, unbounded)
        return jnp.where(has_lower & has_upper, between, one_sided)

    # Every other start ignores the best point, which may lie far out on a ridge.
    is_even, size_at_best = number == 2 * jnp.floor(number / 2), jnp.abs(best - origin) + width
    size = jnp.where(is_even, size_at_best, jnp.abs(start - origin) + initial_width)
    least, most = _LOG_SCATTER
    scattered = in_range(
        (2 * _SCATTER * share - _SCATTER) * size, size * jnp.exp((most - least) * share + least)
    )

    closed_below, closed_above = bounds.closed & has_lower, bounds.closed & has_upper
    is_far_inside = (closed_below | closed_above).any() & (number == 1)
    theta = jnp.where(is_far_inside, in_range(best, _FAR_INSIDE * size_at_best), scattered)

    # From start 2 on, the closed bounds take their turns in order.
    edges = 1.0 * closed_below + 1.0 * closed_above
    turn = 2 + (np.tri(len(start), k=-1) * edges).sum(axis=1)
    on_lower = closed_below & (number == turn)
    on_upper = closed_above & (number == turn + closed_below)
    pinned = on_lower | on_upper
    on_bound = jnp.where(on_lower, lower, jnp.where(on_upper, upper, best))
    return jnp.where(pinned.any(), on_bound, theta), pinned


def evenly_spread(number: Any, size: int) -> Vector:
    """Point `number` of a Kronecker sequence, which fills the unit cube evenly."""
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
