"""The result of a control rate regression."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jaxlik as jl
from jaxlik.plugins.control_rate.studies import Studies
from jaxlik.plugins.control_rate.wls import Line
from jaxlik.toolkit import Noted, Result, Table
from jaxlik.toolkit.comparison import MethodTable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Analysis(Result, Noted):
    """A control rate regression; from `analyse`.

    `tests` maps each method to its "statistic", "pvalue", "lower" and "upper", NaN where
    undefined. `fit` is the engine's fit, for further tests. `wls` is the comparator's line.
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
            Table(
                ["parameter", "estimate", "s.e.", ""],
                estimates,
                f"Control rate regression of the {outcome} on the control arm: "
                f"{len(self.studies.y)} studies, {self.likelihood} log-likelihood "
                f"{fit.loglik:.4f}{health}",
            ),
            self.tests.table("beta1", self.null, self.alternative, self.level),
            *self._monte_carlo_notes(),
            *self.warnings,
        ]

    def _monte_carlo_notes(self) -> list[str]:
        notes = [
            f"{method} has a Monte Carlo error of {each['mc_se']:.2g}."
            for method, each in self.tests.items()
            if each.get("mc_se", 0) > 0 and "reps" not in each
        ]
        if resampled := self.tests.get("bootstrap"):
            notes.append(
                f"The bootstrap p-value has a Monte Carlo error of {resampled['mc_se']:.2g}, from "
                f"{resampled['reps']:,} replicates of which {resampled['failed']:,} failed."
            )
        return [" ".join(notes)] if notes else []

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
            "tests": self.tests.to_dict(),
            "warnings": self.warnings,
            "notes": [note.to_dict() for note in self.notes],
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each method."""
        return self.tests.to_frame()
