"""The statistics as functions of the interest, explored far enough to bound an interval."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from itertools import pairwise, product, takewhile
from typing import NamedTuple

import numpy as np

from jaxlik.inference.assembly import HIGHER, ProfilePoint
from jaxlik.inference.flags import Flag
from jaxlik.inference.lone_profile import LoneProfile, Visit
from jaxlik.inference.methods import Flagged
from jaxlik.inference.scan_rules import (
    BRISK,
    CLOSE,
    FOLLOWED,
    HALVINGS,
    MOST_STEPS,
    Reading,
    Terrain,
    has_settled,
    is_rough,
)
from jaxlik.numerics.shapes import Vector

_CONFIRM_EVERY = 5

# A scan that must go on is fitted ahead to this multiple of its distance.
_LOOK_AHEAD = 5


class Stop(Enum):
    """Why a scan ended where it did."""

    SETTLED = auto()
    FAILED = auto()
    LOST_DIGITS = auto()
    BUDGET = auto()
    RELABELLED = auto()


class End(NamedTuple):
    """Where a scan ended, and what lies beyond: the end of the range, or NaN if unknown."""

    value: float
    beyond: float
    stop: Stop = Stop.SETTLED


class Curve:
    """Remembers every constrained fit, so that the methods and levels share them.

    The fits are brief, and where evaluations are costly each is one climb from its neighbour,
    until `confirm` finds that this has missed a maximum.
    """

    def __init__(self, profile: LoneProfile) -> None:
        self.profile, self.range = profile, profile.range
        self.centre, self.scale = float(profile.estimate), float(profile.free.scale)
        self.estimate = self.centre if profile.runs_to is None else profile.runs_to
        self.pace = CLOSE if profile.is_cheap else BRISK
        self._is_brief = True
        # Each face of a larger matrix's boundary takes a climb of its own.
        blocks = profile.kernels.objective.space.bounds.matrices
        self._follows = not profile.is_cheap or any(block.variables > 2 for block in blocks)
        self._visits: dict[float, Visit] = {}
        self._confirmed: set[float] = set()

    def at(self, value: float) -> ProfilePoint:
        return self._visit(value).point

    def statistics(self, value: float) -> dict[str, Flagged]:
        return self._visit(value).statistics

    def statistic(self, method: str, value: float) -> float:
        return float(self.statistics(value)[method].value)

    def r_alone(self, value: float) -> float:
        """r, at a value where no other statistic is likely to be wanted."""
        if value not in self._visits:
            r = self.profile.signed_root(value, self._is_brief, self._neighbour(value))
            if not math.isnan(r):
                return r
        return self.statistic("r", value)

    def confirm(self, values: Sequence[float]) -> bool:
        """Whether the whole search agrees at `values`. If not, the curve starts afresh with it."""
        known = self._visits.keys() - self._confirmed if self._is_brief else ()
        values = [value for value in values if value in known]
        for value, height in zip(values, self.profile.highest(values), strict=True):
            if height > self.at(value).loglik + HIGHER:
                self._is_brief, self._visits = False, {}
                self.pace = CLOSE._replace(budget=self.pace.budget)
                return False
            self._confirmed.add(value)
        return True

    def scan(self, z: float) -> tuple[list[float], End, End]:
        """Ascending values that show every crossing of +-z, and the two ends."""
        self._look_ahead((-1, 1), 0.0, z + self.pace.far_beyond)
        (below, low), (above, high) = (self._outwards(side, z) for side in (-1, 1))
        values = [*reversed(below), self.centre, *above]
        spread = [] if self._follows else [*values[::_CONFIRM_EVERY], values[-1]]
        return (values, low, high) if self.confirm(spread) else self.scan(z)

    def refine(self, values: list[float], method: str, z: float) -> list[float]:
        """More values wherever a statistic jumps, or becomes undefined, within reach of +-z."""
        refined, spent, terrain = set(values), 0, Terrain(self.centre, self.scale, self.range, z)
        spans = list(pairwise(values))
        for _ in range(HALVINGS):
            halves = []
            for a, b in spans:
                ends = self._reading(a, method), self._reading(b, method)
                if spent <= self.pace.budget and is_rough(terrain, *ends):
                    spent += self._visit(middle := (a + b) / 2).evaluations
                    refined.add(middle)
                    halves += [(a, middle), (middle, b)]
            spans = halves
        return sorted(refined)

    def is_spent(self, scanned: list[float], refined: list[float]) -> bool:
        """Whether the budget cut `refine` short."""
        added = set(refined).difference(scanned)
        return sum(self._visit(value).evaluations for value in added) > self.pace.budget

    def _visit(self, value: float) -> Visit:
        if value not in self._visits:
            visit = self.profile.visit(value, self._is_brief, self._neighbour(value))
            if self._is_brief and self._follows and visit.point.failed:
                again = self.profile.visit(value, briefly=False)
                visit = again._replace(evaluations=visit.evaluations + again.evaluations)
            self._visits[value] = visit
        return self._visits[value]

    def _look_ahead(self, sides: Sequence[int], nearest: float, farthest: float) -> None:
        """Fit together where the scan is about to go, between two distances."""
        distances = takewhile(lambda distance: distance <= farthest, self.pace.distances())
        ahead = product((distance for distance in distances if distance >= nearest), sides)
        values = [self.centre + side * self.scale * distance for distance, side in ahead]
        new = [v for v in values if self.range[0] < v < self.range[1] and v not in self._visits]
        self._visits = self.profile.visit_together(new, self._is_brief) | self._visits

    def _neighbour(self, value: float) -> tuple[float, Vector] | None:
        if not (self._follows and self._is_brief):
            return None
        visits = list(self._visits.items())
        known = [(there, each.point.theta) for there, each in visits if not each.point.failed]
        known.append((self.centre, self.profile.fitted.summary.theta))
        return min(known, key=lambda each: abs(each[0] - value))

    def _reading(self, value: float, method: str | None = None) -> Reading:
        """With one `method`'s statistic, or those of all that a scan follows."""
        each = [self.statistic(name, value) for name in ([method] if method else FOLLOWED)]
        return Reading(value, self.statistic("r", value), each[0] if method else np.array(each))

    def _outwards(self, side: int, z: float) -> tuple[list[float], End]:
        values: list[float] = []
        last, edge, edge_is_known, spent = self.centre, self.range[side > 0], True, 0
        distances, terrain = self.pace.distances(), Terrain(self.centre, self.scale, self.range, z)
        seen = z + self.pace.far_beyond
        for _ in range(MOST_STEPS):
            if edge in (last, self.profile.runs_to):
                break
            if spent > self.pace.budget:
                return values, End(last, math.nan, Stop.BUDGET)
            value = self.centre + side * self.scale * (distance := next(distances))
            if side * (value - edge) >= 0:
                if abs(edge - last) <= 1e-13 * min(self.scale, abs(edge - self.centre)):
                    break
                value = edge + (last - edge) * (0.25 if edge_is_known else 0.5)
                if value in (last, edge):
                    break
            elif distance > seen:
                self._look_ahead([side], distance, seen := _LOOK_AHEAD * distance)
            point, _, evaluations = self._visit(value)
            spent += evaluations
            if Flag.LOST_DIGITS.among(point.evidence.adjustment.flags):
                return values, End(last, self.range[side > 0], Stop.LOST_DIGITS)
            if Flag.UNATTAINABLE.among(point.evidence.r.flags):
                edge, edge_is_known = value, False
                continue
            r, before = (abs(self.statistic("r", at)) for at in (value, last))
            if z < before > r + 0.1 and self.profile.is_relabelled(point.theta):
                return values, End(last, edge, Stop.RELABELLED)
            values.append(value)
            if has_settled(terrain, self.pace, self._reading(last), self._reading(value)):
                return values, End(value, edge)
            if point.failed and self.at(last).failed:
                return values, End(value, math.nan, Stop.FAILED)
            last = value
        # An edge found by halving is known only to rounding error.
        is_zero = not edge_is_known and abs(edge) < 1e-12 * self.scale
        return values, End(last, 0.0 if is_zero else edge)
