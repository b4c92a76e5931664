"""The statistics as functions of the interest, explored far enough to bound an interval."""

import functools
import math
from collections.abc import Sequence
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxlik.inference.profile.continuation import Neighbour
from jaxlik.inference.profile.recurrence import Twin, one_period, twin_near
from jaxlik.inference.profile.scan_rules import (
    COARSE,
    FINE,
    HALVINGS,
    MOST_STEPS,
    Reading,
    ScanContext,
    ScanSettings,
    has_fallen,
    has_settled,
    has_turned_back,
    is_rough,
    mirror_image,
    towards_edge,
)
from jaxlik.inference.profile.search import SearchOptions
from jaxlik.inference.profile.single import ScanPoint, SingleProfile
from jaxlik.inference.profile.turning_points import with_near_misses, with_peaks
from jaxlik.inference.testing.evidence import HIGHER, ProfilePoint
from jaxlik.inference.testing.flags import Flag, Flagged
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHODS
from jaxlik.likelihood.optimise.state import Status

_CONFIRM_EVERY = 5

# Free searches for a twin on each side, at values that the test does not clearly reject.
_MOST_SEARCHES_FOR_A_TWIN = 8


class Stop(Enum):
    """Why a scan ended where it did."""

    SETTLED = auto()
    FAILED = auto()
    LOST_DIGITS = auto()
    BUDGET = auto()
    RELABELLED = auto()
    PERIODIC = auto()
    NO_PARAMETERS = auto()


class End(NamedTuple):
    """Where a scan ended, and what lies beyond: the end of the range, or NaN if unknown."""

    value: float
    beyond: float
    stop: Stop = Stop.SETTLED
    period: float | None = None


class _Side(NamedTuple):
    """The values that a scan took on one side of the estimate, outwards."""

    values: list[float]
    end: End


class Curve:
    """Remembers every constrained fit, so that the methods and levels share them.

    The fits are brief, and where evaluations are costly each has one start, from its neighbour,
    until `confirm` finds that this has missed a maximum.
    """

    def __init__(self, profile: SingleProfile) -> None:
        self.profile, self.range = profile, profile.range
        self.centre, self.scale = profile.estimate, float(profile.free.scale)
        self.estimate = self.centre if profile.runs_to is None else profile.runs_to
        blocks = profile.engine.space.bounds.matrices
        # A step along a constraint factorises each matrix twice, which outweighs a small model.
        is_cheap = profile.is_cheap and not (blocks and profile.interest.is_curved)
        self.settings, self._is_brief = FINE if is_cheap else COARSE, True
        # Each face of a larger matrix's boundary takes a start of its own.
        self._follows = not is_cheap or any(block.variables > 2 for block in blocks)
        self._points: dict[float, ScanPoint] = {}
        self._neighbours: list[Neighbour] = []
        self._confirmed: set[float] = set()
        self._twins: dict[float, Twin | None] = {}

    def at(self, value: float) -> ProfilePoint:
        return self._point(value).point

    def statistics(self, value: float) -> dict[str, Flagged]:
        return self._point(value).statistics

    def statistic(self, method: str, value: float) -> float:
        return float(self.statistics(value)[method].value)

    def unguarded(self, method: str, value: float) -> float:
        """The statistic before the guard, if it has one."""
        if (before := next(each for each in METHODS if each.name == method).unguarded) is None:
            return self.statistic(method, value)
        return float(before(self.at(value).evidence).value)

    def r_alone(self, value: float) -> float:
        """r, at a value where no other statistic is likely to be wanted."""
        if value not in self._points:
            r = self.profile.signed_root(value, self._options(value))
            if not math.isnan(r):
                return r
        return self.statistic("r", value)

    def confirm(self, values: Sequence[float]) -> bool:
        """Whether the thorough search agrees at `values`. If not, it makes the curve afresh."""
        for value in values if self._is_brief else ():
            if value not in self._points or value in self._confirmed:
                continue
            if self.profile.loglik(value) > self.at(value).loglik + HIGHER:
                self._is_brief, self._points, self._neighbours = False, {}, []
                self.settings = FINE._replace(budget=self.settings.budget)
                return False
            self._confirmed.add(value)
        return True

    def scan(self, z: float, method: str = DEFAULT_METHOD) -> tuple[list[float], End, End]:
        """Ascending values that show every crossing of +-z by one method, and the two ends."""
        sides = [self._outwards(side, method, z, self.settings) for side in (-1, 1)]
        for end, side in enumerate((-1, 1)):
            if self._is_accepted_again(sides[1 - end].end, sides[end].end, end, z):
                to_the_end = self.settings._replace(far_beyond=math.inf)
                sides[end] = self._outwards(side, method, z, to_the_end)
        if period := sides[0].end.period or sides[1].end.period:
            context = ScanContext(self.centre, self.scale, self.range, z)
            read = functools.partial(self._reading, method=method)
            halves = one_period(context, read, period, [*sides[0].values, *sides[1].values])
            sides = [_Side(kept, End(kept[-1], cut, Stop.PERIODIC, period)) for kept, cut in halves]
        (below, low), (above, high) = sides
        values = [*reversed(below), self.centre, *above]
        spread = [] if self._follows else [*values[::_CONFIRM_EVERY], values[-1]]
        return (values, low, high) if self.confirm(spread) else self.scan(z, method)

    def refine(self, values: list[float], method: str, z: float) -> list[float]:
        """More values where a statistic jumps, turns or becomes undefined within reach of +-z."""
        values = with_peaks(values, functools.partial(self.statistic, "r"), z)
        refined, spent = set(values), 0
        context = ScanContext(self.centre, self.scale, self.range, z)
        spans = list(pairwise(values))
        for _ in range(HALVINGS):
            halves = []
            for a, b in spans:
                ends = self._reading(a, method), self._reading(b, method)
                if spent <= self.settings.budget and is_rough(context, *ends):
                    spent += self._point(middle := (a + b) / 2).evaluations
                    refined.add(middle)
                    halves += [(a, middle), (middle, b)]
            spans = halves
        return with_near_misses(sorted(refined), functools.partial(self.statistic, method), z)

    def is_spent(self, scanned: list[float], refined: list[float]) -> bool:
        """Whether the budget cut `refine` short."""
        added = set(refined).difference(scanned)
        return sum(self._point(value).evaluations for value in added) > self.settings.budget

    def _is_accepted_again(self, other: End, own: End, end: int, z: float) -> bool:
        """Whether a scan that stopped early must go on to its `end`, as the `other` one did."""
        stopped_early = own.stop in (Stop.SETTLED, Stop.FAILED)
        if self.profile.is_asymptote or other.stop != Stop.SETTLED or not stopped_early:
            return False
        value = float(mirror_image(self.centre, self.range, 1 - end, other.value))
        r_other, r_own = (abs(self.statistic("r", each.value)) for each in (other, own))
        far = z + self.settings.far_beyond
        if r_own <= far or not (r_other < z + 1 and (2 * end - 1) * (value - own.value) > 0):
            return False
        return abs(self.r_alone(value)) < far

    def _twin_near(self, value: float) -> Twin | None:
        if value not in self._twins:
            self._twins[value] = twin_near(self.profile, self.at(value).theta)
        return self._twins[value]

    def _point(self, value: float) -> ScanPoint:
        if value not in self._points:
            found = self.profile.at(value, options := self._options(value))
            if options.follows and found.point.failed:
                again = self.profile.at(value, SearchOptions(True, options.neighbour))
                found = again._replace(evaluations=found.evaluations + again.evaluations)
            self._points[value] = found
            if not found.point.failed:
                self._neighbours.append(Neighbour(value, found.point.theta))
        return self._points[value]

    def _options(self, value: float) -> SearchOptions:
        follows = self._follows and self._is_brief
        return SearchOptions(not self._is_brief, self._nearest(value), follows)

    def _nearest(self, value: float) -> Neighbour:
        known = [*self._neighbours, self.profile.search.estimate]
        return min(known, key=lambda each: abs(each.value - value))

    def _reading(self, value: float, method: str) -> Reading:
        return Reading(value, self.statistic("r", value), self.statistic(method, value))

    def _followed(self, value: float, method: str) -> Reading:
        """With all that could bring the method's statistic to a crossing further out."""
        _, r, own = self._reading(value, method)
        return Reading(value, r, np.array([r, own, self.unguarded(method, value)]))

    def _outwards(self, side: int, method: str, z: float, settings: ScanSettings) -> _Side:
        values: list[float] = []
        last, spent, distances = self.centre, 0, settings.distances()
        largest, searches = 0.0, 0
        context = ScanContext(self.centre, self.scale, self.range, z)
        end_of_range = self.range[side > 0]
        if self.profile.is_asymptote:  # a bound that is near on this scale may still be far off
            context = context._replace(range=(-math.inf, math.inf))
        edge = end_of_range  # or the nearest value for which no parameters were found
        for _ in range(MOST_STEPS):
            if edge in (last, self.profile.runs_to):
                break
            if spent > settings.budget:
                return _Side(values, End(last, math.nan, Stop.BUDGET))
            value = self.centre + side * self.scale * next(distances)
            if side * (value - edge) >= 0:
                share = 0.25 if edge == end_of_range else 0.5
                value = float(towards_edge(self.centre, self.profile.resolution, last, edge, share))
                if math.isnan(value) or self.profile.is_as_good_as_bound(value):
                    break
            point, _, evaluations = self._point(value)
            spent += evaluations
            if Flag.LOST_DIGITS.among(point.evidence.adjustment.flags):
                return _Side(values, End(last, end_of_range, Stop.LOST_DIGITS))
            # Just beyond an end the constraint is met to its tolerance, but a search may fail.
            is_by_edge = edge != end_of_range and abs(edge - last) < 1e-5 * self.scale
            if Flag.UNATTAINABLE.among(point.evidence.r.flags) or (is_by_edge and point.failed):
                edge = value
                continue
            before, now = self._followed(last, method), self._followed(value, method)
            largest = float(np.fmax(largest, abs(before.r)))
            has_turned = has_turned_back(z, before.r, now.r)
            may_recur = has_fallen(largest, before.r, now.r) and not has_turned
            searches += may_recur
            if has_turned or (may_recur and searches <= _MOST_SEARCHES_FOR_A_TWIN):
                twin = self._twin_near(value)
                is_rejected = abs(self.statistic(method, last)) > z
                if twin and twin.period:
                    return _Side(values, End(last, end_of_range, Stop.PERIODIC, twin.period))
                if twin and has_turned and (twin.is_exchanged or is_rejected):
                    return _Side(values, End(last, end_of_range, Stop.RELABELLED))
            values.append(value)
            # An edge that may become the limit must be found to the last digit.
            may_stop = edge == end_of_range or abs(now.r) > z + settings.far_beyond
            if may_stop and has_settled(context, settings, before, now):
                return _Side(values, End(value, end_of_range))
            if point.failed and self.at(last).failed and settings.far_beyond < math.inf:
                return _Side(values, End(value, math.nan, Stop.FAILED))
            last = value
        if edge == end_of_range:
            return _Side(values, End(last, end_of_range))
        if not self._is_true_edge(edge):
            return _Side(values, End(last, end_of_range, Stop.NO_PARAMETERS))
        # Halving finds an edge only to the tolerance of the constraint, which may lie beyond it.
        edge = self.profile.interest_at(self._nearest(edge).theta)
        return _Side(values, End(last, 0.0 if abs(edge) < 1e-12 * self.scale else edge))

    def _is_true_edge(self, edge: float) -> bool:
        """Whether the interest's values, or the model, end where no parameters were found.

        A failure to find them does not show that. It must recur from a fit just beside the edge.
        And a log-likelihood that is not finite far out may only have overflowed.
        """
        beside = self._nearest(edge)
        if not self.profile.search.can_take(edge, beside):
            return True
        if self.profile.is_asymptote or self.profile.search.is_far(edge):
            return False
        again = self.profile.search.maximise(edge, SearchOptions(False, beside, follows=True))
        return bool(again.status == Status.INVALID.value)
