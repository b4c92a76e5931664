"""The methods of moments, DL and HKSJ, and the check of any interval against fixed effects."""

import math

import numpy as np

from jaxlik import Note
from jaxlik.plugins.meta.design import Regression
from jaxlik.toolkit import pooling
from jaxlik.toolkit.comparison import MethodRow, MethodTable

CAUTIONS = {
    "exact_fit": "no residual variation",
    "narrower_than_fixed": "narrower than fixed effects",
}


def moment_rows(
    problem: Regression, name: str, null: float, alternative: str, level: float
) -> tuple[MethodTable, list[Note]]:
    """DL and HKSJ, which are for the coefficients of one outcome in independent rows."""
    studies, rows, notes = problem.studies, MethodTable(), list[Note]()
    if len(studies.outcomes) > 1 or studies.clusters or name not in problem.columns:
        return rows, notes
    index, y, v = problem.columns.index(name), studies.y[:, 0], studies.v[:, 0]
    for method in ("dl", "hksj"):
        pooled = pooling.pool(y, v, problem.design, method=method)
        estimate, se, flags = float(pooled.estimate[index]), float(pooled.se[index]), []
        if method == "hksj" and float(pooled.Q) <= 1e-26 * max(np.sum(y**2 / v), 1.0):
            se, flags = math.nan, ["exact_fit"]
            text = "hksj: undefined, because the effects lie exactly on the fit."
            notes.append(Note("exact_fit", (method,), f"{text} Use {problem.preferred}."))
        more = {"df": float(pooled.df), "flags": flags}
        rows[method] = MethodRow.from_estimate(estimate, se, null, alternative, level, **more)
    return rows, notes


def flag_narrow_rows(problem: Regression, name: str, rows: MethodTable, level: float) -> list[Note]:
    """Allowing for heterogeneity should not sharpen an answer, so flag the rows where it does."""
    if name not in problem.coefficients:
        return []
    fixed, index = fixed_effects(problem), problem.coefficients.index(name)
    margin = float(pooling.critical_value(level) * fixed.se[index])
    # A shortfall within the last digit printed is no finding.
    narrow = [method for method, row in rows.items() if row.upper - row.lower < 1.999 * margin]
    for method in narrow:
        rows[method]["flags"] = [*rows[method].get("flags", ()), "narrower_than_fixed"]
    lower, upper = fixed.estimate[index] - margin, fixed.estimate[index] + margin
    best = rows.usable(problem.preferred)
    advice = "Report the wider." if best in narrow else f"Use {best}."
    text = (
        f"{', '.join(narrow)}: the random-effects interval for {name} is narrower than the "
        f"fixed-effect one, ({lower:.4g}, {upper:.4g}), which is an artefact. {advice}"
    )
    return [Note("narrower_than_fixed", tuple(narrow), text)] if narrow else []


def fixed_effects(problem: Regression) -> pooling.Pooled:
    """Generalised least squares with no variation between studies."""
    studies, size = problem.studies, len(problem.studies.outcomes)
    if size == 1:
        return pooling.pool(studies.y[:, 0], studies.v[:, 0], problem.design)
    design = np.kron(np.eye(size), problem.design[:, None])
    blocks = np.dstack([studies.y, design])
    roots = np.linalg.cholesky(studies.cov + np.eye(size) * ~studies.observed[:, None])
    whitened = np.linalg.solve(roots, np.where(studies.observed[:, :, None], blocks, 0.0))
    rows = whitened[studies.observed]
    return pooling.pool(rows[:, 0], 1.0, rows[:, 1:])
