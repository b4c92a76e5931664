"""The variation between studies: its covariance, the bounds that it reaches, and Cochran's Q."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.fitting import Maximum, View
from jaxlik.toolkit import pooling

_ADVICE = (
    "The published r* (rstar) is unreliable there; rstar_boundary leaves what is on a bound out "
    "of the correction, and is supported by simulation, not theory."
)


@dataclass(frozen=True)
class Between:
    covariance: np.ndarray
    correlations: dict[str, float]
    correlation_se: dict[str, float]
    on_boundary: list[str]
    warnings: list[str]


def describe_between(problem: Regression, maximum: Maximum) -> Between:
    view = maximum.coefficients[0]
    covariance, correlations, errors, notes = view.between(), {}, {}, []
    variances, singular = np.diag(covariance), bool(view.fit.on_boundary)
    bound = {qualified(problem, "tau2", int(i)): 0.0 for i in np.flatnonzero(variances == 0)}
    correlated = problem.between == "unstructured"
    for i, j in combinations(range(len(variances) * correlated), 2):
        name = qualified(problem, "rho", i, j)
        if variances[i] == 0 or variances[j] == 0:
            correlations[name] = errors[name] = math.nan
            continue
        correlations[name] = rho = float(_correlation(covariance, i, j))
        errors[name] = math.nan if singular else _correlation_se(view, i, j)
        if singular and abs(rho) > 1 - 1e-12:
            correlations[name] = bound[name] = math.copysign(1, rho)

    on_boundary = list(bound)
    if bound:
        values = " and ".join(f"{name} is estimated at {value:g}" for name, value in bound.items())
        notes.append(f"{values}, on {'its' if len(bound) == 1 else 'their'} bound. {_ADVICE}")
    elif singular:
        on_boundary = list(correlations)
        notes.append(
            "The between-study correlations are together on their bound: one outcome's true "
            f"effect is estimated as a linear function of the others'. {_ADVICE}"
        )
    if lost := [name for name, rho in correlations.items() if math.isnan(rho)]:
        notes.append(f"{', '.join(lost)}: undefined, because a variance is estimated at 0.")
    if not singular and view.fit.unidentified:
        notes.append("The data do not identify the between-study covariance: others fit as well.")
    return Between(covariance, correlations, errors, on_boundary, notes)


def cochran(problem: Regression) -> dict[str, Any]:
    """Q about the fixed-effect fit, with its test and I²; for one outcome also DL's τ²."""
    from scipy.special import chdtrc

    studies = problem.studies
    size = len(studies.outcomes)
    if size == 1:
        pooled = pooling.pool(studies.y[:, 0], studies.v[:, 0], problem.design)
    else:
        design = np.kron(np.eye(size), problem.design[:, None])
        blocks = np.dstack([problem.y, design * studies.observed[:, :, None]])
        roots = np.linalg.cholesky(studies.cov + np.eye(size) * ~studies.observed[:, None])
        rows = np.linalg.solve(roots, blocks)[studies.observed]
        pooled = pooling.pool(rows[:, 0], 1.0, rows[:, 1:])
    summary = {
        "Q": float(pooled.Q),
        "df": int(pooled.Q_df),
        "pvalue": float(chdtrc(pooled.Q_df, pooled.Q)),
        "I2": float(pooling.i_squared(pooled.Q, pooled.Q_df)),
    }
    return summary | ({"tau2_dl": float(pooled.tau2)} if size == 1 else {})


def _correlation(covariance: np.ndarray, i: int, j: int) -> Any:
    return covariance[i, j] / np.sqrt(covariance[i, i]) / np.sqrt(covariance[j, j])


def _correlation_se(view: View, i: int, j: int) -> float:
    """By the delta method, with derivatives from a complex step."""
    params, step = view.fit.params, 1e-100
    gradient = [
        _correlation(view.between(params | {name: params[name] + 1j * step * unit}), i, j).imag
        for name in ("conditional", "loading")
        for unit in np.eye(len(params[name]))
    ]
    slopes, first = np.array(gradient) / step, len(params["beta"])
    return float(np.sqrt(slopes @ view.fit.covariance[first:, first:] @ slopes))
