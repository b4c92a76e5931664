"""A method's estimate, limits, test and flags, for checked tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.methods.mover import mover
from jaxlik.plugins.rates.methods.newcombe import solve_newcombe
from jaxlik.plugins.rates.methods.normal import NormalFit, wald
from jaxlik.plugins.rates.methods.rstar import solve_rstar
from jaxlik.plugins.rates.moments import crude
from jaxlik.plugins.rates.options import ENGINE_METHODS, AnalysisPlan
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.plugins.rates.score.inversion import Inversion
from jaxlik.plugins.rates.score.statistic import ScoreMethod

_CHUNK = 8192  # tables solved together; this bounds the memory


def solve_tables(
    analysis: AnalysisPlan, counts: CountTables, nulls: np.ndarray | None = None
) -> RateSolution:
    """Solve checked tables of any shape, without warnings."""
    size = counts.size
    flat, flat_nulls = counts.reshape(size), None if nulls is None else nulls.ravel()
    parts = []
    with np.errstate(all="ignore"):
        for start in range(0, max(size, 1), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, size))
            chosen = None if flat_nulls is None else flat_nulls[rows]
            parts.append(_solve(analysis, flat.take(rows), chosen))

    def joined(arrays: Sequence[Any]) -> np.ndarray:
        return np.concatenate(arrays).reshape(counts.shape)

    estimate, lower, upper, z, observed = (joined([part[i] for part in parts]) for i in range(5))
    flags = {name: joined([part.flags[name] for part in parts]) for name in parts[0].flags}
    return RateSolution(estimate, lower, upper, z, observed, flags)


def solve_score(inversion: Inversion, level: float, nulls: np.ndarray | None) -> RateSolution:
    """A score method's solution."""
    estimate, uninformative = inversion.estimate(), np.isnan(inversion.crude)
    lower, upper = inversion.limits(level)
    z = np.full_like(lower, np.nan) if nulls is None else inversion.statistic(nulls)
    inside = np.full(len(z), False) if nulls is None else (lower < nulls) & (nulls < upper)
    flags = {
        "no_information": uninformative,
        "not_monotone": inside & (np.abs(z) > inversion.critical_value(level) + 1e-3),
        "undefined_test": np.isnan(z) & (nulls is not None),
        "undefined_limit": np.isnan(lower)
        | np.isnan(upper)
        | (np.isnan(estimate) & ~uninformative),
    }
    return RateSolution(estimate, lower, upper, z, inversion.crude, flags)


def solve_normal(fit: NormalFit, level: float, nulls: np.ndarray | None) -> RateSolution:
    """A normal approximation's solution."""
    lower, upper = (fit.limit(side, level) for side in (-1, 1))
    low, high = fit.comparison.contrast.range
    z = np.full_like(lower, np.nan) if nulls is None else fit.statistic(nulls)
    uninformative = np.isnan(fit.estimate)
    flags = {
        "no_information": uninformative,
        "zero_cell": fit.is_unbounded & ~uninformative,
        "zero_width": (fit.se == 0) & ~fit.is_unbounded,
        "outside_range": (lower < low) | (upper > high),
    }
    return RateSolution(fit.estimate, lower, upper, z, fit.estimate, flags)


def _solve(analysis: AnalysisPlan, counts: CountTables, nulls: np.ndarray | None) -> RateSolution:
    comparison, level = analysis.comparison, analysis.level
    if analysis.method == "an":
        return solve_normal(wald(comparison, counts), level, nulls)
    if analysis.method in ENGINE_METHODS:
        return solve_rstar(comparison, analysis.method, counts, level, nulls)
    if analysis.prior is not None:
        estimate, lower, upper = mover(comparison, counts, level, analysis.prior)
        flags = {"undefined_limit": np.isnan(estimate) | np.isnan(lower) | np.isnan(upper)}
        observed = crude(comparison, counts).estimate
        return RateSolution(estimate, lower, upper, np.full_like(lower, np.nan), observed, flags)
    single = counts.reshape(*counts.shape, 1)
    if analysis.method == "newcombe":
        return solve_newcombe(single, level, analysis.cc)
    return solve_score(Inversion(ScoreMethod.of(analysis), single), level, nulls)
