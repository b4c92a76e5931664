"""The analysis: every coefficient by every method, and the variation between studies."""

import math
import warnings
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified, regression
from jaxlik.plugins.meta.fitting import solve
from jaxlik.plugins.meta.heterogeneity import cochran, describe_between
from jaxlik.plugins.meta.interests import Interest, Tests, interests
from jaxlik.plugins.meta.result import PREFERRED, Analysis
from jaxlik.plugins.meta.studies import Studies
from jaxlik.toolkit import check_alternative, check_choice, check_level, check_number, pooling, warn


def analyse(
    studies: Studies,
    formula: str = "~ 1",
    *,
    param: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    between: str | None = None,
) -> Analysis:
    """Fit a random-effects meta-regression by maximum likelihood, with tests and intervals.

    `null` and `alternative` are for `param`: a coefficient, by default the last, or a tau2.
    Every coefficient is also tested against 0, and all intervals are two-sided. `formula` and
    `between` are as in `regression`.
    """
    check_alternative(alternative)
    check_level(level)
    null, level = check_number("null", null), float(level)
    problem = regression(studies, formula, between=between)
    variances = [qualified(problem, "tau2", index) for index in range(len(studies.outcomes))]
    param = problem.coefficients[-1] if param is None else param
    check_choice("param", param, [*problem.coefficients, *variances])
    if param in variances and null < 0:
        raise jl.InputError(f"{param} is a variance, so null cannot be {null:g}")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlikWarning)  # gathered below, and issued once
        solution = solve(problem)
        named = interests(problem, solution, level)

        def side_by_side(name: str, null: float, alternative: str) -> Tests:
            moments = _moment_tests(problem, name, null, alternative, level)
            return named[name].tests(null, alternative) | moments

        tests = side_by_side(param, null, alternative)
        coefficients = {name: side_by_side(name, 0, "two-sided") for name in problem.coefficients}
        intervals = {name: _variance_interval(named[name]) for name in variances}

    spread = describe_between(problem, solution)
    notes = [*studies.warnings, *spread.warnings]
    if not solution.converged:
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
        loglik=solution.coefficients[0].fit.loglik,
        converged=solution.converged,
        on_boundary=spread.on_boundary,
        param=param,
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


def _variance_interval(interest: Interest) -> dict[str, Any]:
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
) -> Tests:
    """DL and HKSJ, which are for the coefficients of a single outcome."""
    studies, tests = problem.studies, dict[str, dict[str, Any]]()
    if len(studies.outcomes) > 1 or name not in problem.columns:
        return tests
    index, y, v = problem.columns.index(name), studies.y[:, 0], studies.v[:, 0]
    for method in ("dl", "hksj"):
        pooled = pooling.pool(y, v, problem.design, method=method)
        estimate, se, notes = float(pooled.estimate[index]), float(pooled.se[index]), []
        if method == "hksj" and float(pooled.Q) <= 1e-26 * np.sum(y**2 / v):
            se = math.nan
            notes.append("hksj: undefined, because the effects lie exactly on the fit.")
        statistic = (estimate - null) / se
        margin = float(pooling.critical_value(level, pooled.df)) * se
        tests[method] = {
            "statistic": statistic,
            "pvalue": float(pooling.pvalue(statistic, alternative, pooled.df)),
            "lower": estimate - margin,
            "upper": estimate + margin,
            "estimate": estimate,
            "se": se,
            "df": float(pooled.df),
            "warnings": notes,
        }
    return tests
