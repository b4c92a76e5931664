"""Where a scan for limits looks, and when it stops: for one data set, or for arrays of them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlik.inference.testing.evidence import BRIDGE
from jaxlik.inference.testing.methods import METHODS

MOST_STEPS = 120
HALVINGS = 6

# The methods whose statistics a scan follows.
FOLLOWED = tuple(method.name for method in METHODS if method.uses_profile)

# A curve that would need this many more doublings to reach z has levelled off.
_LEVEL_OFF = 40

_FALLEN = 0.75


class ScanSettings(NamedTuple):
    """How closely a curve is explored. Distances are in standard errors."""

    first: tuple[float, ...]
    growth: float  # of the later distances, up to 20
    far_beyond: float  # once |r| is this far beyond z, the likelihood has settled the matter
    tolerance: float  # of a limit
    budget: int  # evaluations of the likelihood for each side's scan, and again for refining

    def distances(self) -> Iterator[float]:
        """Even steps where limits usually lie, then ever longer ones."""
        yield from self.first
        distance = self.first[-1]
        while True:
            distance *= self.growth if distance < 20 else 2
            yield distance


FINE = ScanSettings((1.001 * BRIDGE, 0.25, 0.5, 0.75, 1.0), 1.25, 5.0, 1e-10, 200_000)
COARSE = ScanSettings((0.8, 1.6, 2.4), 1.5, 3.0, 1e-8, 10_000)


class ScanContext(NamedTuple):
    """What a scan knows before it starts."""

    centre: Any
    scale: Any
    range: tuple[float, float]
    z: float


class Reading(NamedTuple):
    """A value of the interest, with r and one or several other statistics there."""

    value: Any
    r: Any
    statistics: Any


@np.errstate(all="ignore")
def towards_edge(centre: Any, resolution: Any, last: Any, edge: float, share: float = 0.25) -> Any:
    """The value that leaves this `share` of the way from `last` to `edge`; NaN once it is there."""
    value = edge + (last - edge) * share
    has_ended = is_there(centre, resolution, last, edge) | (value == last) | (value == edge)
    return np.where(has_ended, np.nan, value)


def is_there(centre: Any, resolution: Any, value: Any, edge: float) -> Any:
    """Whether `value` is so near the `edge` that a scan goes no nearer."""
    return abs(edge - value) <= 1e-13 * np.minimum(resolution, abs(edge - centre))


def has_turned_back(z: float, last: Any, now: Any) -> Any:
    """Whether r was beyond z and now shrinks, so that the likelihood has another mode."""
    return abs(last) > np.maximum(z, abs(now) + 0.1)


def has_fallen(largest: Any, last: Any, now: Any) -> Any:
    """Whether r shrinks, and is well below its `largest`, as on the way round a circle."""
    return (abs(now) < abs(last)) & (abs(now) < _FALLEN * largest)


def mirror_image(centre: Any, ends: tuple[float, float], end: int, value: Any) -> Any:
    """The value as far towards the other end as `value` is towards this `end`, 0 or 1.

    The two ends may be one point: infinity for a ratio, or the cut in an angle's circle. What is
    accepted at one is then accepted at the other, however strongly the values between are
    rejected. If only one end is finite they cannot be, and this is NaN.
    """
    if math.isinf(ends[0]) != math.isinf(ends[1]):
        return np.nan * value
    return 2 * centre - value if math.isinf(ends[0]) else ends[1 - end] + (ends[end] - value)


@np.errstate(all="ignore")
def has_settled(context: ScanContext, settings: ScanSettings, last: Reading, now: Reading) -> Any:
    """Whether no statistic can cross +-z further out. The methods are on the first axis."""
    centre, scale, edges, z = context
    beyond = (abs(now.r) > z + settings.far_beyond) & ~np.any(abs(now.statistics) <= z + 1, axis=0)
    doubling = abs(now.value - centre) >= np.maximum(50 * scale, 1.9 * abs(last.value - centre))
    # Beside a bound the steps shrink fourfold, and a curve that is regular there levels off.
    closing = [abs(e - now.value) < 1e-3 * np.minimum(scale, abs(e - centre)) for e in edges]
    change = abs(now.statistics - last.statistics)
    moving = np.any(abs(abs(now.statistics) - z) < _LEVEL_OFF * change, axis=0)
    return ~np.isnan(now.r) & (beyond | ((doubling | np.any(closing, axis=0)) & ~moving))


@np.errstate(all="ignore")
def is_rough(context: ScanContext, left: Reading, right: Reading) -> Any:
    """Whether one statistic jumps, or becomes undefined, within reach of +-z."""
    centre, scale, _, z = context
    away = np.maximum(abs(left.value - centre), abs(right.value - centre)) >= 0.3 * scale
    jump = abs((left.statistics - left.r) - (right.statistics - right.r))
    in_reach = np.minimum(abs(left.statistics), abs(right.statistics)) < z + 1 + jump
    return away & (
        (np.isnan(left.statistics) != np.isnan(right.statistics)) | ((jump > 0.2) & in_reach)
    )
