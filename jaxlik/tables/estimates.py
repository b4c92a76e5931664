"""Estimates with their variances: one effect a study, or both arms with their covariance."""

from dataclasses import dataclass

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables.columns import Columns, Match
from jaxlik.tables.contents import is_ratio
from jaxlik.tables.names import (
    ARM_ESTIMATES,
    CONTROL,
    EFFECT,
    LOWER,
    RATIO,
    STANDARD_ERROR,
    TREATED,
    UPPER,
    VARIANCE,
    key,
)
from jaxlik.tables.ratios import has_limits, has_ratios, read_ratios
from jaxlik.tables.shown import CLOSE, Shown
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
    return _has_variances(columns) or reads_ratios(columns)


def _has_variances(columns: Columns) -> bool:
    return bool(columns.matches(EFFECT) and columns.matches(VARIANCE + STANDARD_ERROR))


def reads_ratios(columns: Columns) -> bool:
    """Rounded limits say less than variances or counts, so those go first unless the user says."""
    if any(match.mapped for match in columns.matches(RATIO + LOWER + UPPER)):
        return has_ratios(columns) or not _has_variances(columns)
    two_arms = columns.matches(TREATED.events) and columns.matches(CONTROL.events)
    counted = two_arms and columns.has_numbers(columns.matches(CONTROL.events)[0])
    return has_ratios(columns) and not (_has_variances(columns) or counted or columns.shown)


def has_arm_estimates(columns: Columns) -> bool:
    return all(columns.matches([name]) for name in ARM_ESTIMATES)


def read_effects(
    columns: Columns,
    effect: str | None,
    variance: str | None,
    se: str | None,
    level: float | str | None,
    missing: bool,
) -> Effects:
    if variance is not None and se is not None:
        raise InputError("give the column of variances or that of standard errors, not both")
    ratio = _named_ratio(columns, effect)
    if (
        variance is None
        and se is None
        and (ratio or (effect in (None, "y") and reads_ratios(columns)))
    ):
        effects = Effects(*read_ratios(columns, ratio, level, missing))
        check_summary_rows(columns)
        return effects
    if level is not None:
        raise InputError(
            f"--limits-level is for ratios with limits, which {columns.grid.source} was not read as"
        )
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
    if columns.shown is not None:
        _hold_against_review(columns, columns.shown, outcome, spread, Effects(y, v))
    # Each of several outcomes gets its own entry.
    suffix = f"({effect})" if effect and key(effect) not in map(key, EFFECT) else ""
    columns.use(effect if effect and suffix else "y", outcome)
    columns.use(f"{'se' if is_se else 'v'}{suffix}", spread)
    check_summary_rows(columns)
    return Effects(y, np.where(absent, np.nan, v))


def _named_ratio(columns: Columns, effect: str | None) -> Match | None:
    """The column that the user gave as the effect, if it holds ratios and has only limits."""
    if effect is not None and effect != "y" and columns.has(effect):
        named = [columns.named(effect)]
    else:
        named = [match for match in columns.matches(EFFECT) if match.mapped]
    if not named or columns.shown or not is_ratio(columns, named[0].index):
        return None
    has_spread = columns.matches(VARIANCE + STANDARD_ERROR)
    return named[0] if has_limits(columns) and not has_spread else None


def _hold_against_review(
    columns: Columns, shown: Shown, outcome: Match, spread: Match, effects: Effects
) -> None:
    """Whichever of an export's columns the user chose, they must give what the review shows."""
    if outcome.index not in shown.sources:
        columns.measure = None
        return
    if spread.index not in shown.sources:
        return
    is_log_ratio = (columns.measure or "").startswith("log ")
    misfits = shown.misfits([(effects.y, np.sqrt(effects.v))], is_log_ratio)[0]
    disagrees = (misfits > CLOSE) & ~np.isnan(effects.y)
    if disagrees.any():
        first, second = (columns.grid.heading(match.index) for match in (outcome, spread))
        raise InputError(
            f"{columns.grid.source}: {first!r} with {second!r} does not give the export's own "
            f"estimates and limits in {columns.describe_rows(disagrees)}; name no columns, and "
            "the analysis's own data are used"
        )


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
