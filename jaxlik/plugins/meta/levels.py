"""The pooled effect at each level of a factor, which is a combination of the coefficients."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.fitting import Maximum, fit_keeping, same_maximum
from jaxlik.plugins.meta.interests import NamedInterest
from jaxlik.plugins.meta.moments import flag_narrow_rows
from jaxlik.toolkit import DEFAULT_METHOD
from jaxlik.toolkit.comparison import MethodTable


class LevelFindings(NamedTuple):
    name: str
    estimate: float
    rows: MethodTable
    notes: list[jl.Note]


def describe_factors(
    problem: Regression, maximum: Maximum, level: float
) -> tuple[dict[str, dict[str, Any]], list[LevelFindings]]:
    """For each factor its reference level and its levels' effects; and what was found of those."""
    described, findings = {}, []
    for term, factor in problem.factors.items():
        columns, of_rows = list(problem.terms[term]), np.array(factor.of_rows)
        coding = {name: problem.design[of_rows == name][0, columns] for name in factor.levels}
        reference = next((name for name, row in coding.items() if not row.any()), None)
        for outcome, reported in enumerate(problem.studies.observed.T):
            levels = {}
            # In an interaction, a level's effect depends on the other variable.
            for name in () if factor.interacts else factor.levels:
                combination = problem.design[reported].mean(axis=0)
                combination[columns] = coding[name]
                title = qualified(problem, f"{term} = {name}", outcome)
                found = _combination(problem, maximum, combination, outcome, title, level)
                row = found.rows[method := found.rows.usable(problem.preferred)]
                levels[name] = {
                    "studies": int(np.sum(reported & (of_rows == name))),
                    "estimate": found.estimate,
                    **{key: row[key] for key in ("lower", "upper", "median_unbiased", "flags")},
                    "pieces": row["pieces"],
                    "method": method,
                }
                findings.append(found)
            described[qualified(problem, term, outcome)] = {
                "reference": reference,
                "levels": levels,
            }
    return described, findings


def _combination(
    problem: Regression,
    maximum: Maximum,
    weights: np.ndarray,
    outcome: int,
    name: str,
    level: float,
) -> LevelFindings:
    """The interval for weights'beta, from a design in which that is one of the coefficients."""
    # The largest weight for its column's size, as the intercept's is, keeps the columns in scale.
    pivot = int(np.argmax(np.abs(weights) / np.abs(problem.design).max(axis=0)))
    carrier = problem.design[:, pivot] / weights[pivot]
    design = problem.design - np.outer(carrier, weights)
    design[:, pivot] = carrier
    columns = tuple(name if k == pivot else each for k, each in enumerate(problem.columns))
    recast = replace(problem, design=design, columns=columns)

    fit = fit_keeping(recast, [pivot], maximum.fits[0].params)
    index = outcome * len(columns) + pivot
    converged = maximum.converged and same_maximum(fit, maximum)
    interest = NamedInterest(name, f"beta[{index}]", fit, converged)
    rows, notes = interest.rows(math.nan, "two-sided", level, [DEFAULT_METHOD, problem.preferred])
    notes += flag_narrow_rows(recast, recast.coefficients[index], rows, level)
    return LevelFindings(name, interest.estimate, rows, notes)
