"""The statistics as functions of the interest, explored far enough to bound an interval."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxlik.inference.assembly import BRIDGE, ProfilePoint
from jaxlik.inference.flags import Flag
from jaxlik.inference.methods import METHODS, Flagged
from jaxlik.inference.procedure import ProfileLikelihood

# Once |r| is this far beyond z the likelihood has settled the matter, and the scan stops.
_FAR_BEYOND = 5.0

# A curve that would need this many more doublings to reach z has levelled off.
_LEVEL_OFF = 40

_MOST_STEPS = 120
_HALVINGS = 6


class End(NamedTuple):
    """Where a scan ended, and what lies beyond: the end of the range, or NaN if unknown."""

    value: float
    beyond: float


class Curve:
    """Remembers every constrained fit, so that the methods and levels share them."""

    def __init__(self, profile: ProfileLikelihood, lower: float, upper: float) -> None:
        self.profile, self.range = profile, (lower, upper)
        self.estimate, self.scale = float(profile.estimate), float(profile.free.scale)
        self._points: dict[float, ProfilePoint] = {}
        self._statistics: dict[float, dict[str, Flagged]] = {}

    def at(self, value: float) -> ProfilePoint:
        if value not in self._points:
            self._points[value] = self.profile.at(value)
        return self._points[value]

    def statistics(self, value: float) -> dict[str, Flagged]:
        if value not in self._statistics:
            self._statistics[value] = self.at(value).statistics()
        return self._statistics[value]

    def statistic(self, method: str, value: float) -> float:
        return float(self.statistics(value)[method].value)

    def scan(self, z: float) -> tuple[list[float], End, End]:
        """Ascending values that show every crossing of +-z, and the two ends."""
        (below, low), (above, high) = (self._outwards(side, z) for side in (-1, 1))
        return [*reversed(below), self.estimate, *above], low, high

    def refine(self, values: list[float], method: str, z: float) -> list[float]:
        """More values wherever a statistic jumps, or becomes undefined, within reach of +-z."""
        for _ in range(_HALVINGS):
            rough = [(a + b) / 2 for a, b in pairwise(values) if self._is_rough(a, b, method, z)]
            values = sorted({*values, *rough})
        return values

    def _is_rough(self, a: float, b: float, method: str, z: float) -> bool:
        if max(abs(a - self.estimate), abs(b - self.estimate)) < 0.3 * self.scale:
            return False
        left, right = self.statistic(method, a), self.statistic(method, b)
        if math.isnan(left) or math.isnan(right):
            return math.isnan(left) != math.isnan(right)
        jump = abs((left - self.statistic("r", a)) - (right - self.statistic("r", b)))
        return jump > 0.2 and min(abs(left), abs(right)) < z + 1 + jump

    def _outwards(self, side: int, z: float) -> tuple[list[float], End]:
        values: list[float] = []
        last, edge, edge_is_known = self.estimate, self.range[side > 0], True
        distances = _distances()
        for _ in range(_MOST_STEPS):
            if last == edge:
                break
            value = self.estimate + side * self.scale * next(distances)
            if side * (value - edge) >= 0:
                if abs(edge - last) <= 1e-13 * min(self.scale, abs(edge - self.estimate)):
                    break
                value = edge + (last - edge) * (0.25 if edge_is_known else 0.5)
                if value in (last, edge):
                    break
            point = self.at(value)
            if Flag.UNATTAINABLE.among(point.evidence.r.flags):
                edge, edge_is_known = value, False
                continue
            values.append(value)
            if self._has_settled(last, value, z):
                return values, End(value, edge)
            if point.failed and self.at(last).failed:
                return values, End(value, math.nan)
            last = value
        # An edge found by halving is known only to rounding error.
        is_zero = not edge_is_known and abs(edge) < 1e-12 * self.scale
        return values, End(last, 0.0 if is_zero else edge)

    def _has_settled(self, last: float, value: float, z: float) -> bool:
        followed = [method.name for method in METHODS if method.uses_profile]
        before, now = (np.array([self.statistic(m, at) for m in followed]) for at in (last, value))
        if math.isnan(r := self.statistic("r", value)):
            return False
        if abs(r) > z + _FAR_BEYOND and not np.any(abs(now) <= z + 1):
            return True
        doubling = abs(value - self.estimate) >= max(
            50 * self.scale, 1.9 * abs(last - self.estimate)
        )
        return doubling and not np.any(abs(abs(now) - z) < _LEVEL_OFF * abs(now - before))


def _distances() -> Iterator[float]:
    """In standard errors: even steps where limits usually lie, then ever longer ones."""
    yield 1.001 * BRIDGE
    distance = 0.0
    while True:
        distance += 0.25 if distance < 1 else 0.25 * distance if distance < 20 else distance
        yield distance
