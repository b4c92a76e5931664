"""The one answer to report, and how the other methods stand beside it."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxlik import Note
from jaxlik.display import Table
from jaxlik.errors import RELATIONS
from jaxlik.inference.testing.methods import DEFAULT_METHOD
from jaxlik.toolkit import advice
from jaxlik.toolkit.comparison import MethodRow, MethodTable
from jaxlik.toolkit.resampled import check_resampling, resampled_rows

__all__ = ["Answer", "check_resampling", "resampled_rows"]

_ERRATIC = {"not_monotone", "ratio_not_positive", "partly_undefined"}

# Wald's statistic approximates r. This far apart, they cannot both be standard normal.
_FAR_FROM_R = 1.0


@dataclass(frozen=True)
class Answer:
    """The blocks and notes with which a plugin reports one parameter.

    Args:
        interest: The parameter's name, as the user knows it.
        estimate: Its maximum likelihood estimate.
        tests: A row for each method, with the default among them.
        null: The value tested, or NaN to report intervals alone.
        alternative: "two-sided", "less" or "greater".
        level: The level of the intervals, which are two-sided.
        ratio: What the parameter is called on its own scale, if it is analysed on another.
        cautions: A few words against any method, which go before the usual marks.
        back: The increasing function that takes the parameter to that scale.
        preferred: A method to report in place of the default, wherever its row has numbers.

    Example:
        >>> row = MethodRow(statistic=-2.0, pvalue=0.046, lower=-1.0, upper=-0.01, flags=[])
        >>> answer = Answer("mean", -0.5, MethodTable(rstar_guarded=row), 0, "two-sided", 0.95)
        >>> answer.recommended, answer.headline().rows[0][:3]
        ('rstar_guarded', ['mean', -0.5, -1.0])
    """

    interest: str
    estimate: float
    tests: MethodTable
    null: float
    alternative: str
    level: float
    ratio: str | None = None
    cautions: Mapping[str, str] = field(default_factory=dict)
    back: Callable[[Any], Any] = np.exp
    preferred: str = DEFAULT_METHOD

    @property
    def recommended(self) -> str:
        """The method to report: "calibrated" if it gave an answer, or else the preferred one."""
        row = self.tests.get("calibrated")
        usable = row is not None and not np.isnan([row.pvalue, row.lower, row.upper]).any()
        return "calibrated" if usable else self.tests.usable(self.preferred)

    @property
    def row(self) -> MethodRow:
        """The recommended method's row."""
        return self.tests[self.recommended]

    @property
    def median_unbiased(self) -> float:
        """The value at which the preferred statistic is 0."""
        return self.tests[self.tests.usable(self.preferred)].get("median_unbiased", math.nan)

    def headline(self) -> Table:
        """The first block of a print-out: estimate, interval, p-value and method."""
        row, method = self.row, self.recommended
        values = [self.estimate, row.lower, row.upper, self.median_unbiased]
        pvalue = "<1e-300" if row.pvalue == 0 else row.pvalue
        rows: list[list[Any]] = [[self.interest, *values[:3], pvalue, method, values[3]]]
        rows += self._pieces(np.asarray)
        if self.ratio:
            with np.errstate(over="ignore"):
                ratios = self.back(np.array(values)).tolist()
            rows.append([self.ratio, *ratios[:3], None, "", ratios[3]])
            rows += self._pieces(self.back)
        title = f"The answer, with a {100 * self.level:.12g}% interval"
        if not math.isnan(self.null):
            title += (
                f" and the test of {self.interest} = {self.null:g} against {self.interest} "
                f"{RELATIONS[self.alternative]} {self.null:g}"
            )
        columns = ["", "estimate", "lower", "upper", "p-value", "method", "median-unbiased"]
        return self._block(columns, rows, title)

    def comparison(self, remark: str = "the answer") -> Table:
        """Every method, each with a mark in its own row if its numbers are not to be trusted.

        The recommended method's row ends in `remark`.
        """
        plain = self.tests.table(self.interest, self.null, self.alternative, self.level)
        marks = {method: f"! {words}" for method, words in self.marks().items()}
        legend = " (! marks numbers not to be trusted)" if marks else ""
        marks.setdefault(self.recommended, remark)
        for method, row in self.tests.items():
            if pieces := row.separate_pieces():
                marks[method] = "; ".join(
                    filter(None, [marks.get(method), f"{len(pieces)} pieces"])
                )
        rows = [[*row, marks.get(row[0], "")] for row in plain.rows]
        return self._block([*plain.columns, ""], rows, f"{self.interest} by every method{legend}")

    def monte_carlo(self) -> list[str]:
        """A paragraph on the Monte Carlo errors, or none if no method has any."""
        sentences, simulated = [], dict[str, list[str]]()
        for method, row in self.tests.items():
            if row.get("reps"):
                sentences.append(
                    f"The {method} p-value has a Monte Carlo error of {row.mc_se:.2g}, from "
                    f"{row.reps:,} replicates of which {row.failed:,} failed."
                )
            elif row.get("mc_se", 0) > 0:
                simulated.setdefault(f"{row.mc_se:.2g}", []).append(method)
        if errors := [f"{error} for {', '.join(names)}" for error, names in simulated.items()]:
            sentences.insert(0, f"The statistic has a Monte Carlo error of {'; '.join(errors)}.")
        return [" ".join(sentences)] if sentences else []

    def marks(self) -> dict[str, str]:
        """Why each method's numbers are not to be trusted here, for those that are not."""
        return {method: words for method in self.tests if (words := self._mark(method))}

    def sort_notes(self, notes: Iterable[Note]) -> tuple[list[Note], list[Note]]:
        """The few notes that a reader of this answer needs, and the rest of `notes`."""
        recommendation = advice.Recommendation(
            self.interest,
            self.estimate,
            self.median_unbiased,
            self.recommended,
            self.tests,
            self.null,
            self.alternative,
            self.level,
        )
        return advice.sort_notes(recommendation, notes)

    def to_dict(self) -> dict[str, Any]:
        """What the answer adds to a result's plain values."""
        return {
            "recommended": self.recommended,
            "median_unbiased": self.median_unbiased,
            "cautions": self.marks(),
        }

    @np.errstate(over="ignore")
    def _pieces(self, scale: Callable[[Any], Any]) -> list[list[Any]]:
        """The headline's rows for an interval that has several pieces."""
        pieces = enumerate(map(np.array, self.row.separate_pieces()), 1)
        return [[f"  piece {k}", None, *scale(ends).tolist(), None, "", None] for k, ends in pieces]

    def _block(self, columns: list[str], rows: list[list[Any]], title: str) -> Table:
        """The table, without the columns of a test if there is no null."""
        unwanted = ("statistic", "p-value") if math.isnan(self.null) else ()
        kept = [index for index, name in enumerate(columns) if name not in unwanted]
        return Table([columns[i] for i in kept], [[row[i] for i in kept] for row in rows], title)

    def _mark(self, method: str) -> str | None:
        row, default = self.tests[method], self.tests[DEFAULT_METHOD]
        flags = set(row.get("flags", ()))
        if method in self.cautions or np.isnan([row.pvalue, row.lower, row.upper]).all():
            return self.cautions.get(method)
        if method == "wald":
            return "likelihood far from quadratic" if self._wald_misleads() else None
        if method not in ("rstar", "rstar_boundary") or row.agrees_with(default):
            return None
        if method == "rstar" and "estimate_on_bound" in flags:
            return "estimate on a bound"
        if {"large_adjustment", "irregular"} <= flags:
            return "correction too large"
        if "guarded" in default["flags"] or "expected_information" in flags:
            return "irregular correction"
        return "erratic correction" if flags & _ERRATIC else None

    def _wald_misleads(self) -> bool:
        wald, r = self.tests["wald"], self.tests["r"]
        unbounded = math.isinf(r.upper - r.lower) and math.isfinite(wald.upper - wald.lower)
        far = abs(wald.statistic - r.statistic) > _FAR_FROM_R
        return unbounded or (far and not math.isnan(self.null))
