"""Estimates with their variances: one effect a study, or both arms with their covariance."""

from dataclasses import dataclass

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables.columns import Columns, Match
from jaxlik.tables.contents import is_ratio
from jaxlik.tables.names import ARM_ESTIMATES, EFFECT, STANDARD_ERROR, VARIANCE, key
from jaxlik.tables.summary_rows import check_summary_rows

SIX_COLUMNS = "eta.obs,xi.obs,var.eta,cov.etaxi,cov.etaxi,var.xi"


@dataclass(frozen=True, eq=False)
class Effects:
    """Each study's effect `y` and its variance `v`; both are NaN where the effect is missing."""

    y: np.ndarray
    v: np.ndarray


@dataclass(frozen=True, eq=False)
class ArmEstimates:
    """Each study's treated (`eta`) and control (`xi`) estimate, and their (n, 2, 2) `cov`."""

    eta: np.ndarray
    xi: np.ndarray
    cov: np.ndarray


def has_effects(columns: Columns) -> bool:
    return bool(columns.matches(EFFECT) and columns.matches(VARIANCE + STANDARD_ERROR))


def has_arm_estimates(columns: Columns) -> bool:
    return all(columns.matches([name]) for name in ARM_ESTIMATES)


def read_effects(
    columns: Columns, effect: str | None, variance: str | None, se: str | None, missing: bool
) -> Effects:
    if variance is not None and se is not None:
        raise InputError("give the column of variances or that of standard errors, not both")
    outcome = _named(columns, effect, EFFECT)
    if variance is None and se is None:
        found = columns.matches(VARIANCE + STANDARD_ERROR)
        if not found:
            columns.lacks("variances or standard errors", "v=COLUMN or se=COLUMN")
        variances = [match for match in columns.numeric(found) if match.among(VARIANCE)]
        is_se = not variances
        spread = columns.one_of(variances or found, "se" if is_se else "v")
    else:
        is_se = se is not None
        spread = _named(columns, se if is_se else variance, STANDARD_ERROR if is_se else VARIANCE)
    if spread.index == outcome.index:
        heading = columns.grid.heading(spread.index)
        raise InputError(f"{heading!r} is given as both effect and spread")
    y = columns.numbers(outcome.index, missing=missing)
    v = columns.numbers(spread.index, missing=True)
    absent = np.isnan(y)
    columns.require_values(spread.index, np.isnan(v) & ~absent, " beside an effect")
    if is_ratio(columns, outcome.index) and not (y < 0).any():
        heading = columns.grid.heading(outcome.index)
        fault = f"{columns.grid.source}: {heading!r} seems to hold ratios, not their logs"
        if outcome.index in columns.ratios:
            raise InputError(f"{fault}; name no columns, and the analysis's own data are used")
        warn(f"{fault}. Ratios are pooled on the log scale, with the log's standard error.")
    columns.require(spread.index, absent | (v > 0), "must be above 0")
    if is_se:
        with np.errstate(over="ignore"):
            v = v**2
        columns.require(spread.index, absent | (np.isfinite(v) & (v > 0)), "cannot be squared")
    # Each of several outcomes gets its own entry.
    suffix = f"({effect})" if effect and key(effect) not in map(key, EFFECT) else ""
    columns.use(effect if effect and suffix else "y", outcome)
    columns.use(f"{'se' if is_se else 'v'}{suffix}", spread)
    check_summary_rows(columns)
    return Effects(y, np.where(absent, np.nan, v))


def read_arm_estimates(columns: Columns) -> ArmEstimates:
    def read(name: str, kind: str) -> np.ndarray:
        found = columns.matches([name])
        # The two sides of the diagonal are compared below, as numbers.
        match = columns.one_of(found[:1] if name == "cov.etaxi" else found, name)
        columns.use(name, match)
        return columns.numbers(match.index, kind)

    eta, xi = read("eta.obs", "finite"), read("xi.obs", "finite")
    var_eta, cov = read("var.eta", "positive"), read("cov.etaxi", "finite")
    var_xi = read("var.xi", "positive")
    scale = np.sqrt(var_eta) * np.sqrt(var_xi)
    first, *repeats = columns.matches(["cov.etaxi"])
    for repeat in repeats:
        symmetric = np.abs(columns.numbers(repeat.index) - cov) <= 1e-10 * scale
        problem = f"differs from the covariance in column #{first.index + 1}"
        columns.require(repeat.index, symmetric, problem)
    problem = "is too large for the two variances: the matrix is not positive definite"
    columns.require(first.index, np.abs(cov) < scale * (1 - 1e-14), problem)
    check_summary_rows(columns)
    return ArmEstimates(eta, xi, np.stack([var_eta, cov, cov, var_xi], -1).reshape(-1, 2, 2))


def _named(columns: Columns, name: str | None, usual: tuple[str, ...]) -> Match:
    """The column `name`; a usual name such as y also finds its synonyms, such as yi."""
    if name is not None and (columns.has(name) or key(name) not in map(key, usual)):
        return columns.named(name)
    return columns.one_of(columns.matches(usual), usual[0])
