"""The analysis of the slope, by every method side by side."""

import math
import warnings
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins.control_rate import normal
from jaxlik.plugins.control_rate.studies import Studies
from jaxlik.plugins.control_rate.wls import Line, weighted_least_squares
from jaxlik.toolkit import (
    Result,
    Table,
    check_alternative,
    check_level,
    check_number,
    normal_pvalue,
    warn,
)

if TYPE_CHECKING:
    import pandas as pd

_METHODS = ("wald", "r", "rstar", "rstar_boundary")
_RELATIONS = {"two-sided": "!=", "less": "<", "greater": ">"}


@dataclass(frozen=True, repr=False)
class Analysis(Result):
    """A control rate regression; from `analyse`.

    `tests` maps each method to its "statistic", "pvalue", "lower" and "upper", NaN where
    undefined. `fit` is the engine's fit, for further tests. `wls` is the comparator's line.
    """

    studies: Studies
    fit: jl.Fit
    wls: Line
    null: float
    alternative: str
    level: float
    tests: dict[str, dict[str, Any]]
    warnings: list[str]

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
        tests = [
            [method, each["statistic"], each["pvalue"]]
            + [None if method == "bootstrap" else each[end] for end in ("lower", "upper")]
            for method, each in self.tests.items()
        ]
        outcome = "log ratio" if self.studies.outcome == "ratio" else "treated arm"
        return [
            Table(
                ["parameter", "estimate", "s.e.", ""],
                estimates,
                f"Control rate regression of the {outcome} on the control arm: "
                f"{len(self.studies.y)} studies, log-likelihood {fit.loglik:.4f}{health}",
            ),
            Table(
                ["method", "statistic", "p-value", "lower", "upper"],
                tests,
                f"Test of beta1 = {self.null:g} against beta1 {_RELATIONS[self.alternative]} "
                f"{self.null:g}, with two-sided {100 * self.level:g}% intervals",
            ),
            *self.warnings,
        ]

    def to_dict(self) -> dict[str, Any]:
        """The analysis as plain values. An estimate that the data do not identify is NaN."""
        summary = self.fit.to_dict()
        summary["estimates"] |= dict.fromkeys(self.fit.unidentified, math.nan)
        return summary | {
            "studies": len(self.studies.y),
            "outcome": self.studies.outcome,
            "corrected": list(self.studies.corrected),
            "null": self.null,
            "alternative": self.alternative,
            "level": self.level,
            "tests": {method: dict(each) for method, each in self.tests.items()},
            "warnings": list(self.warnings),
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each method."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.tests, orient="index").rename_axis("method")


def analyse(
    studies: Studies,
    *,
    null: float | None = None,
    alternative: str = "two-sided",
    level: float = 0.95,
) -> Analysis:
    """Fit the regression, test its slope beta1, and give a two-sided interval by each method.

    `null` defaults to a constant treatment effect: 1, or 0 where the outcome is the log ratio.
    """
    if not isinstance(studies, Studies):
        raise jl.InputError("studies must come from from_counts or from_estimates")
    check_alternative(alternative)
    check_level(level)
    null = float(studies.outcome != "ratio") if null is None else check_number("null", null)
    _check_design(studies)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlikWarning)  # gathered below, and issued once
        fit = normal.model(list(studies.covariates)).fit(
            studies.y, {"gamma": studies.gamma, **studies.covariates}
        )
        test = fit.test("beta1", null, alternative)
        intervals = {method: fit.interval("beta1", level, method) for method in _METHODS}

    line = Line(
        *map(
            float, weighted_least_squares(studies.y, studies.gamma, [*studies.covariates.values()])
        )
    )
    tests = {"wls": _wls_test(line, null, alternative, level)}
    for method, interval in intervals.items():
        statistic = getattr(test, method)
        tests[method] = {
            "statistic": statistic.statistic,
            "pvalue": statistic.pvalue,
            "lower": interval.lower,
            "upper": interval.upper,
            "flags": list(dict.fromkeys(statistic.flags + interval.flags)),
        }
    notes = _notes(studies, fit, test, list(intervals.values()))
    for note in notes:
        warn(note)
    return Analysis(studies, fit, line, null, alternative, level, tests, notes)


def _check_design(studies: Studies) -> None:
    count, needed = len(studies.y), 3 + len(studies.covariates)
    if count < needed:
        raise jl.InputError(f"too few studies: this regression needs {needed}, and got {count}")
    columns = [np.ones(count)]
    for name, column in studies.covariates.items():
        columns.append((column - column[0]) / (np.ptp(column) or 1.0))
        if np.linalg.matrix_rank(np.array(columns), tol=1e-9) < len(columns):
            raise jl.InputError(
                f"the covariate {name!r} is constant, or collinear with the covariates before it"
            )


def _wls_test(line: Line, null: float, alternative: str, level: float) -> dict[str, Any]:
    se = line.se if line.se > 0 else math.nan
    statistic, margin = (line.slope - null) / se, NormalDist().inv_cdf((1 + level) / 2) * se
    return {
        "statistic": statistic,
        "pvalue": normal_pvalue(statistic, alternative),
        "lower": line.slope - margin,
        "upper": line.slope + margin,
        "estimate": line.slope,
        "se": line.se,
    }


def _notes(studies: Studies, fit: jl.Fit, test: jl.Test, intervals: list[jl.Interval]) -> list[str]:
    notes = []
    if "beta1" in fit.unidentified:
        notes.append(
            f"The slope is not identified: sigma2 is estimated at {fit.params['sigma2']:.3g}. The "
            "control rates vary no more than their own errors explain, so the data cannot tell "
            "one slope from another."
        )
    else:
        notes += test.warnings
        if fit.on_boundary and not math.isnan(test.rstar_boundary.statistic):
            notes.append(_advice(test, intervals[-1]))
        notes += [note for interval in intervals for note in interval.warnings]
    if studies.counts and studies.corrected:
        place = "each zero count" if studies.counts.family == "poisson" else "all four cells"
        notes.append(
            f"Zero-count correction: {studies.correction:g} was added to {place} of study "
            f"{', '.join(studies.corrected)}."
        )
    return list(dict.fromkeys(notes))


def _advice(test: jl.Test, interval: jl.Interval) -> str:
    statistic, pvalue = test.rstar_boundary.statistic, test.rstar_boundary.pvalue
    return (
        f"Here rstar_boundary gives {statistic:.3f} (p = {pvalue:.3g}) and the interval "
        f"({interval.lower:.3f}, {interval.upper:.3f}). Its support is simulation, not "
        "theory; a bootstrap gives a second opinion."
    )
