"""Where the likelihood rises again to the very fit that it started from.

An angle does so after each turn, a mixture with its labels exchanged, and a scale that is not kept
positive with its sign changed. Such a twin is no second answer, so a scan stops short of it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.inference.profile.scan_rules import Reading, ScanContext
from jaxlik.inference.profile.single import SingleProfile
from jaxlik.numerics.shapes import Vector

# Twins' log-likelihoods agree to this, and their parameters to this many standard errors.
_SAME_LOGLIK = 1e-7
_SAME_VALUE = 1e-4

# A twin may lie several periods away, if the scan's steps are longer than one.
_DIVISORS = (2, 3, 5, 7, 11, 13, 17, 19)
_MOST_PERIODS = 10_000

# Between twins, the profile must fall by this much at one of these shares of the way.
_LEAST_DIP = 1e-5
_IRRATIONAL_SHARES = (math.sqrt(2) - 1, math.pi - 3)

# No step lands on a quarter turn, where an amplitude that is fitted can vanish exactly.
_STEPS_IN_A_PERIOD = 26


class Twin(NamedTuple):
    is_exchanged: bool  # it has the estimate's values, in other places
    period: float | None = None  # of the interest, if its profile repeats without end


def twin_near(profile: SingleProfile, theta: Vector) -> Twin | None:
    """What a free search from `theta` finds, if that is the estimate in another form."""
    summary, found = profile.fitted.summary, profile.free_search(theta)
    if not _is_level(float(found.loglik), float(summary.loglik)):
        return None
    same = np.abs(found.theta[:, None] - summary.theta) < _SAME_VALUE * summary.scale
    if np.any(same.any(axis=1) & ~same.diagonal()):
        return Twin(is_exchanged=True)
    shift = profile.interest_at(found.theta) - profile.estimate
    if not abs(shift) > _SAME_VALUE * profile.free.scale:
        return None
    # Two modes can be equally high by a symmetry of the data. They then fit each unit differently.
    parts = zip(*map(profile.partial_logliks, (found.theta, summary.theta)), strict=True)
    if not all(_is_level(*pair) or np.isnan(pair).all() for pair in parts):
        return None
    return Twin(is_exchanged=False, period=_period(profile, shift))


def one_period(
    context: ScanContext, read: Callable[[float], Reading], period: float, scanned: Sequence[float]
) -> list[tuple[list[float], float]]:
    """Below the estimate and above it: the values to look at, outwards, and the period's end.

    The circle is cut opposite the estimate, unless that would split values that are accepted.
    """
    (centre, _, (low, high), z), count = context, _STEPS_IN_A_PERIOD
    even = centre + period * np.arange(-count, count + 1) / count
    sizes = np.abs([read(value).r for value in even[count:-1].tolist()])
    opposite = sizes[count // 2]
    is_split = opposite < z + 1 and np.nanmax(sizes) > max(z, opposite + 0.01)
    cut = int(np.nanargmax(sizes)) if is_split else count // 2
    kept = np.clip(even[cut : cut + count + 1], low, high).tolist()
    values = sorted({*kept, *(value for value in scanned if kept[0] < value < kept[-1])})
    halves = ([v for v in values[::side] if side * (v - centre) > 0] for side in (-1, 1))
    return [(_short_of_cut(half or [centre], read, z), (half or [centre])[-1]) for half in halves]


def _short_of_cut(outwards: list[float], read: Callable[[float], Reading], z: float) -> list[float]:
    """Without the values at the cut, where u passes through 0 and so r* through every value.

    If r rejects them they go, back to the first value that the method rejects as well.
    """
    readings = list(map(read, outwards))
    if len(outwards) == 1 or all(each.statistics == each.r for each in readings):
        return outwards
    for count in range(len(outwards) - 1, 0, -1):
        _, r, own = readings[count - 1]
        if abs(r) <= z:
            break
        if math.copysign(1.0, r) * own > z:
            return outwards[:count]
    return outwards[:-1]


def _period(profile: SingleProfile, shift: float) -> float | None:
    """The least one, if the twin at this `shift` is one of many, as a mirror image is not."""

    def recurs(distance: float) -> bool:
        value, (low, high) = profile.estimate + distance, profile.range
        return low < value < high and _is_level(profile.loglik(value), float(profile.free.loglik))

    # A flat profile is as high at any distance, and has no period.
    between = (profile.loglik(profile.estimate + share * shift) for share in _IRRATIONAL_SHARES)
    if not any(loglik < profile.free.loglik - _LEAST_DIP for loglik in between):
        return None
    if not (recurs(-shift) or recurs(2 * shift)):
        return None
    periods = 1
    for divisor in _DIVISORS:
        while periods < _MOST_PERIODS and recurs(shift / (periods * divisor)):
            periods *= divisor
    return abs(shift) / periods


def _is_level(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-13, abs_tol=_SAME_LOGLIK)
