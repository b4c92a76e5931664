"""Intervals for many data sets: the scan of one, with all of them taking each step together.

A data set that needs more care is scanned alone: one whose scan meets a failed fit, whose
likelihood rises again, or whose limit lies so far out that the likelihood may have lost its digits.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.errors import InputError, check_choice
from jaxlik.inference import fitting
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.many_fits import ManyFits, VectorisedFits, rows_of
from jaxlik.inference.profile import scan_rules
from jaxlik.inference.profile.limits import invert
from jaxlik.inference.profile.scan import Curve
from jaxlik.inference.profile.scan_rules import FOLLOWED, Reading, ScanContext
from jaxlik.inference.profile.single import SingleProfile
from jaxlik.inference.results.interval import Interval
from jaxlik.inference.testing.flags import Flag
from jaxlik.inference.testing.methods import METHOD_NAMES
from jaxlik.numerics.machine import host_device
from jaxlik.numerics.normal import critical_value
from jaxlik.numerics.roots import find_roots

Limits = dict[str, np.ndarray]  # by method, three rows: lower, upper, and 1 where there is a gap

_FAR = 30.0  # standard errors
_BY_A_BOUND = 1e-3
_BISECTIONS = 40


def interval_methods(intervals: bool | str | Sequence[str], more: Sequence[str] = ()) -> list[str]:
    """The methods that the option `intervals` asks for, among the usual ones and any `more`."""
    known = [*METHOD_NAMES, *more]
    if isinstance(intervals, bool | np.bool_):
        return known if intervals else []
    if not isinstance(intervals, str | list | tuple):
        raise InputError(f"intervals must be True, False or methods' names; got {intervals!r}")
    names = [intervals] if isinstance(intervals, str) else intervals
    for name in names:
        check_choice("intervals", name, known)
    return [name for name in known if name in names]


def limits(
    fits: ManyFits, results: ChunkResults, wanted: np.ndarray, methods: Sequence[str], level: float
) -> Limits:
    """The two-sided limits of the `wanted` data sets, whose `results` at any null are given."""
    found = {method: np.full((3, len(wanted)), np.nan) for method in methods}
    if not methods:
        return found
    alone = wanted
    if isinstance(fits, VectorisedFits):
        regular = ~Flag.UNIDENTIFIED.among(results.flags["r"]) & (results.scale > 0)
        regular &= ~Flag.INFINITE_ESTIMATE.among(results.flags["wald"])
        scan = _Scan(fits, results, wanted & regular & ~results.worth_retrying, level)
        found = {method: scan.limits(method) for method in methods}
        alone = wanted & ~scan.regular
    for row in np.flatnonzero(alone):
        for method, interval in _of_one(fits, row, rows_of(results, row), methods, level).items():
            found[method][:, row] = *interval, len(interval.pieces) > 1
    return found


def _of_one(
    fits: ManyFits, row: Any, first: ChunkResults, methods: Sequence[str], level: float
) -> dict[str, Interval]:
    assert fits.hypothesis is not None
    engine, padded, (interest, selected, _) = fits.engine, fits.data_set(row), fits.hypothesis
    with jax.default_device(host_device()):
        start = fits.usual_start(padded) if first.levelled else first.theta
        fitted = fitting.fit(engine, fits.job, padded, start, thorough=False)
        curve = Curve(SingleProfile(engine, fits.job, padded, fitted, interest, selected))
        if not 0 < curve.scale < math.inf:
            return dict.fromkeys(methods, Interval((math.nan, math.nan)))
        return {method: invert(curve, "", method, level, "two-sided") for method in methods}


class _Points(NamedTuple):
    """Values of the interest, each for one data set, with the followed statistics there."""

    rows: np.ndarray
    values: np.ndarray
    statistics: np.ndarray  # (points, methods)

    def reading(self, method: str | None = None) -> Reading:
        by_method = self.statistics.T
        chosen = by_method if method is None else by_method[FOLLOWED.index(method)]
        return Reading(self.values, by_method[FOLLOWED.index("r")], chosen)


def _in_order(parts: Sequence[_Points]) -> _Points:
    points = _Points(*map(np.concatenate, zip(*parts, strict=True)))
    return rows_of(points, np.lexsort((points.values, points.rows)))


class _Scan:
    """`regular` loses each data set that turns out to need to be scanned alone."""

    def __init__(
        self, fits: VectorisedFits, results: ChunkResults, regular: np.ndarray, level: float
    ) -> None:
        assert fits.hypothesis is not None
        interest, selected, _ = fits.hypothesis
        self._fits, self._results, self.regular = fits, results, regular
        comparer = fits.engine.comparer(interest)
        self._range = comparer.outline(selected, results.theta, results.se).range
        self._z = critical_value(level)
        self._settings = scan_rules.FINE if fits.is_cheap else scan_rules.COARSE
        self._scanned: _Points | None = None

    def limits(self, method: str) -> np.ndarray:
        results = self._results
        if method not in FOLLOWED:
            reach = np.array([[-self._z], [self._z]]) * results.estimate_se
            ends = np.where(self.regular, np.clip(results.estimate + reach, *self._range), np.nan)
            return np.vstack([ends, np.zeros(len(self.regular))])
        if self._scanned is None:
            rows = np.flatnonzero(self.regular)
            centre = self._at(rows, results.estimate[rows])
            self._scanned = _in_order(
                [centre, *self._outwards(centre, 0), *self._outwards(centre, 1)]
            )
            self._look_at_other_ends(self._scanned)
        points = self._refined(self._scanned, method)
        sides = (points, rows_of(points, slice(None, None, -1)))
        lower, upper = (self._outermost(each, method, end) for end, each in enumerate(sides))
        rows, values, _ = points
        is_rejected = abs(self._side(points.reading(method).statistics)) == 1
        in_a_gap = is_rejected & (lower[rows] < values) & (values < upper[rows])
        return np.stack([lower, upper, np.isin(np.arange(len(lower)), rows[in_a_gap])])

    def _context(self, rows: np.ndarray) -> ScanContext:
        return ScanContext(
            self._results.estimate[rows], self._results.scale[rows], self._range, self._z
        )

    def _at(self, rows: np.ndarray, values: np.ndarray) -> _Points:
        """`rows` must be in order. A launch takes one value for each data set."""
        statistics = np.full((len(rows), len(FOLLOWED)), np.nan)
        turns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        for turn in range(turns.max(initial=-1) + 1):
            now = (turns == turn) & self.regular[rows]
            nulls, wanted = np.zeros(len(self.regular)), np.zeros_like(self.regular)
            nulls[rows[now]], wanted[rows[now]] = values[now], True
            tested = self._fits.first_results(nulls, wanted)
            statistics[now] = np.stack([tested.statistics[m][rows[now]] for m in FOLLOWED], axis=1)
            self.regular &= ~(wanted & tested.failed)
        return _Points(rows, values, statistics)

    @np.errstate(all="ignore")
    def _outwards(self, last: _Points, end: int) -> list[_Points]:
        side, edge, scanned = 2 * end - 1, self._range[end], []
        largest = np.zeros(len(self.regular))
        for distance in itertools.islice(self._settings.distances(), scan_rules.MOST_STEPS):
            centre, scale, _, z = self._context(last.rows)
            values = centre + side * scale * distance
            beyond = side * (values - edge) >= 0
            values = np.where(
                beyond, scan_rules.towards_edge(centre, scale, last.values, edge), values
            )
            if not (going := ~np.isnan(values) & self.regular[last.rows]).any():
                break
            last, now = rows_of(last, going), self._at(last.rows[going], values[going])
            scanned.append(now)
            before, after = last.reading(), now.reading()
            largest[now.rows] = np.fmax(largest[now.rows], abs(before.r))
            rises_again = scan_rules.has_turned_back(z, before.r, after.r)
            rises_again |= scan_rules.has_fallen(largest[now.rows], before.r, after.r)
            self.regular[now.rows[rises_again]] = False
            settled = scan_rules.has_settled(self._context(now.rows), self._settings, before, after)
            last = rows_of(now, ~settled)
        return scanned

    def _look_at_other_ends(self, points: _Points) -> None:
        """A scan that stopped early on one side may have missed what the other's end accepts."""
        rows, first, counts = np.unique(points.rows, return_index=True, return_counts=True)
        ends = [rows_of(points, at).reading() for at in (first, first + counts - 1)]
        centre, far = self._results.estimate[rows], self._z + self._settings.far_beyond
        for end, (near, other) in enumerate((ends, ends[::-1])):
            values = scan_rules.mirror_image(centre, self._range, end, near.value)
            wanted = (abs(near.r) < self._z + 1) & (abs(other.r) > far) & ~np.isnan(values)
            r = self._at(rows[wanted], values[wanted]).reading().r
            self.regular[rows[wanted][abs(r) < far]] = False

    def _refined(self, points: _Points, method: str) -> _Points:
        for _ in range(scan_rules.HALVINGS):
            left, right = rows_of(points, slice(-1)), rows_of(points, slice(1, None))
            context = self._context(left.rows)
            rough = scan_rules.is_rough(context, left.reading(method), right.reading(method))
            if not (rough := rough & (left.rows == right.rows) & self.regular[left.rows]).any():
                break
            middles = self._at(left.rows[rough], (left.values + right.values)[rough] / 2)
            points = _in_order([points, middles])
        return points

    def _side(self, statistics: np.ndarray) -> np.ndarray:
        """1 above the band, -1 below it, 0 within, and NaN where the statistic is undefined."""
        return np.sign(statistics) * (abs(statistics) > self._z)

    def _outermost(self, inwards: _Points, method: str, end: int) -> np.ndarray:
        found, edge = np.full(len(self.regular), np.nan), self._range[end]
        (rows, values, _), statistics = inwards, inwards.reading(method).statistics
        sides = self._side(statistics)
        outside, inside = sides[:-1], sides[1:]
        crosses = np.where(np.isnan(outside), inside == 0, ~np.isnan(inside) & (inside != outside))
        pairs = np.flatnonzero(crosses & (rows[:-1] == rows[1:]))
        pairs = pairs[np.unique(rows[pairs], return_index=True)[1]]
        first = np.unique(rows, return_index=True)[1]
        found[rows[first[(sides[first] == 0) | (values[first] == edge)]]] = edge
        pairs = pairs[np.isnan(found[rows[pairs]])]

        rows, (centre, scale, _, _) = rows[pairs], self._context(rows[pairs])
        outer, inner = (np.stack([values[at], statistics[at]]) for at in (pairs, pairs + 1))
        by_a_bound = abs(edge - outer[0]) < _BY_A_BOUND * abs(edge - centre)
        self.regular[rows[by_a_bound | (abs(inner[0] - centre) > _FAR * scale)]] = False
        found[rows] = self._crossings(rows, outer, inner, method)
        return found

    def _crossings(
        self, rows: np.ndarray, outer: np.ndarray, inner: np.ndarray, method: str
    ) -> np.ndarray:
        """`outer` and `inner` each hold the values, then the statistics."""

        def statistic(values: np.ndarray, which: np.ndarray) -> np.ndarray:
            return self._at(rows[which], values).reading(method).statistics

        # A statistic usually runs off to infinity before it becomes undefined: look for that.
        for _ in range(_BISECTIONS):
            if not (which := np.flatnonzero(np.isnan(outer[1]) & self.regular[rows])).size:
                break
            middle = (outer[0, which] + inner[0, which]) / 2
            point = np.stack([middle, statistic(middle, which)])
            accepted = self._side(point[1]) == 0
            inner[:, which[accepted]], outer[:, which[~accepted]] = (
                point[:, accepted],
                point[:, ~accepted],
            )

        # In standard errors from the estimate, so that one tolerance serves all.
        centre, scale, _, z = self._context(rows)
        critical = np.sign(outer[1]) * z
        ends = [((value - centre) / scale, at - critical) for value, at in (outer, inner)]
        roots = find_roots(
            lambda x, which: statistic(centre[which] + scale[which] * x, which) - critical[which],
            *ends[0],
            *ends[1],
            tolerance=self._settings.tolerance,
            residual=1e-9,
        )
        return centre + scale * roots
