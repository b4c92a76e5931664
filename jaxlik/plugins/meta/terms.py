"""Joint tests of the terms that have several coefficients, such as the levels of a factor."""

from typing import Any

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.fitting import Maximum, fit_keeping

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
        for outcome in range(len(problem.studies.outcomes)):
            name, first = qualified(problem, term, outcome), outcome * len(problem.columns)
            test = fit.joint_test([f"beta[{first + column}]" for column in columns])
            results[name] = {
                "coefficients": [qualified(problem, problem.columns[k], outcome) for k in columns],
                "df": test.df,
                "tests": test.to_dict()["tests"],
            }
            for note in (note for note in test.notes if note not in fit.notes):
                is_detail = note.code in _HANDLED or not note.concerns("wstar")
                (details if is_detail else notes).append(note.about(name))
    return results, notes, details
