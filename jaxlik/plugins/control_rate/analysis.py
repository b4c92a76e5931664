"""The analysis of the slope, by every method side by side."""

import math
import warnings

import numpy as np

import jaxlik as jl
from jaxlik.plugins.control_rate import normal
from jaxlik.plugins.control_rate.exact import exact_model
from jaxlik.plugins.control_rate.report import Analysis
from jaxlik.plugins.control_rate.studies import Studies
from jaxlik.plugins.control_rate.wls import Line, weighted_least_squares
from jaxlik.toolkit import (
    check_alternative,
    check_choice,
    check_count,
    check_level,
    check_number,
    issue,
)
from jaxlik.toolkit.columns import refuse
from jaxlik.toolkit.comparison import MethodRow, MethodTable


def analyse(
    studies: Studies,
    *,
    null: float | None = None,
    alternative: str = "two-sided",
    level: float = 0.95,
    likelihood: str = "normal",
    bootstrap: int | None = None,
    seed: int = 0,
) -> Analysis:
    """Fit the regression, test its slope beta1, and give a two-sided interval by each method.

    `null` defaults to a constant treatment effect: 1, or 0 where the outcome is the log ratio.
    `likelihood="exact"` models the counts themselves, with no normal approximation. `bootstrap`
    adds a parametric bootstrap of r with that many replicates, drawn with `seed`.
    """
    if not isinstance(studies, Studies):
        raise jl.InputError("studies must come from from_counts or from_estimates")
    check_alternative(alternative)
    check_level(level)
    null = float(studies.outcome != "ratio") if null is None else check_number("null", null)
    check_choice("likelihood", likelihood, ("normal", "exact"))
    if bootstrap is not None:
        check_count("bootstrap", bootstrap)
    check_count("seed", seed, minimum=0)
    _check_design(studies)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlikWarning)  # gathered below, and issued once
        fit = _fit(studies, likelihood)
        test = fit.test("beta1", null, alternative)
        intervals = {method: fit.interval("beta1", level, method) for method in test.statistics}

    covariates = list(studies.covariates.values())
    line = Line(*map(float, weighted_least_squares(studies.y, studies.gamma, covariates)))
    tests = MethodTable(wls=MethodRow.from_estimate(line.slope, line.se, null, alternative, level))
    for method, interval in intervals.items():
        tests[method] = MethodRow.from_fit(test.statistics[method], interval)
    notes = _notes(fit, test, intervals) + _correction_notes(studies, likelihood)
    issue(notes)
    if bootstrap is not None:
        resampled = jl.bootstrap(fit, "beta1", null, alternative, reps=bootstrap, seed=seed)
        tests["bootstrap"] = MethodRow(resampled.to_dict(), lower=math.nan, upper=math.nan)
    return Analysis(studies, fit, line, likelihood, null, alternative, level, tests, notes)


def _fit(studies: Studies, likelihood: str) -> jl.Fit:
    names, counts = tuple(studies.covariates), studies.counts
    if likelihood == "normal":
        return normal.model(names).fit(studies.y, {"gamma": studies.gamma, **studies.covariates})
    if counts is None:
        raise jl.InputError("the exact likelihood needs the counts, not estimates")
    fault = "the exact likelihood needs whole counts, with no correction"
    refuse(counts.events % 1, studies.labels, "(x1, x2)", counts.events, fault)
    model = exact_model(counts.family, names, outcome=studies.outcome)
    return model.fit(counts.events, {"sizes": counts.sizes, **studies.covariates})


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


def _notes(fit: jl.Fit, test: jl.Test, intervals: dict[str, jl.Interval]) -> list[jl.Note]:
    if "beta1" in fit.unidentified:
        text = (
            f"The slope is not identified: sigma2 is estimated at {fit.params['sigma2']:.3g}. The "
            "control rates vary no more than their own errors explain, so the data cannot tell "
            "one slope from another."
        )
        return [jl.Note("unidentified", (), text)]
    notes = list(test.notes)
    if fit.on_boundary and not math.isnan(test.rstar_boundary.statistic):
        notes.append(jl.Note("advice", (), _advice(test, intervals["rstar_boundary"])))
    return list(dict.fromkeys(notes + [note for each in intervals.values() for note in each.notes]))


def _correction_notes(studies: Studies, likelihood: str) -> list[jl.Note]:
    if not (studies.counts and studies.corrected):
        return []
    place = "each zero count" if studies.counts.family == "poisson" else "all four cells"
    scope = ", for wls alone" if likelihood == "exact" else ""
    text = (
        f"Zero-count correction{scope}: {studies.correction:g} was added to {place} of study "
        f"{', '.join(studies.corrected)}."
    )
    return [jl.Note("zero_counts", (), text)]


def _advice(test: jl.Test, interval: jl.Interval) -> str:
    statistic, pvalue = test.rstar_boundary.statistic, test.rstar_boundary.pvalue
    return (
        f"Here rstar_boundary gives {statistic:.3f} (p = {pvalue:.3g}) and the interval "
        f"({interval.lower:.3f}, {interval.upper:.3f}). Its support is simulation, not "
        "theory; a bootstrap gives a second opinion."
    )
