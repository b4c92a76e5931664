"""The result of a control rate regression."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jaxlik as jl
from jaxlik.plugins.control_rate.studies import Studies
from jaxlik.plugins.control_rate.wls import Line
from jaxlik.toolkit import Noted, Result, Table
from jaxlik.toolkit.answer import Answer
from jaxlik.toolkit.comparison import MethodTable

if TYPE_CHECKING:
    import pandas as pd


def slope_answer(
    fit: jl.Fit, tests: MethodTable, null: float, alternative: str, level: float
) -> Answer:
    known = fit.converged and "beta1" not in fit.unidentified
    estimate = fit.params["beta1"] if known else math.nan
    cautions = {"wls": "ignores error in control rates"}
    return Answer("beta1", estimate, tests, null, alternative, level, cautions=cautions)


@dataclass(frozen=True, repr=False)
class Analysis(Result, Noted):
    """A control rate regression; from `analyse`.

    Attributes:
        tests: Each method's `statistic`, `pvalue`, `lower` and `upper`, NaN where undefined.
            The row to report is `tests[recommended]`.
        fit: The engine's fit, for further tests.
        wls: The comparator's line.
        notes: The few remarks on the recommended answer; `warnings` has their texts.
        details: The remarks on the other methods.
    """

    studies: Studies
    fit: jl.Fit
    wls: Line
    likelihood: str
    null: float
    alternative: str
    level: float
    tests: MethodTable
    notes: list[jl.Note]
    details: list[jl.Note]

    @property
    def recommended(self) -> str:
        """The name of the method to report."""
        return self._answer.recommended

    @property
    def _answer(self) -> Answer:
        return slope_answer(self.fit, self.tests, self.null, self.alternative, self.level)

    def blocks(self) -> list[Table | str]:
        summary, fit = self.to_dict(), self.fit
        health = "" if fit.converged else ", NOT CONVERGED"
        notes = dict.fromkeys(fit.on_boundary, "on its bound")
        notes |= dict.fromkeys(fit.unidentified, "not identified")
        estimates = [
            [name, value, summary["se"][name], notes.get(name, "")]
            for name, value in summary["estimates"].items()
        ]
        estimates.append(["beta1 by WLS", self.wls.slope, self.wls.se, ""])
        outcome = "log ratio" if self.studies.outcome == "ratio" else "treated arm"
        return [
            self._answer.headline(),
            self._answer.comparison(),
            Table(
                ["parameter", "estimate", "s.e.", ""],
                estimates,
                f"Control rate regression of the {outcome} on the control arm: "
                f"{len(self.studies.y)} studies, {self.likelihood} log-likelihood "
                f"{fit.loglik:.4f}{health}",
            ),
            *self._answer.monte_carlo(),
            *self.warnings,
        ]

    def to_dict(self) -> dict[str, Any]:
        """The analysis as plain values. An estimate that the data do not identify is NaN."""
        summary = self.fit.to_dict()
        summary["estimates"] |= dict.fromkeys(self.fit.unidentified, math.nan)
        return summary | {
            "studies": len(self.studies.y),
            "likelihood": self.likelihood,
            "outcome": self.studies.outcome,
            "corrected": list(self.studies.corrected),
            "null": self.null,
            "alternative": self.alternative,
            "level": self.level,
            **self._answer.to_dict(),
            "tests": self.tests.to_dict(),
            "warnings": self.warnings,
            "notes": [note.to_dict() for note in self.notes],
            "details": [note.to_dict() for note in self.details],
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each method."""
        return self.tests.to_frame()
