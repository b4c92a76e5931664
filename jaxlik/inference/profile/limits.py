"""Inverts a test: the outermost values at which its statistic crosses +-z."""

import math
from collections.abc import Callable
from itertools import groupby, pairwise

import numpy as np

from jaxlik.inference.profile.pieces import Span, accepted_pieces
from jaxlik.inference.profile.scan import Curve, End, Stop
from jaxlik.inference.results.interval import Interval, in_words
from jaxlik.inference.testing import messages
from jaxlik.inference.testing.flags import Flag, flag_names
from jaxlik.inference.testing.methods import METHODS
from jaxlik.notes import worded
from jaxlik.numerics.normal import critical_value
from jaxlik.numerics.roots import find_root


def invert(curve: Curve, name: str, method: str, level: float, alternative: str) -> Interval:
    """The values that a test by `method` does not reject, and the outermost of them."""
    z = critical_value(level, alternative)
    # The statistic falls as the value rises, so its upper critical value gives the lower limit.
    band = (-math.inf if alternative == "greater" else -z, math.inf if alternative == "less" else z)
    search = _Inversion(curve, method, band)
    limits = search.limits()
    if not curve.confirm([end for piece in search.pieces or [limits] for end in piece]):
        search = _Inversion(curve, method, band)
        limits = search.limits()
    notes = messages.explain({method: search.flags}, name, "at a limit or beside it")
    notes += [worded(code, [method], text, name) for code, text in search.notes.items()]
    flags = (*flag_names(search.flags), *search.notes)
    estimates = {"estimate": curve.estimate, "median_unbiased": search.zero}
    remarks = {"flags": flags, "notes": notes, "pieces": search.pieces or [limits]}
    return Interval(limits, interest=name, method=method, level=level, **estimates, **remarks)


def _root(function: Callable[[float], float], a: float, b: float, tolerance: float) -> float:
    """Also ends at a value so small that the root is well within `tolerance`, to spare a fit."""
    rise = min(abs(function(b) - function(a)), 1.0)
    return find_root(function, a, b, tolerance, 0.1 * tolerance * rise / abs(b - a))


class _Inversion:
    def __init__(self, curve: Curve, method: str, band: tuple[float, float]) -> None:
        self.curve, self.method, self.band = curve, method, band
        self.flags, self.zero = 0, math.nan
        self.notes: dict[str, str] = {}
        self.pieces: list[Span] = []  # once a scan has shown them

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
            self.zero = curve.estimate
            if math.isnan(profile.free.se):
                self.flags |= self.flags_at(curve.centre)
            limits = np.clip(curve.estimate - profile.free.se * np.array([high, low]), *curve.range)
            return float(limits[0]), float(limits[1])

        z = max(abs(edge) for edge in self.band if math.isfinite(edge))
        scanned, first, last = curve.scan(z, self.method)
        values = curve.refine(scanned, self.method, z)
        if Stop.BUDGET in (first.stop, last.stop) or curve.is_spent(scanned, values):
            self.notes["budget_ended"] = (
                f"The search for {self.method}'s limits used up its budget of evaluations, with "
                f"{{name}} explored from {first.value:.4g} to {last.value:.4g}. It may have missed "
                "a crossing: look at the profile."
            )
        if profile.is_asymptote:
            self.notes["infinite_estimate"] = (
                "The likelihood is highest where an estimate is infinite, so the limits for "
                "{name} have no correction to r."
            )
        if Stop.RELABELLED in (first.stop, last.stop):
            self.notes["relabelled"] = (
                "Further out, the likelihood rises again to the same fit under other labels, as "
                "when a mixture's components are exchanged. The interval for {name} keeps to the "
                "labels of the estimate."
            )
        if first.period:
            self.notes["periodic"] = (
                f"The same fit comes round again whenever {{name}} changes by {first.period:.6g}. "
                "The interval keeps to one such period, around the estimate."
            )
        higher = [v for v in values if self.flags_at(v) & Flag.HIGHER_MAXIMUM]
        if higher:
            self.flags |= Flag.HIGHER_MAXIMUM
            return math.nan, math.nan
        lower = self._outermost(values, first, "lower") if high < math.inf else curve.range[0]
        upper = self._outermost(values[::-1], last, "upper") if low > -math.inf else curve.range[1]
        tolerance = curve.settings.tolerance * curve.scale
        self.pieces = accepted_pieces(self.statistic, self.band, values, (lower, upper), tolerance)
        self._inspect(values, lower, upper, z)
        self._find_zero(values, lower, upper)
        return lower, upper

    def _side(self, value: float) -> float:
        """1 above the band, -1 below it, 0 within, and NaN where the statistic is undefined."""
        statistic = self.statistic(value)
        if math.isnan(statistic):
            return math.nan
        return (statistic > self.band[1]) - (statistic < self.band[0])

    def _outermost(self, inwards: list[float], end: End, which: str) -> float:
        at_end = inwards[0] == self.curve.centre and end.beyond == self.curve.estimate
        if at_end or self._side(inwards[0]) == 0:
            if math.isnan(end.beyond):
                self._note_undefined(
                    which, f"it has not crossed by {end.value:.4g}, where the scan ended"
                )
            elif end.period:
                self.notes[f"{which}_on_bound"] = (
                    f"{self.method} does not cross its critical value, so the {which} limit for "
                    f"{{name}} is the end of the period, {end.beyond:.4g}."
                )
            else:
                self._note_no_crossing(which, end.beyond)
            if end.stop == Stop.LOST_DIGITS:
                self.notes[f"{which}_lost_digits"] = (
                    f"{self.method} was followed as far as {{name}} = {end.value:.10g}, beyond "
                    f"which the log-likelihood has lost its digits. The true {which} limit may be "
                    "nearer."
                )
            if end.stop == Stop.NO_PARAMETERS:
                self.notes[f"{which}_not_followed"] = (
                    f"{self.method} was followed as far as {{name}} = {end.value:.6g}, beyond "
                    "which no parameters with a finite log-likelihood were found. The true "
                    f"{which} limit may be nearer than the one given."
                )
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
        tolerance = self.curve.settings.tolerance * min(self.curve.scale, abs(outer - inner))
        statistic = self.curve.r_alone if self.method == "r" else self.statistic
        root = _root(lambda value: statistic(value) - critical, outer, inner, tolerance)
        if math.isnan(root):
            self._note_undefined(
                which,
                f"it is undefined between {min(outer, inner):.4g} and {max(outer, inner):.4g}",
            )
            return root
        self.flags |= self.flags_at(root)
        if abs(self.statistic(root) - critical) > 1e-4:
            self.notes[f"{which}_at_jump"] = (
                f"{self.method} jumps across its critical value at the {which} limit, {root:.4g}."
            )
        return root

    def _find_zero(self, values: list[float], lower: float, upper: float) -> None:
        """Go from the estimate the way that the statistic points there, to where it turns."""
        curve, method = self.curve, next(each for each in METHODS if each.name == self.method)

        def unguarded(value: float) -> float:
            # The guard holds a statistic at 0 all the way from the estimate to this one's zero.
            if (own := self.statistic(value)) == 0:
                corrected = curve.unguarded(self.method, value)
                return own if math.isnan(corrected) else corrected
            return own

        known = [value for value in values if not math.isnan(unguarded(value))]
        if curve.centre in curve.range and len(known) > 1:  # where r* has its pole
            known = [value for value in known if value != curve.centre]
        if not known:
            return
        start = min(known, key=lambda value: abs(value - curve.centre))
        side = np.sign(unguarded(start))
        ahead = [value for value in known[:: int(side) or 1] if side * (value - start) >= 0]
        turns = [(a, b) for a, b in pairwise(ahead) if side * unguarded(b) <= 0]
        if side == 0 or not method.uses_expectations:
            self.zero = curve.estimate
        elif turns:
            self.zero = _root(unguarded, *turns[0], 100 * curve.settings.tolerance * curve.scale)
        elif self.statistic(curve.centre) == 0 or curve.centre in curve.range:
            self.zero = curve.estimate
        if not lower <= curve.estimate <= upper and lower <= self.zero <= upper:
            self.notes["excludes_estimate"] = (
                f"{self.method} corrects a bias in the maximum likelihood estimate of {{name}}, "
                f"{curve.estimate:.4g}, and its interval excludes that. The statistic is 0 at "
                f"{self.zero:.4g}."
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
        r = np.array([self.curve.statistic("r", value) for value in values])
        if len(self.pieces) > 1:
            self._note_pieces(r[~np.isnan(r)])
        # Where a fit failed, the nearest that did not tell whether the value is plausible.
        if not (known := ~np.isnan(r)).any():
            return
        plausible = abs(np.interp(values, np.array(values)[known], r[known])) < z + 3
        undefined = np.array(values)[np.isnan(statistics) & plausible].tolist()
        undefined = [value for value in undefined if value not in self.curve.range]
        if undefined and not (math.isnan(lower) or math.isnan(upper)):
            self.notes["partly_undefined"] = (
                f"{self.method} is undefined for some values of {{name}} from "
                f"{min(undefined):.4g} to {max(undefined):.4g}; its interval rests on the others."
            )

    def _note_pieces(self, r: np.ndarray) -> None:
        text = (
            f"{self.method} is not monotone in {{name}}: its interval holds values that the test "
            f"rejects. It accepts {in_words(self.pieces)}."
        )
        accepts = (self.band[0] <= r) & (r <= self.band[1])
        if (
            sum(kept for kept, _ in groupby(accepts.tolist())) < len(self.pieces)
            and self.method != "r"
        ):
            text += (
                " The values that r accepts are not split in this way, so that comes from the "
                "correction and may be an artefact. The outer limits are the safe ones to report."
            )
        self.notes["holds_rejected"] = text

    def _note_no_crossing(self, which: str, limit: float) -> None:
        reach = "infinite" if math.isinf(limit) else f"the end of its range, {limit:g}"
        if limit not in self.curve.range:
            reach = f"{limit:g}, beyond which it has no values in this model"
        self.notes[f"{which}_unbounded" if math.isinf(limit) else f"{which}_on_bound"] = (
            f"{self.method} does not cross its critical value, so the {which} limit for "
            f"{{name}} is {reach}."
        )

    def _note_undefined(self, which: str, reason: str) -> None:
        self.notes[f"{which}_undefined"] = f"{self.method} gives no {which} limit: {reason}."
