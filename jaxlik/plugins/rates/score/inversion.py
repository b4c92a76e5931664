"""From a score statistic to its point estimate and confidence limits."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.moments import BLOCK, crude
from jaxlik.plugins.rates.score.crossings import BatchCurve, Searches, first_crossing
from jaxlik.plugins.rates.score.scale import WorkingScale, search_region
from jaxlik.plugins.rates.score.statistic import ScoreMethod
from jaxlik.toolkit.pooling import critical_value

# On one table, a built-in contrast's Z turns back only where |Z| ≤ 1 (at a zero cell, or under a
# continuity correction) and, for the odds ratio, where |Z| > 6. Between those it meets a quantile
# once, and no scan is needed. benchmarks/rates_sweep.py holds this against a dense grid.
_MEETS_ONCE = (1.05, 5.0)
_SCAN_POINTS = 160  # on each side of the crude estimate
_STEP_MULTIPLES = np.array([0, 1.25, 4, 50, 1e5, 1e300])


class Inversion:
    """Solves a score method for θ, on counts of shape (arms, data sets, strata).

    Call it with floating-point warnings off: infinities and NaN are part of the arithmetic.
    """

    def __init__(self, method: ScoreMethod, counts: CountTables) -> None:
        self.method, self.counts = method, counts
        self.scale = WorkingScale(*method.comparison.contrast.range)
        self.region = search_region(method.comparison, self.scale, counts)
        self.strata = counts.shape[-1]
        comparison = method.comparison
        self.is_one_builtin_table = (
            self.strata == 1 and comparison.kind != "custom" and not comparison.is_paired
        )
        self.crude = self._crude_estimate()

    def estimate(self) -> np.ndarray:
        """The root nearest the crude estimate; a bound if there is none."""
        method = self.method
        if self.strata == 1 and method.name == "mn" and not method.or_bias:
            return self.crude
        start = self.scale.position(self.crude)
        rows = np.arange(len(start))
        searches = Searches(self._curve(method.estimating_function), rows, np.zeros(len(rows)))
        found = start.copy()

        edge = np.isinf(start)
        if self.is_one_builtin_table:
            start[edge] = self.region.centre[edge]
        else:
            found[edge] = self._outermost(searches.select(edge), np.sign(start[edge]))
        value = np.full(len(rows), np.nan)
        sought = np.isfinite(start)
        value[sought] = searches.select(sought).excess(start[sought])
        exact = ~edge & (np.abs(value) < 1e-13)  # so that equal arms give exactly no effect
        has_zero = self.counts.smallest_cell(method.comparison.family)[:, 0] == 0
        scan = (has_zero & ~edge) | (not self.is_one_builtin_table)
        for search, kind in ((self._nearest, scan), (self._only_crossing, ~scan)):
            chosen = sought & kind & ~exact
            found[chosen] = search(searches.select(chosen), start[chosen], value[chosen])
        return np.where(exact, self.crude, self.scale.value(found))

    def limits(self, level: float, outermost: bool = False) -> np.ndarray:
        """The lower and the upper limits: as a rule, the outermost θ that the test accepts."""
        critical = self.critical_value(level)
        limits = np.repeat([[self.scale.low], [self.scale.high]], len(self.crude), 1).astype(float)
        sought = (self.crude != limits) & ~np.isnan(self.crude)
        is_upper, rows = np.nonzero(sought)
        sides = 2.0 * is_upper - 1
        curve = self._curve(partial(self.method.statistic, critical=critical))
        searches = Searches(curve, rows, -sides * critical)
        if self.is_one_builtin_table and _MEETS_ONCE[0] < critical < _MEETS_ONCE[1]:
            region = self.region
            start = region.centre[rows] + sides * critical * region.se[rows]
            start = np.clip(start, region.first[rows], region.last[rows])
            found = self._only_crossing(searches, start, searches.excess(start))
        elif self.method.stops_at_first_crossing and not outermost:
            found = self._innermost(searches, sides)
        else:
            found = self._outermost(searches, sides)
        limits[sought] = self.scale.value(found)
        # Limits that coincide can cross by a rounding error.
        return np.where(limits[0] > limits[1], limits[::-1], limits)

    def critical_value(self, level: float) -> float:
        """The quantile that the statistic is held against."""
        return float(critical_value(level, self.method.degrees_of_freedom(self.strata)))

    def statistic(self, theta: np.ndarray) -> np.ndarray:
        """Z, or t, at one θ for each data set; 0 where the data say nothing on the contrast."""
        return np.where(np.isnan(self.crude), 0.0, self.method.statistic(theta, self.counts))

    def inside(self, theta: np.ndarray) -> np.ndarray:
        """`theta`, or for a bound the nearest value at which the statistic can be computed."""
        ends = self.scale.value(self.region.first), self.scale.value(self.region.last)
        return np.clip(theta, *ends)

    def _crude_estimate(self) -> np.ndarray:
        """Across strata, the contrast of the arms' rates averaged with weights n₁n₂/N."""
        comparison, counts = self.method.comparison, self.counts
        each = crude(comparison, counts).estimate
        if self.strata == 1:
            return each[:, 0]
        weights = counts.size_weights()
        events = (weights * (counts.x / counts.n)).sum(-1)
        overall = crude(
            comparison, CountTables(events, np.broadcast_to(weights.sum(-1), events.shape))
        )
        return np.where((each == each[:, :1]).all(-1), each[:, 0], overall.estimate)

    def _curve(self, function: Callable[[np.ndarray, CountTables], np.ndarray]) -> BatchCurve:
        def curve(u: np.ndarray, rows: np.ndarray) -> np.ndarray:
            counts = self.counts.take(rows).reshape(len(rows), 1, self.strata)
            return function(self.scale.value(u), counts)

        return curve

    def _first_along(
        self, searches: Searches, path: np.ndarray, excess: np.ndarray, refinements: int = 6
    ) -> np.ndarray:
        """The first crossing along `path`, cut short at the ends of the region; else that end."""
        direction = np.sign(path[:, -1] - path[:, 0])
        first, last = (end[searches.rows, None] for end in (self.region.first, self.region.last))
        path = np.minimum(np.maximum(path, first), last)
        found = first_crossing(searches, path, excess, BLOCK // self.strata, refinements)
        return np.where(np.isinf(found), direction * np.inf, found)

    def _only_crossing(
        self, searches: Searches, start: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        """The crossing of a curve that falls through its target at most once."""
        step = np.copysign(np.clip(np.abs(excess), 1e-12, 3), excess)
        step *= self.region.se[searches.rows]
        # Stored step by step: NumPy is slow along a short last axis.
        return self._first_along(
            searches, (start + _STEP_MULTIPLES[:, None] * step).T, excess, refinements=0
        )

    def _outermost(self, searches: Searches, sides: np.ndarray) -> np.ndarray:
        """The first crossing on the way in from the lower (−1) or the upper (+1) end."""
        region, rows = self.region, searches.rows
        excess = searches.excess(np.where(sides < 0, region.first[rows], region.last[rows]))
        found = sides * np.inf
        rejected = ~(sides * excess >= 0)
        rows, sides = rows[rejected], sides[rejected, None]

        centre = self.scale.position(self.crude[rows])
        centre = np.where(np.isfinite(centre), centre, region.centre[rows])
        offsets = _geometric(region.resolution[rows], region.extent[rows], _SCAN_POINTS)
        far = np.full_like(sides, np.inf)
        path = centre[:, None] + sides * np.hstack([far, offsets[:, ::-1], -offsets, -far])
        found[rejected] = self._first_along(searches.select(rejected), path, excess[rejected])
        return found

    def _innermost(self, searches: Searches, sides: np.ndarray) -> np.ndarray:
        """The first crossing on the way out from the estimate, where the statistic is 0."""
        region, rows = self.region, searches.rows
        start = self.scale.position(self.inside(self.estimate()))[rows]
        offsets = _geometric(region.resolution[rows], region.extent[rows], _SCAN_POINTS)
        here = np.zeros((len(rows), 1))
        path = start[:, None] + sides[:, None] * np.hstack([here, offsets, here + np.inf])
        return self._first_along(searches, path, -searches.targets)

    def _nearest(self, searches: Searches, start: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The crossing nearest `start`, on either side of it."""
        region, rows = self.region, searches.rows
        direction, here = np.where(excess < 0, -1.0, 1.0)[:, None], np.zeros((len(rows), 1))
        first_step = np.fmin(np.abs(excess), 1) * region.resolution[rows] * 4
        ahead = np.hstack([here, _geometric(first_step, region.extent[rows], 64), here + np.inf])
        root = self._first_along(searches, start[:, None] + direction * ahead, excess)

        # A difference measures distance on its own scale, which the working scale may stretch.
        mirror = 2 * start - root
        if self.scale.low == -self.scale.high:
            mirror = self.scale.position(2 * self.scale.value(start) - self.scale.value(root))
        # Ties occur, and must not be settled by rounding.
        distance = np.fmin(np.abs(mirror - start) * (1 - 1e-7), region.extent[rows])
        behind = np.hstack([here, _geometric(distance / 50, distance, 10)])
        nearer = self._first_along(searches, start[:, None] - direction * behind, excess)
        return np.where(np.isfinite(nearer), nearer, root)


def _geometric(first: np.ndarray, last: np.ndarray, count: int) -> np.ndarray:
    return first[:, None] * np.exp(np.log(last / first)[:, None] * np.linspace(0, 1, count))
