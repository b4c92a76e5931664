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
from jaxlik.plugins.rates.methods.solving import solve_tables
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.plugins.rates.score.inversion import Inversion
from jaxlik.plugins.rates.strata import artefacts, small_strata
from jaxlik.plugins.rates.strata.conditional import ConditionalLikelihood
from jaxlik.plugins.rates.strata.method import StratifiedMethod, informative, needs_half_for_wald
from jaxlik.plugins.rates.strata.result import Strata, StratifiedInterval
from jaxlik.toolkit import check_choice, issue
from jaxlik.toolkit.columns import check_same_rows
from jaxlik.toolkit.labels import repeated_labels
from jaxlik.toolkit.pooling import i_squared, pool, pvalue

# Below this p-value of Q, a fixed-effect result does not stand in for a random-effects one.
_STRATA_DIFFER = 0.05
_SUBSTITUTES = {"scas": "SCAS, fixed effect", "conditional": "Conditional likelihood"}


class _Spread(NamedTuple):
    """How the strata share the weight, and how they differ."""

    shares: np.ndarray
    cochran_q: float
    tau2: float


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
    tang: bool = False,
    variance_factor: bool = True,
) -> StratifiedInterval:
    """One estimate, interval and test across strata or studies, with their heterogeneity.

    Args:
        x1: The events in arm 1, with one element for each stratum.
        n1: The trials, or the exposure, in arm 1. A stratum with an empty arm is dropped.
        x2: The events in arm 2; left out for one rate.
        n2: The trials, or the exposure, in arm 2.
        contrast: As in `interval`.
        family: "binomial" or "poisson".
        method: Fixed effects "scas", "mn", "an", "sato", "newcombe" or, for the odds ratio,
            "conditional"; random effects "tdas", "dl" or "hksj".
        weights: For scas and mn "mh" (the default), "ivs", "inv" (the default for the odds
            ratio), "mn", or a number for each stratum. For tdas "ivs" (the default) or "mh", and
            for an "iv" (the default) or "mh". dl and hksj have "iv"; sato and newcombe "mh".
        level: The confidence level.
        cc: The continuity correction of the score methods and newcombe; 0.5 is conventional.
            It turns the mid-p limits of "conditional" into the exact ones.
        or_bias: Laud's later bias correction to the odds ratio.
        null: The value to test. The default is no effect.
        alternative: "two-sided", "less" or "greater".
        add_half: Under "iv" weights, which strata get 0.5 added to each cell: those that need
            it, "zeros" (the default), or "all".
        labels: A name for each stratum.
        tang: Use Tang's score for the ratio "rr", with "ivs" (then the default) or "inv" weights.
        variance_factor: Whether the score methods multiply each variance by N/(N − 1).

    Example:
        >>> from jaxlik.plugins import rates
        >>> result = rates.stratified([3, 7, 12], [41, 60, 90], [1, 3, 5], [19, 58, 45])
        >>> result.k, round(result.estimate, 2)
        (3, 0.04)
    """
    comparison = comparison_of(contrast, family)
    plan = AnalysisPlan(
        comparison, method, level, cc, or_bias, alternative, None, variance_factor, tang
    )
    analysis = options.checked_analysis(plan, options.STRATIFIED_METHODS)
    check_same_rows(x1=x1, n1=n1, x2=x2, n2=n2, weights=weights, labels=labels)
    counts = checked_counts(comparison, x1, n1, x2, n2, allow_empty=True)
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
    filled = counts.n.min(0) > 0
    if not (weighted & filled).any():
        raise InputError("every stratum has an empty arm or no weight, so nothing can be pooled")
    kept = np.flatnonzero(weighted & filled & informative(comparison, counts))
    k, df = len(kept), analysis.degrees_of_freedom(len(kept))
    if df < 1:
        raise InputError(
            f"method {method!r} needs two or more strata that inform on the contrast;"
            f" got {k} of {total}"
        )
    own_weights = chosen if isinstance(chosen, str) else chosen[kept]
    pooling = StratifiedMethod(analysis, own_weights, _to_all(add_half, chosen) and k > 0)
    # With nothing to pool, any one of the uninformative tables gives the answer.
    used = counts.take(kept if k else np.flatnonzero(weighted & filled)[:1]).reshape(1, max(k, 1))
    nulls = None if nulls is None else nulls.reshape(1)
    with np.errstate(all="ignore"):
        formula = pooling.solve(used, nulls)
        spread = _spread(pooling, used, formula.estimate)
        found = artefacts.reviewed(pooling, used, nulls, formula)
        flags = raised({name: mask[0] for name, mask in found.flags.items()})
        mark = artefacts.mark_of(flags)
        prediction = None if mark in artefacts.UNUSABLE else _prediction(pooling, used)
        fixed = _row(pooling.default_scas().solve(used, nulls), alternative) if mark else None
        is_biased = _is_biased(pooling, used, mark)
        is_replaced = is_biased and (bool(mark) or not _needs_random(pooling, used))
        row = _row(found, alternative, df)
        recommended, answer = ("scas", fixed) if fixed else (method, row)
        if is_replaced:
            sound = small_strata.replacement(pooling)
            recommended, answer = sound.analysis.method, _row(sound.solve(used, nulls), alternative)

    shares, status = np.zeros(total), np.full(total, "dropped", object)
    shares[kept] = spread.shares[:k]
    status[kept] = np.where(pooling.adjusted(used)[0, :k], "adjusted", "kept")
    observed, estimates, lower, upper = _each_stratum(analysis, counts, filled)
    strata = Strata(names, observed, estimates, lower, upper, shares, tuple(status))
    limits = None if mark in artefacts.UNUSABLE else (row["lower"], row["upper"])
    unbounded = artefacts.unbounded_limits(analysis, limits, prediction)
    on_bias = {"small_strata": small_strata.describe(pooling, is_replaced)} if is_biased else {}
    on_sparse = _sparse_strata(pooling, strata, weighted, filled, used)
    sentences = on_bias | on_sparse | describe(flags) | unbounded
    cochran_q, tau2 = (spread.cochran_q, spread.tau2) if k > 1 else (0.0, 0.0)
    on_labels = repeated_labels([names[index] for index in kept])
    issue(on_labels)
    return StratifiedInterval(
        **row,
        df=df,
        null=None if nulls is None else float(nulls[0]),
        prediction=prediction,
        k=k,
        Q=cochran_q,
        Q_pvalue=_chi_squared_tail(cochran_q, k - 1),
        I2=float(i_squared(cochran_q, max(k - 1, 0))),
        tau2=tau2,
        weights=pooling.weights_name,
        strata=strata,
        mark=artefacts.mark_of([*flags, *on_bias]),
        fixed_effect=fixed,
        recommended=recommended,
        answer=answer,
        flags=(*flags, *unbounded, *on_bias),
        notes=(*on_labels, *announce(sentences, method)),
        _substitute=_SUBSTITUTES[recommended] if fixed or is_replaced else "",
        _analysis=analysis,
        _counts=counts,
    )


def _row(found: RateSolution, alternative: str, df: float = np.inf) -> dict[str, Any]:
    names = "estimate", "lower", "upper", "statistic"
    row = {name: float(getattr(found, name)[0]) for name in names}
    return row | {"pvalue": float(pvalue(row["statistic"], alternative, df))}


def _is_biased(pooling: StratifiedMethod, counts: CountTables, mark: str) -> bool:
    """Whether small strata bias the result, or the SCAS one that stands beside a marked result."""
    if mark != "withheld" and small_strata.is_biased(pooling, counts)[0]:
        return True
    return bool(mark and small_strata.is_biased(pooling.default_scas(), counts)[0])


def _needs_random(pooling: StratifiedMethod, counts: CountTables) -> bool:
    """Whether random effects were asked for, and the strata do differ."""
    if not pooling.analysis.is_random:
        return False
    sound = small_strata.replacement(pooling)
    cochran_q = _spread(sound, counts, sound.solve(counts, None).estimate).cochran_q
    return _chi_squared_tail(cochran_q, counts.shape[-1] - 1) < _STRATA_DIFFER


def _to_all(add_half: str | None, weights: str | np.ndarray) -> bool:
    if add_half is None:
        return False
    check_choice("add_half", add_half, ("zeros", "all"))
    if not (isinstance(weights, str) and weights == "iv"):
        raise InputError("add_half is for the methods with 'iv' weights: 'an', 'dl' and 'hksj'")
    return add_half == "all"


def _spread(pooling: StratifiedMethod, counts: CountTables, estimate: np.ndarray) -> _Spread:
    if pooling.analysis.method == "conditional":
        return _conditional_spread(counts, float(estimate[0]))
    if not pooling.is_score:
        fit, shares = pooling.normal_fit(counts)
        cochran_q, tau2 = pooling.wald_heterogeneity(counts, fit)
        return _Spread(shares[0], float(cochran_q[0]), float(tau2[0]))
    inversion = pooling.inversion(counts)
    own = fixed = inversion.method.by_stratum(inversion.inside(estimate), inversion.counts)
    if pooling.analysis.is_random:
        scas = pooling.fixed_effect().inversion(counts)
        fixed = scas.method.by_stratum(scas.inside(scas.estimate()), scas.counts)
    cochran_q = np.where(fixed.score == 0, 0.0, fixed.score**2 / fixed.variance).sum()
    shares = np.broadcast_to(own.share, own.score.shape)[0]
    return _Spread(shares, float(cochran_q), float(own.tau2()[0]))


def _conditional_spread(counts: CountTables, estimate: float) -> _Spread:
    if not 0 < estimate < np.inf:  # every stratum is at the same end, so they agree
        return _Spread(counts.size_shares()[0], 0.0, 0.0)
    residual, variance = ConditionalLikelihood(counts.take(0)).residual_moments(np.log(estimate))
    scores = pool(residual / variance, 1 / variance)
    return _Spread(variance / variance.sum(), float(scores.Q), float(scores.tau2))


def _prediction(pooling: StratifiedMethod, counts: CountTables) -> tuple[float, float] | None:
    if pooling.analysis.method != "tdas" or counts.shape[-1] < 3:
        return None
    inversion = pooling.inversion(counts)
    wider = Inversion(replace(inversion.method, predicts=True), inversion.counts)
    low, high = wider.limits(pooling.analysis.level)[:, 0].tolist()
    return low, high


def _each_stratum(analysis: AnalysisPlan, counts: CountTables, filled: np.ndarray) -> np.ndarray:
    """Rows of crude estimates, estimates, and lower and upper limits; NaN at an empty arm."""
    counterparts = {"tdas": "scas", "conditional": "scas", "dl": "an", "hksj": "an", "sato": "an"}
    plan = replace(analysis, method=counterparts.get(analysis.method, analysis.method), tang=False)
    each = solve_tables(plan, counts.take(np.flatnonzero(filled)))
    rows = np.full((4, counts.size), np.nan)
    rows[:, filled] = each.crude, each.estimate, each.lower, each.upper
    return rows


def _sparse_strata(
    pooling: StratifiedMethod,
    strata: Strata,
    weighted: np.ndarray,
    filled: np.ndarray,
    used: CountTables,
) -> dict[str, str]:
    """A sentence for each way in which strata were dropped or changed."""
    status = np.array(strata.status)
    dropped, for_q = status == "dropped", np.full(len(status), False)
    if not pooling.is_score and pooling.weights_name == "mh" and used.shape[-1] > 1:
        for_q[~dropped] = needs_half_for_wald(pooling.analysis.comparison, used)[0]
    reasons = {
        "dropped": ("Dropped, as they say nothing on this contrast", dropped & weighted & filled),
        "empty_arm": ("Dropped, as they have an empty arm", ~filled),
        "zero_weight": ("Dropped, as their weight is zero", ~weighted & filled),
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
