"""Intervals and tests for single tables, any number at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.plugins.rates import options
from jaxlik.plugins.rates.contrasts import Contrast, comparison_of
from jaxlik.plugins.rates.counts import CountTables, checked_counts
from jaxlik.plugins.rates.flags import announce, describe, raised
from jaxlik.plugins.rates.methods.solving import solve_tables
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.pairs import CELLS, PairedTables, paired_comparison
from jaxlik.plugins.rates.results import RateInterval
from jaxlik.toolkit import check_choice
from jaxlik.toolkit.columns import check_events, check_same_rows, common_shape, finite_array, refuse
from jaxlik.toolkit.pooling import pvalue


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
    variance_factor: bool = True,
) -> RateInterval:
    """Estimate, confidence interval and test for a contrast of two rates, or for one rate.

    Args:
        x1: The events in arm 1. The four counts may be arrays, which broadcast.
        n1: The trials, or the exposure, in arm 1.
        x2: The events in arm 2; left out for one rate.
        n2: The trials, or the exposure, in arm 2.
        contrast: "rd" (arm 1 less arm 2), "rr", "or", "rate" (one arm), or a `Contrast`.
        family: "binomial" or "poisson".
        method: "scas", "mn", "mover-j", "mover-b", "newcombe", "an", or the engine's
            "rstar_guarded" or "rstar".
        level: The confidence level. The interval is two-sided whatever the `alternative`.
        cc: The continuity correction of scas, mn and newcombe; 0.5 is the conventional one.
        or_bias: Laud's later bias correction to the odds ratio, for scas and mn.
        null: The value to test, or an array of them. The default is no effect; a single rate
            has no default. MOVER and newcombe have no test.
        alternative: "two-sided", "less" or "greater".
        prior: For mover-b, `(a, b)` or one such pair for each arm: Beta(a, b) for binomial
            rates, and for Poisson rates a gamma prior worth `a` events in exposure `b`. The
            default is Jeffreys' prior.
        labels: A name for each table, for the print-out and the warnings.
        variance_factor: Whether scas and mn multiply the variance by N/(N − 1), as published.
            Without it, mn is the interval of Mee, of Koopman or of Cornfield.

    Example:
        >>> from jaxlik.plugins import rates
        >>> result = rates.interval(5, 56, 0, 29, contrast="rr")
        >>> round(result.lower, 3), result.upper
        (0.77, inf)
    """
    comparison = comparison_of(contrast, family)
    analysis = options.checked_analysis(
        AnalysisPlan(comparison, method, level, cc, or_bias, alternative, prior, variance_factor),
        options.SINGLE_METHODS,
    )
    check_same_rows(x1=x1, n1=n1, x2=x2, n2=n2, null=null, labels=labels)
    return _analyse(analysis, checked_counts(comparison, x1, n1, x2, n2), null, labels)


def paired(
    both: ArrayLike,
    first: ArrayLike,
    second: ArrayLike,
    neither: ArrayLike,
    *,
    contrast: str = "rd",
    method: str = "scas",
    level: float = 0.95,
    cc: float = 0.0,
    null: ArrayLike | None = None,
    alternative: str = "two-sided",
    labels: Sequence[Any] | None = None,
    variance_factor: bool = True,
) -> RateInterval:
    """Estimate, confidence interval and test for two proportions measured on the same pairs.

    Args:
        both: The pairs with an event on both occasions. The four counts may be arrays.
        first: The pairs with an event on the first occasion only.
        second: The pairs with an event on the second occasion only.
        neither: The pairs with no event.
        contrast: "rd" (the first proportion less the second), "rr" (their ratio), or "or" (the
            conditional odds ratio, first / second).
        method: "scas", or "mn" for the score interval with no skewness correction.
        level: The confidence level.
        cc: The continuity correction; 0.5 is McNemar's.
        null: The value to test, or an array of them. The default is no effect.
        alternative: "two-sided", "less" or "greater".
        labels: A name for each table.
        variance_factor: Whether the variance is multiplied by N/(N − 1). Without it, mn is
            Tango's interval for the difference, and its test of no effect is McNemar's.

    Example:
        >>> from jaxlik.plugins import rates
        >>> result = rates.paired(1, 1, 7, 12)
        >>> round(result.lower, 3), round(result.upper, 3)
        (-0.528, -0.018)
    """
    check_choice("a paired method", method, options.PAIRED_METHODS)
    plan = AnalysisPlan(
        paired_comparison(contrast),
        method,
        level,
        cc,
        alternative=alternative,
        variance_factor=variance_factor,
    )
    analysis = options.checked_analysis(plan, options.PAIRED_METHODS)
    given = dict(zip(CELLS, (both, first, second, neither), strict=True))
    check_same_rows(**given, null=null, labels=labels)
    cells = {name: finite_array(name, values) for name, values in given.items()}
    for name, values in cells.items():
        check_events(name, values, None, whole=True)
    shape = common_shape(cells)
    counts = PairedTables.from_cells(np.stack([np.broadcast_to(c, shape) for c in cells.values()]))
    refuse(counts.units == 0, None, "the number of pairs", counts.units, "the table is empty")
    return _analyse(analysis, counts, null, labels)


def _analyse(analysis: AnalysisPlan, counts: CountTables, null: Any, labels: Any) -> RateInterval:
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
        pvalue=_plain(pvalue(found.statistic, analysis.alternative)),
        crude=_plain(found.crude),
        null=None if nulls is None else _plain(nulls),
        flags=flags,
        notes=announce(describe(flags, names), analysis.method),
        labels=names,
        _analysis=analysis,
        _counts=counts,
    )


def _plain(values: np.ndarray) -> Any:
    return float(values) if np.ndim(values) == 0 else values
