"""The blocks of a print-out that speak of whole terms: joint tests, and a factor's levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.plugins.meta.design import Regression
from jaxlik.plugins.meta.measures import own_scale
from jaxlik.plugins.meta.moments import CAUTIONS
from jaxlik.toolkit import Table
from jaxlik.toolkit.comparison import WSTAR_REML

ByName = Mapping[str, Mapping[str, Any]]


def joint_method(joint_tests: ByName) -> str:
    """REML fails for all terms of an analysis or for none, as a rule."""
    by_reml = any(each["recommended"] == WSTAR_REML for each in joint_tests.values())
    return WSTAR_REML if by_reml else "wstar"


def joint_table(joint_tests: ByName, title: str) -> Table:
    method, rows = joint_method(joint_tests), []
    others = [name for name in ("wstar", "w", "wald") if name != method]
    for term, each in joint_tests.items():
        tests = [each["tests"][name] for name in (method, *others)]
        pvalues = ["<1e-300" if row["pvalue"] == 0 else row["pvalue"] for row in tests]
        remark = "guarded" * ("guarded" in tests[0]["flags"])
        rows.append([term, each["df"], tests[0]["statistic"], *pvalues, remark])
    columns = ["term", "df", method, "p-value", *(f"p by {name}" for name in others), ""]
    return Table(columns, rows, title)


def hypothesis(term: str, factor: Mapping[str, Any] | None) -> str:
    """What the joint test of this term tests, in words."""
    if factor is None or not factor["levels"]:
        return f"all coefficients of {term} are 0"
    if factor["reference"] is None:
        return f"the coefficient of every level of {term} is 0"
    return f"all levels of {term} have the same effect"


def level_blocks(
    problem: Regression, term: str, factor: Mapping[str, Any], level: float
) -> list[Table | str]:
    """Each level's pooled effect, and what the factor's coefficients mean."""
    reference, scale = factor["reference"], own_scale(problem.studies.measure)
    if reference is None:
        meaning = f"{term} has no reference level. Add an intercept to test if its levels differ."
    else:
        meaning = f"The reference level of {term} is {reference}."
    if not factor["levels"]:
        return [meaning]

    rows = []
    for name, each in factor["levels"].items():
        values = np.array([each["estimate"], each["lower"], each["upper"]])
        with np.errstate(over="ignore"):
            numbers = [*(scale[1](values) if scale else ()), *values]
        remarks = ["reference"] * (name == reference) + ["guarded"] * ("guarded" in each["flags"])
        remarks += [f"! {CAUTIONS[flag]}" for flag in each["flags"] if flag in CAUTIONS]
        rows.append([name, each["studies"], *numbers, ", ".join(remarks)])
    measures = (
        [scale[0], str(problem.studies.measure).partition(" of the ")[0]] if scale else ["estimate"]
    )
    columns = [heading for measure in measures for heading in (measure, "lower", "upper")]
    count = "rows" if problem.studies.clusters else "studies"
    title = (
        f"The pooled effect at each level of {term}, with {100 * level:.12g}% intervals by "
        f"{' or '.join(dict.fromkeys(each['method'] for each in factor['levels'].values()))}"
    )
    meaning += " All levels share the variation between studies."
    if len(problem.terms.keys() - {"1"}) > 1:
        meaning += " The other terms are held at their averages over the studies."
    return [Table(["level", count, *columns, ""], rows, title), meaning]
