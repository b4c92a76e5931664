"""Puts the statistics together from the kernels' results, and flags what went wrong.

Arrays may have leading batch axes. Statistics and flags end in one entry for each of `METHODS`.
"""

from enum import IntFlag, auto
from typing import Any, NamedTuple

import numpy as np

from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.search import Peak
from jaxlik.likelihood.statistics import Comparison, Diagnostics

METHODS = ("wald", "r", "rstar", "rstar_boundary")

# Log-likelihoods closer than the first are equal to rounding error; the second allows for a fit's.
_ROUNDING = 1e-9
HIGHER = 1e-6

# An adjustment to r beyond this, and beyond half of r, is no longer a refinement.
_LARGE = 2.0


class Flag(IntFlag):
    """What happened to one statistic at one value of the interest."""

    FIT_FAILED = auto()
    CONSTRAINED_FIT_FAILED = auto()
    UNATTAINABLE = auto()
    HIGHER_MAXIMUM = auto()
    UNIDENTIFIED = auto()
    SINGULAR_INFORMATION = auto()
    ESTIMATE_ON_BOUND = auto()
    INTEREST_ON_BOUND = auto()
    CONSTRAINED_ON_BOUND = auto()
    EXPECTED_INFORMATION = auto()
    RATIO_NOT_POSITIVE = auto()
    LARGE_ADJUSTMENT = auto()
    BRIDGED = auto()


FAILED = Flag.FIT_FAILED | Flag.CONSTRAINED_FIT_FAILED | Flag.UNATTAINABLE | Flag.HIGHER_MAXIMUM


class Free(NamedTuple):
    """What the statistics need from the free fit."""

    converged: Any
    estimate: Any
    se: Any
    loglik: Any
    unidentified: Any
    on_bound: Any
    substituted: Any


class Held(NamedTuple):
    """What they need from the fit with the interest held at `value`."""

    value: Any
    peak: Peak
    newly_on_bound: Any
    comparison: Comparison
    diagnostics: Diagnostics | None


class Point(NamedTuple):
    """The interest held at one value."""

    statistics: np.ndarray
    flags: np.ndarray
    theta: np.ndarray
    loglik: np.ndarray  # less the family's constant
    modification: np.ndarray
    nuisance: np.ndarray  # the part of the published r* - r that nuisance parameters cause


@np.errstate(all="ignore")
def assemble(free: Free, held: Held) -> Point:
    """Every statistic by its plain formula."""
    common = Flag.FIT_FAILED * ~free.converged | Flag.UNIDENTIFIED * free.unidentified
    common |= Flag.ESTIMATE_ON_BOUND * free.on_bound
    wald = np.where(free.converged, (free.estimate - held.value) / free.se, np.nan)
    no_error = free.converged & ~free.unidentified & np.isnan(wald)

    reached = held.peak.status == Status.CONVERGED
    unattainable = free.converged & (held.peak.status == Status.INVALID)
    drop = free.loglik - held.comparison.loglik
    rounding = _ROUNDING + 1e-14 * abs(free.loglik)
    higher = reached & (drop < -HIGHER - rounding)
    r = np.sign(free.estimate - held.value) * np.sqrt(2 * np.maximum(drop, 0.0))
    # An interest that is not identified has no side for r's sign to tell.
    r = np.where(free.unidentified, np.where(drop < HIGHER, 0.0, np.nan), r)
    r = np.where(reached & ~higher, r, np.nan)
    of_r = (
        common
        | Flag.UNATTAINABLE * unattainable
        | Flag.CONSTRAINED_FIT_FAILED * (free.converged & ~reached & ~unattainable)
        | Flag.HIGHER_MAXIMUM * higher
        | Flag.CONSTRAINED_ON_BOUND * (reached & held.newly_on_bound)
    )

    starred = [_rstar(free, held.comparison, r, drop > rounding, variant) for variant in (0, 1)]
    flags = [common | Flag.SINGULAR_INFORMATION * no_error, of_r]
    modification, log_nuisance = held.diagnostics or (np.nan, np.nan)
    return Point(
        statistics=np.stack([wald, r, *(statistic for statistic, _ in starred)], axis=-1),
        flags=np.stack([*flags, *(of_r | raised for _, raised in starred)], axis=-1),
        theta=held.peak.theta,
        loglik=np.where(reached, held.comparison.loglik, np.nan),
        modification=np.where(reached, modification, np.nan),
        nuisance=np.where(np.isnan(starred[0][0]), np.nan, log_nuisance / r),
    )


def _rstar(free: Free, comparison: Comparison, r: Any, apart: Any, variant: int) -> tuple[Any, Any]:
    sign_u, log_u = comparison.sign_u[..., variant], comparison.log_u[..., variant]
    possible = np.isfinite(r) & ~free.unidentified
    substituted = (free.substituted | comparison.substituted)[..., variant]
    on_bound = possible & comparison.interest_on_bound & bool(variant)
    singular = possible & ~on_bound & apart & ~np.isfinite(log_u)
    usable = possible & ~on_bound & ~singular
    positive = apart & (sign_u * r > 0)
    adjustment = np.where(usable & positive, (log_u - np.log(abs(r))) / r, np.nan)
    flags = (
        Flag.INTEREST_ON_BOUND * on_bound
        | Flag.SINGULAR_INFORMATION * singular
        | Flag.RATIO_NOT_POSITIVE * (usable & ~positive)
        | Flag.EXPECTED_INFORMATION * (usable & substituted)
        | Flag.LARGE_ADJUSTMENT * (abs(adjustment) > np.maximum(_LARGE, abs(r) / 2))
    )
    return r + adjustment, flags


def bridge(point: Point, rows: Any, below: Point, above: Point, share: np.ndarray) -> None:
    """In `rows` of `point`, interpolate r* - r at `share` of the way from `below` to `above`."""

    def adjustments(end: Point) -> np.ndarray:
        return np.column_stack([end.statistics[:, 2:] - end.statistics[:, 1:2], end.nuisance])

    # A bound may leave only one end to go by.
    no_below, no_above = ((end.flags[:, 1:2] & FAILED) != 0 for end in (below, above))
    low = np.where(no_below, adjustments(above), adjustments(below))
    high = np.where(no_above, adjustments(below), adjustments(above))
    bridged = low + share[:, None] * (high - low)
    raised = np.where(no_below & ~no_above, 0, below.flags) | np.where(no_above, 0, above.flags)

    statistics, flags = point.statistics[rows], point.flags[rows]
    statistics[:, 2:] = statistics[:, 1:2] + bridged[:, :2]
    flags[:, 2:] = raised[:, 2:] | Flag.BRIDGED
    point.statistics[rows], point.flags[rows], point.nuisance[rows] = (
        statistics,
        flags,
        bridged[:, 2],
    )
