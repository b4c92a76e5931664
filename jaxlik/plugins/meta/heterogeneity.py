"""The variation between studies: its covariance, its bounds, Cochran's Q, and REML."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.fitting import Maximum
from jaxlik.plugins.meta.models import between_covariance
from jaxlik.plugins.meta.moments import fixed_effects
from jaxlik.toolkit import pooling

_ADVICE = (
    "The published r* (rstar) is unreliable there. Report {method}, which allows for the "
    "bound; its support is simulation, not theory, and --calibrate 3999 checks it on these data."
)


@dataclass(frozen=True)
class Between:
    covariance: np.ndarray
    correlations: dict[str, float]
    correlation_se: dict[str, float]
    on_boundary: list[str]
    notes: list[jl.Note]


def describe_between(problem: Regression, maximum: Maximum) -> Between:
    fit = maximum.fits[0]
    covariance, correlations, errors, notes = between_covariance(fit.params), {}, {}, {}
    variances, singular = np.diag(covariance), bool(fit.on_boundary)
    bound = {qualified(problem, "tau2", int(i)): 0.0 for i in np.flatnonzero(variances == 0)}
    bound |= {"omega2": 0.0} if "omega2" in fit.on_boundary else {}
    correlated = problem.between == "unstructured"
    for i, j in combinations(range(len(variances) * correlated), 2):
        name = qualified(problem, "rho", i, j)
        if variances[i] == 0 or variances[j] == 0:
            correlations[name] = errors[name] = math.nan
            continue
        correlations[name] = rho = float(covariance[i, j] / np.sqrt(variances[[i, j]]).prod())
        errors[name] = math.nan if singular else _correlation_se(problem, fit, rho, i, j)
        if singular and abs(rho) > 1 - 1e-12:
            correlations[name] = bound[name] = math.copysign(1, rho)

    on_boundary, advice = list(bound), _ADVICE.format(method=problem.preferred)
    if bound:
        values = " and ".join(f"{name} is estimated at {value:g}" for name, value in bound.items())
        whose = "its" if len(bound) == 1 else "their"
        notes["estimate_on_bound"] = f"{values}, on {whose} bound. {advice}"
    elif singular:
        on_boundary = list(correlations)
        notes["estimate_on_bound"] = (
            "The between-study correlations are together on their bound: one outcome's true "
            f"effect is estimated as a linear function of the others'. {advice}"
        )
    if lost := [name for name, rho in correlations.items() if math.isnan(rho)]:
        notes["no_correlation"] = (
            f"{', '.join(lost)}: undefined, because a variance is estimated at 0."
        )
    if not singular and fit.unidentified:
        notes["parameters_unidentified"] = (
            "The data do not identify the between-study covariance: others fit as well."
        )
    remarks = [jl.Note(code, (), text) for code, text in notes.items()]
    return Between(covariance, correlations, errors, on_boundary, remarks)


def cochran(problem: Regression) -> dict[str, Any]:
    """Q about the fixed-effect fit, with its test and I²; for a single variance also DL's τ²."""
    from scipy.special import chdtrc

    pooled, independent = fixed_effects(problem), len(problem.variances) == 1
    summary = {
        "Q": float(pooled.Q),
        "df": int(pooled.Q_df),
        "pvalue": float(chdtrc(pooled.Q_df, pooled.Q)),
        "I2": float(pooling.i_squared(pooled.Q, pooled.Q_df)),
    }
    return summary | ({"tau2_dl": float(pooled.tau2)} if independent else {})


def restricted(
    problem: Regression, maximum: Maximum, level: float
) -> tuple[dict[str, float], dict[str, float] | None, list[jl.Note]]:
    """The variances by REML, the prediction interval that rests on them, and notes."""
    reml = maximum.fits[0].reml(["beta"]) if maximum.converged else None
    if reml is None or not reml.converged:
        text = "REML did not converge, so there is no variance by REML and no prediction interval."
        notes = [jl.Note("reml_failed", (), text)] * maximum.converged
        return {f"{name}_reml": math.nan for name in problem.variances}, None, notes
    values = np.diag(between_covariance(reml.params)).tolist()
    values += [reml.params["omega2"]] if problem.studies.clusters else []
    variances = {f"{name}_reml": each for name, each in zip(problem.variances, values, strict=True)}
    df = len(set(problem.studies.clusters or range(len(problem.design)))) - 2
    if problem.coefficients != ("Intercept",) or df < 1:
        return variances, None, []
    # Higgins, Thompson and Spiegelhalter's interval, for the true effect of a new study.
    mean, spread = reml.params["beta"][0], sum(variances.values()) + reml.se["beta"][0] ** 2
    margin = pooling.critical_value(level, df) * math.sqrt(spread)
    return variances, {"lower": float(mean - margin), "upper": float(mean + margin), "df": df}, []


def _correlation_se(problem: Regression, fit: jl.Fit, rho: float, i: int, j: int) -> float:
    """By the delta method."""
    first, second = np.diag(fit.params["Sigma"])[[i, j]]
    slopes = np.array([-rho / (2 * first), 1 / np.sqrt(first * second), -rho / (2 * second)])
    places = [problem.model.names.index(f"Sigma[{a},{b}]") for a, b in ((i, i), (i, j), (j, j))]
    return float(np.sqrt(slopes @ fit.covariance[np.ix_(places, places)] @ slopes))
