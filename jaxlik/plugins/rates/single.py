"""Intervals and tests for single tables, any number at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.plugins.rates import options
from jaxlik.plugins.rates.contrasts import Contrast, comparison_of
from jaxlik.plugins.rates.counts import CountTables, checked_counts
from jaxlik.plugins.rates.flags import announce, describe, raised
from jaxlik.plugins.rates.inversion import Inversion
from jaxlik.plugins.rates.moments import crude
from jaxlik.plugins.rates.mover import mover
from jaxlik.plugins.rates.normal import NormalFit, wald
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.results import RateInterval, RateSolution
from jaxlik.plugins.rates.rstar import solve_rstar
from jaxlik.plugins.rates.score import ScoreMethod
from jaxlik.toolkit.columns import check_same_rows, common_shape
from jaxlik.toolkit.pooling import pvalue

_CHUNK = 8192  # tables solved together; this bounds the memory


def interval(
    x1: ArrayLike,
    n1: ArrayLike,
    x2: ArrayLike | None = None,
    n2: ArrayLike | None = None,
    *,
    contrast: str | Contrast = "rd",
    family: str = "binomial",
    method: str = "scas",
    level: float = 0.95,
    cc: float = 0.0,
    or_bias: bool = False,
    null: ArrayLike | None = None,
    alternative: str = "two-sided",
    prior: Any = None,
    labels: Sequence[Any] | None = None,
) -> RateInterval:
    """Estimate, confidence interval and test for a contrast of two rates, or for one rate.

    Args:
        x1, n1, x2, n2: Events and trials, or exposure, in each arm. Arrays broadcast.
        contrast: "rd" (arm 1 less arm 2), "rr", "or", "rate" (one arm), or a `Contrast`.
        family: "binomial" or "poisson".
        method: "scas", "mn", "mover-j", "mover-b", "an" or "rstar".
        level: The confidence level. The interval is two-sided whatever the `alternative`.
        cc: The continuity correction of scas and mn; 0.5 is the conventional one.
        or_bias: Laud's later bias correction to the odds ratio, for scas and mn.
        null: The value to test, or an array of them. The default is no effect; a single rate
            has no default. MOVER has no test.
        alternative: "two-sided", "less" or "greater".
        prior: For mover-b, `(a, b)` or one such pair for each arm: Beta(a, b) for binomial
            rates, and for Poisson rates a gamma prior worth `a` events in exposure `b`. The
            default is Jeffreys' prior.
        labels: A name for each table, for the print-out and the warnings.
    """
    comparison = comparison_of(contrast, family)
    analysis = options.checked_analysis(
        comparison, method, options.SINGLE_METHODS, level, cc, or_bias, alternative, prior
    )
    check_same_rows(x1=x1, n1=n1, x2=x2, n2=n2, null=null, labels=labels)
    counts = checked_counts(comparison, x1, n1, x2, n2)
    nulls = options.checked_null(analysis, null)
    if nulls is not None:
        shape = common_shape({"the counts": counts.x[0], "null": nulls})
        nulls = np.broadcast_to(nulls, shape)
        positions = np.arange(counts.size).reshape(counts.shape)
        counts = counts.reshape(counts.size).take(np.broadcast_to(positions, shape))
    names = options.checked_labels(labels, counts.size)

    found = solve_tables(analysis, counts, nulls)
    flags = raised(found.flags)
    return RateInterval(
        estimate=_plain(found.estimate),
        lower=_plain(found.lower),
        upper=_plain(found.upper),
        statistic=_plain(found.statistic),
        pvalue=_plain(pvalue(found.statistic, alternative)),
        crude=_plain(found.crude),
        null=None if nulls is None else _plain(nulls),
        flags=flags,
        notes=announce(describe(flags, names), method),
        labels=names,
        _analysis=analysis,
        _counts=counts,
    )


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
    estimate, blank = inversion.estimate(), np.isnan(inversion.crude)
    lower, upper = inversion.limits(level)
    z = np.full_like(lower, np.nan) if nulls is None else inversion.statistic(nulls)
    inside = np.full(len(z), False) if nulls is None else (lower < nulls) & (nulls < upper)
    flags = {
        "no_information": blank,
        "not_monotone": inside & (np.abs(z) > inversion.critical_value(level) + 1e-3),
        "undefined_test": np.isnan(z) & (nulls is not None),
        "undefined_limit": np.isnan(lower) | np.isnan(upper) | (np.isnan(estimate) & ~blank),
    }
    return RateSolution(estimate, lower, upper, z, inversion.crude, flags)


def solve_normal(fit: NormalFit, level: float, nulls: np.ndarray | None) -> RateSolution:
    """A normal approximation's solution."""
    lower, upper = (fit.limit(side, level) for side in (-1, 1))
    low, high = fit.comparison.contrast.range
    z = np.full_like(lower, np.nan) if nulls is None else fit.statistic(nulls)
    blank = np.isnan(fit.estimate)
    flags = {
        "no_information": blank,
        "zero_cell": fit.is_unbounded & ~blank,
        "zero_width": (fit.se == 0) & ~fit.is_unbounded,
        "outside_range": (lower < low) | (upper > high),
    }
    return RateSolution(fit.estimate, lower, upper, z, fit.estimate, flags)


def _solve(analysis: AnalysisPlan, counts: CountTables, nulls: np.ndarray | None) -> RateSolution:
    comparison, level = analysis.comparison, analysis.level
    if analysis.method == "an":
        return solve_normal(wald(comparison, counts), level, nulls)
    if analysis.method == "rstar":
        return solve_rstar(comparison, counts, level, nulls)
    if analysis.prior is not None:
        estimate, lower, upper = mover(comparison, counts, level, analysis.prior)
        flags = {"undefined_limit": np.isnan(estimate) | np.isnan(lower) | np.isnan(upper)}
        observed = crude(comparison, counts).estimate
        return RateSolution(estimate, lower, upper, np.full_like(lower, np.nan), observed, flags)
    method = ScoreMethod(comparison, analysis.method, cc=analysis.cc, or_bias=analysis.or_bias)
    return solve_score(Inversion(method, counts.reshape(*counts.shape, 1)), level, nulls)


def _plain(values: np.ndarray) -> Any:
    return float(values) if np.ndim(values) == 0 else values
