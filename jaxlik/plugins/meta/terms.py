"""Joint tests of the terms that have several coefficients, such as the levels of a factor."""

import math
from typing import Any

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.fitting import Maximum, fit_keeping
from jaxlik.plugins.meta.interests import as_restricted
from jaxlik.toolkit.comparison import WSTAR_REML

# The guard has acted on these, and the term's row says so.
_HANDLED = ("guarded", "large_adjustment", "expected_information", "ratio_not_positive")


def joint_tests(
    problem: Regression, maximum: Maximum
) -> tuple[dict[str, dict[str, Any]], list[jl.Note], list[jl.Note]]:
    """For each such term, the test that all its coefficients are 0; the notes; and the details."""
    results, notes, details = {}, list[jl.Note](), list[jl.Note]()
    wide = {term: columns for term, columns in problem.terms.items() if len(columns) > 1}
    for term, columns in wide.items() if maximum.converged else ():
        fit = fit_keeping(problem, columns, maximum.fits[0].params)
        reml = fit.reml(["beta"])
        for outcome in range(len(problem.studies.outcomes)):
            name, first = qualified(problem, term, outcome), outcome * len(problem.columns)
            labels = [f"beta[{first + column}]" for column in columns]
            test, restricted = fit.joint_test(labels), reml.joint_test(labels)
            best = "wstar" if math.isnan(restricted.wstar.pvalue) else WSTAR_REML
            results[name] = {
                "coefficients": [qualified(problem, problem.columns[k], outcome) for k in columns],
                "df": test.df,
                "tests": test.to_dict()["tests"] | {WSTAR_REML: dict(vars(restricted.wstar))},
                "recommended": best,
            }
            own = [note for note in test.notes if note not in fit.notes]
            for note in [*own, *as_restricted(restricted.notes, "wstar", WSTAR_REML)]:
                is_detail = note.code in _HANDLED or not note.concerns(best)
                (details if is_detail else notes).append(note.about(name))
    return results, notes, details
