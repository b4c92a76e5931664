"""The analysis of the slope, by every method side by side."""

import warnings

import numpy as np

import jaxlik as jl
from jaxlik.plugins.control_rate import normal
from jaxlik.plugins.control_rate.exact import exact_model
from jaxlik.plugins.control_rate.generation import count_generator
from jaxlik.plugins.control_rate.remarks import remarks
from jaxlik.plugins.control_rate.report import Analysis, slope_answer
from jaxlik.plugins.control_rate.studies import Studies
from jaxlik.plugins.control_rate.wls import Line, weighted_least_squares
from jaxlik.toolkit import (
    check_alternative,
    check_choice,
    check_level,
    check_number,
    issue,
    warn,
)
from jaxlik.toolkit.answer import check_resampling, resampled_rows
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
    calibrate: int | None = None,
    seed: int = 0,
) -> Analysis:
    """Fit the regression, test its slope beta1, and give a two-sided interval by each method.

    Args:
        studies: The data, from `from_counts` or `from_estimates`.
        null: The slope to test. By default a constant treatment effect: 1, or 0 where the outcome
            is the log ratio.
        alternative: "two-sided", "less" or "greater".
        level: The level of the intervals.
        likelihood: "normal", or "exact" to model the counts with no normal approximation.
        bootstrap: Adds a parametric bootstrap of r with this many replicates.
        calibrate: Adds the calibrated test and interval, from this many replicates at each slope,
            and recommends them. If the studies are counts, the replicates are counts too.
        seed: The seed of both kinds of resampling.

    Example:
        >>> from jaxlik import tables
        >>> from jaxlik.plugins import control_rate
        >>> bcg = tables.read_table("example:bcg").counts()
        >>> studies = control_rate.from_counts(bcg.x1, bcg.n1, bcg.x2, bcg.n2, family="binomial")
        >>> analysis = control_rate.analyse(studies, null=1)
        >>> round(analysis.tests[analysis.recommended].pvalue, 3)
        0.01
    """
    if not isinstance(studies, Studies):
        raise jl.InputError("studies must come from from_counts or from_estimates")
    check_alternative(alternative)
    check_level(level)
    null = float(studies.outcome != "ratio") if null is None else check_number("null", null)
    check_choice("likelihood", likelihood, ("normal", "exact"))
    check_resampling(calibrate, bootstrap, seed, level)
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
    if calibrate and likelihood == "exact":
        warn(f"Calibrating the exact likelihood takes about {15 * calibrate:,} of its slow fits.")
    # The exact model draws counts itself.
    generate = count_generator(studies) if studies.counts and likelihood == "normal" else None
    resampled, on_resampling = resampled_rows(
        *(fit, "beta1", null, alternative, level),
        calibrate=calibrate,
        bootstrap=bootstrap,
        seed=seed,
        generate=generate,
    )
    tests.update(resampled)
    on_intervals = [note for interval in intervals.values() for note in interval.notes]
    answer = slope_answer(fit, tests, null, alternative, level)
    of_engine = [*test.notes, *on_intervals, *on_resampling]
    notes, details = remarks(answer, fit, of_engine, studies, likelihood)
    issue(notes)
    return Analysis(studies, fit, line, likelihood, null, alternative, level, tests, notes, details)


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
