"""Confidence intervals: the outermost values at which a statistic crosses +-z."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxlik.display import Result, Table
from jaxlik.inference import messages
from jaxlik.inference.curve import Curve, End
from jaxlik.inference.flags import Flag, flag_names
from jaxlik.notes import Note, Noted, worded
from jaxlik.numerics.normal import critical_value
from jaxlik.numerics.roots import find_root

if TYPE_CHECKING:
    import pandas as pd


class Interval(Result, Noted, tuple[float, float]):
    """The pair (lower, upper), with what a reader must know about it; from `fit.interval`.

    A limit is infinite, or the parameter's bound, where the statistic never crosses its critical
    value, and NaN where it is undefined. `flags` and `notes` say which.

    `estimate` is the maximum likelihood estimate, and `median_unbiased` the nearest value at which
    the method's statistic is 0. They differ where the method corrects a bias, as for a variance.
    """

    interest: str
    method: str
    level: float
    estimate: float
    median_unbiased: float
    flags: tuple[str, ...]
    notes: list[Note]

    def __new__(cls, limits: tuple[float, float], **details: Any) -> Self:
        interval = super().__new__(cls, limits)
        vars(interval).update(details)
        return interval

    @property
    def lower(self) -> float:
        """The lower limit."""
        return self[0]

    @property
    def upper(self) -> float:
        """The upper limit."""
        return self[1]

    def blocks(self) -> list[Table | str]:
        title = f"{100 * self.level:g}% interval for {self.interest}"
        columns = ["method", "lower", "upper", "ML estimate", "median-unbiased"]
        row = [self.method, *self, self.estimate, self.median_unbiased]
        return [Table(columns, [row], title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The interval as plain values."""
        return {"lower": self.lower, "upper": self.upper, **vars(self), **self._remarks()}

    def to_frame(self) -> "pd.DataFrame":
        """The interval as one row."""
        import pandas as pd

        return pd.DataFrame([self.to_dict()])


def invert(curve: Curve, name: str, method: str, level: float, alternative: str) -> Interval:
    """The values that a test by `method` does not reject, closed up into one interval."""
    z = critical_value(level, alternative)
    # The statistic falls as the value rises, so its upper critical value gives the lower limit.
    band = (-math.inf if alternative == "greater" else -z, math.inf if alternative == "less" else z)
    search = _Inversion(curve, method, band)
    limits = search.limits()
    notes = messages.explain({method: search.flags}, name, "at a limit or beside it")
    notes += [worded(code, [method], text, name) for code, text in search.notes.items()]
    flags = (*flag_names(search.flags), *search.notes)
    estimates = {"estimate": curve.estimate, "median_unbiased": search.centre}
    return Interval(
        limits, interest=name, method=method, level=level, **estimates, flags=flags, notes=notes
    )


class _Inversion:
    def __init__(self, curve: Curve, method: str, band: tuple[float, float]) -> None:
        self.curve, self.method, self.band = curve, method, band
        self.flags, self.centre = 0, math.nan
        self.notes: dict[str, str] = {}

    def statistic(self, value: float) -> float:
        return self.curve.statistic(self.method, value)

    def flags_at(self, value: float) -> int:
        return int(self.curve.statistics(value)[self.method].flags)

    def limits(self) -> tuple[float, float]:
        curve, profile, (low, high) = self.curve, self.curve.profile, self.band
        self.flags = int(Flag.ESTIMATE_ON_BOUND * profile.free.on_bound)
        if not profile.free.converged:
            self.flags |= Flag.FIT_FAILED
            return math.nan, math.nan
        if profile.free.unidentified:
            self.flags |= Flag.UNIDENTIFIED
            self._note_no_crossing("lower", curve.range[0])
            self._note_no_crossing("upper", curve.range[1])
            return curve.range
        if self.method == "wald":
            self.centre = curve.estimate
            self.flags |= Flag.SINGULAR_INFORMATION * math.isnan(profile.free.se)
            limits = np.clip(curve.estimate - profile.free.se * np.array([high, low]), *curve.range)
            return float(limits[0]), float(limits[1])

        z = max(abs(edge) for edge in self.band if math.isfinite(edge))
        values, first, last = curve.scan(z)
        values = curve.refine(values, self.method, z)
        higher = [v for v in values if self.flags_at(v) & Flag.HIGHER_MAXIMUM]
        if higher:
            self.flags |= Flag.HIGHER_MAXIMUM
            return math.nan, math.nan
        lower = self._outermost(values, first, "lower") if high < math.inf else curve.range[0]
        upper = self._outermost(values[::-1], last, "upper") if low > -math.inf else curve.range[1]
        self._inspect(values, lower, upper, z)
        self._find_centre(values, lower, upper)
        return lower, upper

    def _side(self, value: float) -> float:
        """1 above the band, -1 below it, 0 within, and NaN where the statistic is undefined."""
        statistic = self.statistic(value)
        if math.isnan(statistic):
            return math.nan
        return (statistic > self.band[1]) - (statistic < self.band[0])

    def _outermost(self, inwards: list[float], end: End, which: str) -> float:
        if inwards[0] == self.curve.estimate == end.beyond or self._side(inwards[0]) == 0:
            if not math.isnan(end.beyond):
                self._note_no_crossing(which, end.beyond)
            return end.beyond
        for outer, inner in pairwise(inwards):
            outside, inside = self._side(outer), self._side(inner)
            if math.isnan(inside) or inside == outside:
                continue
            if math.isnan(outside):
                if inside != 0:
                    continue
                return self._beside_undefined(outer, inner, which)
            return self._crossing(outer, inner, which)
        for value in inwards:
            self.flags |= self.flags_at(value) & ~Flag.BRIDGED
        self._note_undefined(which, "it is nowhere within its critical values")
        return math.nan

    def _beside_undefined(self, undefined: float, accepted: float, which: str) -> float:
        """A statistic usually runs off to infinity before it becomes undefined: look for that."""
        for _ in range(40):
            middle = (undefined + accepted) / 2
            side = self._side(middle)
            if abs(side) == 1:
                return self._crossing(middle, accepted, which)
            undefined, accepted = (undefined, middle) if side == 0 else (middle, accepted)
        self.flags |= self.flags_at(undefined)
        self._note_undefined(which, f"it is undefined beyond {accepted:.4g}")
        return math.nan

    def _crossing(self, outer: float, inner: float, which: str) -> float:
        critical = self.band[self._side(outer) > 0]
        tolerance = 1e-10 * min(self.curve.scale, abs(outer - inner))
        root = find_root(lambda value: self.statistic(value) - critical, outer, inner, tolerance)
        if math.isnan(root):
            self._note_undefined(which, f"it is undefined between {outer:.4g} and {inner:.4g}")
            return root
        self.flags |= self.flags_at(root)
        if abs(self.statistic(root) - critical) > 1e-4:
            self.notes[f"{which}_at_jump"] = (
                f"{self.method} jumps across its critical value at the {which} limit, {root:.4g}."
            )
        return root

    def _find_centre(self, values: list[float], lower: float, upper: float) -> None:
        estimate = self.curve.estimate
        known = [v for v in values if not math.isnan(self.statistic(v))]
        falls = [(a, b) for a, b in pairwise(known) if self.statistic(a) >= 0 >= self.statistic(b)]
        on_edge = estimate in self.curve.range and known
        if self.statistic(estimate) == 0 or (on_edge and not falls and lower <= estimate <= upper):
            self.centre = estimate
        elif falls:
            a, b = min(falls, key=lambda ends: min(abs(end - estimate) for end in ends))
            self.centre = find_root(self.statistic, a, b, 1e-8 * self.curve.scale)
        if estimate < lower or estimate > upper:
            self.notes["excludes_estimate"] = (
                f"{self.method} corrects a bias in the maximum likelihood estimate of {{name}}, "
                f"{estimate:.4g}, and its interval excludes that. The statistic is 0 at "
                f"{self.centre:.4g}."
            )

    def _inspect(self, values: list[float], lower: float, upper: float, z: float) -> None:
        statistics = np.array([self.statistic(value) for value in values])
        near = np.minimum(abs(statistics[1:]), abs(statistics[:-1])) < z + 1
        across = statistics[1:] * statistics[:-1] < 0
        if np.any((np.diff(statistics) > 1e-3) & (near | across)):
            self.notes["not_monotone"] = (
                f"{self.method} is not monotone in {{name}}; its interval runs between the "
                "outermost crossings."
            )
        if rejected := [v for v in values if lower < v < upper and abs(self._side(v)) == 1]:
            self.notes["holds_rejected"] = (
                f"{self.method} is not monotone in {{name}}: its interval holds values that the "
                f"test rejects, such as {rejected[len(rejected) // 2]:.4g}."
            )
        # Where a fit failed, the nearest that did not tell whether the value is plausible.
        r = np.array([self.curve.statistic("r", value) for value in values])
        known = ~np.isnan(r)
        plausible = abs(np.interp(values, np.array(values)[known], r[known])) < z + 3
        undefined = np.array(values)[np.isnan(statistics) & plausible].tolist()
        if undefined and not (math.isnan(lower) or math.isnan(upper)):
            self.notes["partly_undefined"] = (
                f"{self.method} is undefined for some values of {{name}} from "
                f"{undefined[0]:.4g} to {undefined[-1]:.4g}; its interval rests on the others."
            )

    def _note_no_crossing(self, which: str, limit: float) -> None:
        reach = "infinite" if math.isinf(limit) else f"the end of its range, {limit:g}"
        if limit not in self.curve.range:
            reach = f"{limit:g}, the last value for which parameters could be found"
        self.notes[f"{which}_unbounded" if math.isinf(limit) else f"{which}_on_bound"] = (
            f"{self.method} does not cross its critical value, so the {which} limit for "
            f"{{name}} is {reach}."
        )

    def _note_undefined(self, which: str, reason: str) -> None:
        self.notes[f"{which}_undefined"] = f"{self.method} gives no {which} limit: {reason}."
