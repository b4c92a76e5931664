"""The calibrated test at any value of the interest, and the interval that inverts it."""

import math
from collections.abc import Callable

import numpy as np

from jaxlik.inference.profile.scan import Curve
from jaxlik.inference.testing.flags import Flag
from jaxlik.numerics.normal import critical_value
from jaxlik.numerics.roots import find_root
from jaxlik.simulation.resampling.tails import TIE, rejecting_ranks

STATISTIC = "rstar_guarded"

# A local minimum of the statistic this near to its critical value may cross it, so is resampled.
_NEAR_CRITICAL = 0.5

# Of the distance between two scanned values; far below a limit's Monte Carlo error.
_TOLERANCE = 0.004


class CalibratedTest:
    """`resample(theta, value)` gives the replicates' statistics, always from the same numbers."""

    def __init__(
        self, curve: Curve, resample: Callable[[np.ndarray, float], np.ndarray], level: float
    ) -> None:
        self._curve, self._resample, self._level = curve, resample, level
        self._z = critical_value(level)
        self._replicates: dict[float, np.ndarray] = {}

    def replicates(self, value: float) -> np.ndarray:
        """The statistic on data drawn at the fit with the interest held at `value`."""
        if value not in self._replicates:
            theta = self._curve.profile.theta_at(self._curve.at(value))
            self._replicates[value] = self._resample(theta, value)
        return self._replicates[value]

    def limit(self, side: int) -> float:
        """The outermost value not rejected, below the estimate (-1) or above it (1).

        The statistic is cheap to follow and its critical value changes slowly. So that is
        resampled only where, going by the values resampled so far, the limit should lie.
        """
        scanned_to = self._z
        while True:
            scanned, *ends = self._curve.scan(scanned_to)
            values = self._defined(self._curve.refine(scanned, STATISTIC, scanned_to), side)[
                ::-side
            ]
            excess = self._expected_excess(values, side)
            beside = np.pad(excess, 1, constant_values=np.inf)
            minima = (excess <= beside[:-2]) & (excess <= beside[2:])
            minima &= np.array([value not in self._replicates for value in values], bool)
            plausible = np.flatnonzero(excess <= _NEAR_CRITICAL * minima)
            if not plausible.size:
                return math.nan
            bracket = values[max(plausible[0] - 1, 0) : plausible[0] + 1]
            if untested := [value for value in bracket if value not in self._replicates]:
                self.replicates(untested[-1])
            elif len(bracket) == 2:
                outer, inner = bracket
                tolerance = _TOLERANCE * abs(outer - inner)
                return find_root(lambda value: self._excess(value, side), outer, inner, tolerance)
            elif (critical := self._critical(bracket[0], side)) > scanned_to:
                scanned_to = 2 * critical  # the scan stopped too soon for so wide a distribution
            else:
                return ends[side > 0].beyond

    def rejects_between(self, lower: float, upper: float) -> bool:
        """Whether the test rejects the value between the limits that it is likeliest to."""
        scanned = [value for value in self._curve.scan(self._z)[0] if lower < value < upper]
        for side in (-1, 1):
            values = [value for value in self._defined(scanned, side) if value in scanned]
            excess = self._expected_excess(values, side)
            if (excess > 0).any() and self._excess(values[np.argmax(excess)], side) > 0:
                return True
        return False

    def _defined(self, scanned: list[float], side: int) -> list[float]:
        """The values scanned or resampled, ascending, but those with no test."""
        return [
            value
            for value in sorted({*scanned, *self._replicates})
            if not math.isnan(self._curve.statistic(STATISTIC, value))
            and not (value in self._replicates and math.isnan(self._critical(value, side)))
        ]

    def _critical(self, value: float, side: int) -> float:
        """What the replicates ask of the statistic's size, to reject `value` as too far out."""
        outwards = -side * self.replicates(value)
        ordered = np.sort(outwards[~np.isnan(outwards)])
        rank = rejecting_ranks(len(ordered), self._level)
        return float(ordered[-rank]) + TIE if rank else math.nan

    def _excess(self, value: float, side: int, critical: float | None = None) -> float:
        """Positive where the test rejects. Where there is no test, nothing is rejected."""
        statistic, flags = self._curve.statistics(value)[STATISTIC]
        if math.isnan(statistic):
            return -1.0
        critical = self._critical(value, side) if critical is None else critical
        if Flag.IRREGULAR.among(flags):
            critical = max(critical, self._z)
        return -1.0 if math.isnan(critical) else -side * float(statistic) - critical

    def _expected_excess(self, values: list[float], side: int) -> np.ndarray:
        """With the critical value interpolated between those that have been resampled."""
        known = self._defined([], side)
        criticals = [self._critical(value, side) for value in known]
        expected = np.interp(values, known or [0.0], criticals or [self._z])
        return np.array([self._excess(v, side, c) for v, c in zip(values, expected, strict=True)])
