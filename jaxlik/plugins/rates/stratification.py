"""The analysis of one set of strata: fixed and random effects, and heterogeneity."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlik import InputError
from jaxlik.plugins.rates import options
from jaxlik.plugins.rates.contrasts import Contrast, comparison_of
from jaxlik.plugins.rates.counts import CountTables, checked_counts
from jaxlik.plugins.rates.flags import announce, describe, listed, raised
from jaxlik.plugins.rates.inversion import Inversion
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.plugins.rates.single import solve_normal, solve_score, solve_tables
from jaxlik.plugins.rates.strata import StratifiedMethod, informative, needs_half_for_wald
from jaxlik.plugins.rates.stratified_result import Strata, StratifiedInterval
from jaxlik.toolkit import check_choice
from jaxlik.toolkit.columns import check_same_rows
from jaxlik.toolkit.pooling import i_squared, pool, pvalue


class _PooledStrata(NamedTuple):
    solution: RateSolution
    shares: np.ndarray
    cochran_q: float
    tau2: float
    prediction: tuple[float, float] | None = None


def stratified(
    x1: ArrayLike,
    n1: ArrayLike,
    x2: ArrayLike | None = None,
    n2: ArrayLike | None = None,
    *,
    contrast: str | Contrast = "rd",
    family: str = "binomial",
    method: str = "scas",
    weights: str | ArrayLike | None = None,
    level: float = 0.95,
    cc: float = 0.0,
    or_bias: bool = False,
    null: float | None = None,
    alternative: str = "two-sided",
    add_half: str | None = None,
    labels: Sequence[Any] | None = None,
) -> StratifiedInterval:
    """One estimate, interval and test across strata or studies, with their heterogeneity.

    Args:
        x1, n1, x2, n2: Events and trials, or exposure, with one element for each stratum.
        method: Fixed effects "scas", "mn" or "an"; random effects "tdas", "dl" or "hksj".
        weights: For scas and mn "mh" (the default), "ivs", "inv" (the default for the odds
            ratio), "mn", or a number for each stratum. For an, "iv" (the default) or "mh".
            tdas has "ivs" alone; dl and hksj have "iv".
        add_half: Under "iv" weights, which strata get 0.5 added to each cell: those that need
            it, "zeros" (the default), or "all".
        labels: A name for each stratum.

    The other options are those of `interval`.
    """
    comparison = comparison_of(contrast, family)
    analysis = options.checked_analysis(
        comparison, method, options.STRATIFIED_METHODS, level, cc, or_bias, alternative
    )
    check_same_rows(x1=x1, n1=n1, x2=x2, n2=n2, weights=weights, labels=labels)
    counts = checked_counts(comparison, x1, n1, x2, n2)
    total = counts.size
    if len(counts.shape) > 1 or total == 0:
        raise InputError(f"the counts must list one or more strata; got the shape {counts.shape}")
    counts = counts.reshape(total)
    nulls = options.checked_null(analysis, null)
    if nulls is not None and nulls.ndim:
        raise InputError(f"null must be one number; got {null!r}")
    names = options.checked_labels(labels, total) or tuple(str(i + 1) for i in range(total))
    chosen = options.checked_weights(analysis, weights, total)

    weighted = np.full(total, True) if isinstance(chosen, str) else chosen > 0
    kept = np.flatnonzero(weighted & informative(comparison, counts))
    k = len(kept)
    if method in ("tdas", "hksj") and k < 2:
        raise InputError(
            f"method {method!r} needs two or more strata that inform on the contrast;"
            f" got {k} of {total}"
        )
    pooling = StratifiedMethod(
        analysis, chosen if isinstance(chosen, str) else chosen[kept], _to_all(add_half, chosen)
    )
    # With nothing to pool, any one of the blank tables gives the answer.
    used = counts.take(kept if k else np.flatnonzero(weighted)[:1]).reshape(1, max(k, 1))
    if not k:
        pooling = replace(pooling, half_to_all=False)
    with np.errstate(all="ignore"):
        solve = _pool_scores if pooling.is_score else _pool_normal
        pooled = solve(pooling, used, None if nulls is None else nulls.reshape(1))

    shares, status = np.zeros(total), np.full(total, "dropped", object)
    shares[kept] = pooled.shares[:k]
    status[kept] = np.where(pooling.adjusted(used)[0, :k], "adjusted", "kept")
    each = _each_stratum(analysis, counts)
    strata = Strata(names, each.crude, each.estimate, each.lower, each.upper, shares, tuple(status))

    found = pooled.solution
    flags = raised({name: mask[0] for name, mask in found.flags.items()})
    sentences = _sparse_strata(pooling, strata, weighted, used) | describe(flags)
    cochran_q, tau2 = (pooled.cochran_q, pooled.tau2) if k > 1 else (0.0, 0.0)
    df = k - 1.0 if method in ("tdas", "hksj") else np.inf
    return StratifiedInterval(
        estimate=float(found.estimate[0]),
        lower=float(found.lower[0]),
        upper=float(found.upper[0]),
        statistic=float(found.statistic[0]),
        pvalue=float(pvalue(found.statistic[0], alternative, df)),
        df=df,
        null=None if nulls is None else float(nulls),
        prediction=pooled.prediction,
        k=k,
        Q=cochran_q,
        Q_pvalue=_chi_squared_tail(cochran_q, k - 1),
        I2=float(i_squared(cochran_q, max(k - 1, 0))),
        tau2=tau2,
        weights=pooling.weights_name,
        strata=strata,
        flags=tuple(flags),
        notes=announce(sentences, method),
        _analysis=analysis,
        _counts=counts,
    )


def _to_all(add_half: str | None, weights: str | np.ndarray) -> bool:
    if add_half is None:
        return False
    check_choice("add_half", add_half, ("zeros", "all"))
    if not (isinstance(weights, str) and weights == "iv"):
        raise InputError("add_half is for the methods with 'iv' weights: 'an', 'dl' and 'hksj'")
    return add_half == "all"


def _pool_normal(
    pooling: StratifiedMethod, counts: CountTables, nulls: np.ndarray | None
) -> _PooledStrata:
    fit, shares = pooling.normal_fit(counts)
    cochran_q, tau2 = pooling.wald_heterogeneity(counts, fit)
    solution = solve_normal(fit, pooling.analysis.level, nulls)
    return _PooledStrata(solution, shares[0], float(cochran_q[0]), float(tau2[0]))


def _pool_scores(
    pooling: StratifiedMethod, counts: CountTables, nulls: np.ndarray | None
) -> _PooledStrata:
    inversion, level = pooling.inversion(counts), pooling.analysis.level
    method, counts = inversion.method, inversion.counts
    found = solve_score(inversion, level, nulls)
    own = fixed = method.by_stratum(inversion.inside(found.estimate), counts)

    prediction = None
    if method.name == "tdas":
        scas = Inversion(replace(method, name="scas"), counts)
        fixed = scas.method.by_stratum(scas.inside(scas.estimate()), counts)
        if inversion.strata > 2:
            wider = Inversion(replace(method, predicts=True), counts)
            low, high = wider.limits(level)[:, 0].tolist()
            prediction = low, high
        lower, upper = (inversion.line.position(limit) for limit in (found.lower, found.upper))
        flat = (lower == upper) | (upper - lower < 1e-8 * inversion.marks.se)
        found = found._replace(
            statistic=np.where(flat, np.nan, found.statistic),
            flags=found.flags | {"zero_width": flat},
        )

    cochran_q = np.where(fixed.score == 0, 0.0, fixed.score**2 / fixed.variance).sum()
    tau2 = pool(own.score, np.where(own.variance > 0, own.variance, np.inf)).tau2[0]
    shares = np.broadcast_to(own.share, own.score.shape)[0]
    return _PooledStrata(found, shares, float(cochran_q), float(tau2), prediction)


def _each_stratum(analysis: AnalysisPlan, counts: CountTables) -> RateSolution:
    method = {"tdas": "scas", "dl": "an", "hksj": "an"}.get(analysis.method, analysis.method)
    return solve_tables(replace(analysis, method=method), counts)


def _sparse_strata(
    pooling: StratifiedMethod, strata: Strata, weighted: np.ndarray, used: CountTables
) -> dict[str, str]:
    """A sentence for each way in which strata were dropped or changed."""
    status = np.array(strata.status)
    dropped, for_q = status == "dropped", np.full(len(status), False)
    if not pooling.is_score and pooling.weights_name == "mh" and used.shape[-1] > 1:
        for_q[~dropped] = needs_half_for_wald(pooling.analysis.comparison, used)[0]
    reasons = {
        "dropped": ("Dropped, as they say nothing on this contrast", dropped & weighted),
        "zero_weight": ("Dropped, as their weight is zero", ~weighted),
        "adjusted": ("Adjusted, by adding 0.5 to each cell", status == "adjusted"),
        "adjusted_q": ("Adjusted for Q, I² and τ² alone, by adding 0.5 to each cell", for_q),
    }
    labels = np.array(strata.labels)
    return {
        code: f"{reason}: {mask.sum()} of {len(mask)} strata ({listed(labels[mask])})."
        for code, (reason, mask) in reasons.items()
        if mask.any()
    }


def _chi_squared_tail(statistic: float, df: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, statistic)) if df > 0 else np.nan
