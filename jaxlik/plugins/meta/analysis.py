"""The analysis: every coefficient by every method, and the variation between studies."""

import math
import warnings
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified, regression
from jaxlik.plugins.meta.fitting import find_maximum
from jaxlik.plugins.meta.heterogeneity import cochran, describe_between
from jaxlik.plugins.meta.interests import NamedInterest, interests
from jaxlik.plugins.meta.result import PREFERRED, Analysis
from jaxlik.plugins.meta.studies import Studies
from jaxlik.toolkit import check_alternative, check_choice, check_level, check_number, pooling, warn
from jaxlik.toolkit.comparison import MethodRow, MethodTable


def analyse(
    studies: Studies,
    formula: str = "~ 1",
    *,
    interest: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    between: str | None = None,
    param: str | None = None,
) -> Analysis:
    """Fit a random-effects meta-regression by maximum likelihood, with tests and intervals.

    `null` and `alternative` are for `interest`: a coefficient, by default the last, or a tau2.
    Every coefficient is also tested against 0, and all intervals are two-sided. `formula` and
    `between` are as in `regression`.
    """
    check_alternative(alternative)
    check_level(level)
    null, level = check_number("null", null), float(level)
    problem = regression(studies, formula, between=between)
    variances = [qualified(problem, "tau2", index) for index in range(len(studies.outcomes))]
    if None not in (interest, param):
        raise jl.InputError("param is another name for interest; give one of them")
    interest = interest or param or problem.coefficients[-1]
    check_choice("interest", interest, [*problem.coefficients, *variances])
    if interest in variances and null < 0:
        raise jl.InputError(f"{interest} is a variance, so null cannot be {null:g}")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlikWarning)  # gathered below, and issued once
        maximum = find_maximum(problem)
        named = interests(problem, maximum, level)

        def side_by_side(name: str, null: float, alternative: str) -> MethodTable:
            moments = _moment_tests(problem, name, null, alternative, level)
            return MethodTable(named[name].tests(null, alternative) | moments)

        tests = side_by_side(interest, null, alternative)
        coefficients = {name: side_by_side(name, 0, "two-sided") for name in problem.coefficients}
        intervals = {name: _variance_interval(named[name]) for name in variances}

    spread = describe_between(problem, maximum)
    notes = [*studies.warnings, *spread.warnings]
    if not maximum.converged:
        notes.append("The fit did not converge, so it has no likelihood tests or intervals.")
    else:
        # On a bound one sentence has already said that rstar is unreliable; `tests` has the rest.
        defined = not np.isnan([tests["rstar"][k] for k in ("statistic", "lower", "upper")]).any()
        skipped = "rstar" if spread.on_boundary and defined else None
        shown = [each for method, each in tests.items() if method != skipped]
        shown += [each[PREFERRED] for each in coefficients.values()]
        notes += [note for each in [*shown, *intervals.values()] for note in each["warnings"]]
    result = Analysis(
        regression=problem,
        estimates={name: each.estimate for name, each in named.items()} | spread.correlations,
        se={name: each.se for name, each in named.items()} | spread.correlation_se,
        between=spread.covariance,
        loglik=maximum.coefficients[0].fit.loglik,
        converged=maximum.converged,
        on_boundary=spread.on_boundary,
        interest=interest,
        null=null,
        alternative=alternative,
        level=level,
        tests=tests,
        coefficients=coefficients,
        intervals=intervals,
        heterogeneity=cochran(problem),
        warnings=list(dict.fromkeys(notes)),
    )
    for note in result.warnings:
        warn(note)
    return result


def _variance_interval(interest: NamedInterest) -> dict[str, Any]:
    """From r*, or from r where that gives none; the interval from r is always beside it."""
    plain = interest.interval("r")
    chosen, method, notes = plain, "r", []
    if interest.estimate == 0:
        notes.append(f"The interval for {interest.name} is from r: at 0 it has no r*.")
    elif np.isnan([(starred := interest.interval(PREFERRED))["lower"], starred["upper"]]).any():
        notes.append(f"The interval for {interest.name} is from r: r* lacks a limit.")
    else:
        chosen, method = starred, PREFERRED
    return chosen | {
        "method": method,
        "r": {"lower": plain["lower"], "upper": plain["upper"]},
        "warnings": notes + chosen["warnings"],
    }


def _moment_tests(
    problem: Regression, name: str, null: float, alternative: str, level: float
) -> MethodTable:
    """DL and HKSJ, which are for the coefficients of a single outcome."""
    studies, tests = problem.studies, MethodTable()
    if len(studies.outcomes) > 1 or name not in problem.columns:
        return tests
    index, y, v = problem.columns.index(name), studies.y[:, 0], studies.v[:, 0]
    for method in ("dl", "hksj"):
        pooled = pooling.pool(y, v, problem.design, method=method)
        estimate, se, notes = float(pooled.estimate[index]), float(pooled.se[index]), []
        if method == "hksj" and float(pooled.Q) <= 1e-26 * np.sum(y**2 / v):
            se = math.nan
            notes.append("hksj: undefined, because the effects lie exactly on the fit.")
        more = {"df": float(pooled.df), "warnings": notes}
        tests[method] = MethodRow.from_estimate(estimate, se, null, alternative, level, **more)
    return tests
