"""Whether the strata are too small for a method, and what holds in its place.

The score of the odds ratio estimates one risk for each stratum, and is biased as the unconditional
likelihood is: in matched pairs it gives the square of the odds ratio. Weights and variances that
are estimated from a stratum's own few counts bias any contrast. Neither fault shrinks as strata are
added, while the interval does. benchmarks/rates_small_strata.py has the evidence for the rules.
"""

from dataclasses import replace

import numpy as np

from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.methods.normal import working_scale
from jaxlik.plugins.rates.score.statistic import ScoreMethod
from jaxlik.plugins.rates.strata import conditional
from jaxlik.plugins.rates.strata.method import StratifiedMethod
from jaxlik.toolkit import critical_value

# In standard errors. Below this the published interval errs little more than the conditional one.
LARGEST_SCORE_BIAS = 0.3
# In standard errors too. This measure is noisier, as it compares two estimators.
LARGEST_SHORTFALL = 0.5
# A stratum is small if, with no effect, one of its cells expects fewer than this.
_SMALL_CELL = 10


def replacement(method: StratifiedMethod) -> StratifiedMethod:
    """The fixed-effect method that holds in small strata for the contrast of `method`."""
    plan = method.analysis
    if plan.comparison.kind != "or":
        return method.default_scas()
    exact = replace(plan, method="conditional", cc=min(plan.cc, 0.5), or_bias=False)
    return StratifiedMethod(replace(exact, variance_factor=True), "ivs")


def is_biased(method: StratifiedMethod, counts: CountTables) -> np.ndarray:
    """For each data set, whether its strata are too small. They must all be informative."""
    kind, (data_sets, strata) = method.analysis.comparison.kind, counts.shape
    each = [counts.take(index) for index in range(data_sets)]
    has_replacement = kind != "custom" and (kind != "or" or all(map(conditional.is_feasible, each)))
    if strata < 2 or method.analysis.method == "conditional" or not has_replacement:
        return np.full(data_sets, False)
    if kind == "or" and method.is_score:
        return np.array([score_bias(method, one) > LARGEST_SCORE_BIAS for one in each])
    at_risk = _leans_on_own_counts(method) & _most_weight_is_in_small_strata(method, counts)
    return at_risk & (shortfall(method, counts) > LARGEST_SHORTFALL) if at_risk.any() else at_risk


def score_bias(method: StratifiedMethod, counts: CountTables) -> float:
    """The mean of the odds ratio's standardised score, given the margins of one data set.

    It should be 0 at the true odds ratio. This is its larger size at the two conditional limits.
    Given the margins the score is linear in x₁, so its mean is the score of the expected tables.
    """
    likelihood = conditional.ConditionalLikelihood(counts)
    limits = np.array(likelihood.limits(0.95))
    limits = limits[np.isfinite(limits)]
    residuals = np.array([likelihood.residual_moments(limit)[0] for limit in limits])
    events = np.stack([counts.x[0] - residuals, counts.x[1] + residuals])
    expected = CountTables(events, np.broadcast_to(counts.n[:, None], events.shape))
    score = ScoreMethod.of(replace(method.analysis, method="mn", cc=0.0), method.weights)
    return float(np.abs(score.statistic(np.exp(limits), expected)).max())


def shortfall(method: StratifiedMethod, counts: CountTables) -> np.ndarray:
    """How far a fixed-effect limit lies inside that of the replacement, in standard errors."""
    plan = replace(method.analysis, level=0.95, cc=0.0)
    method = replace(method, analysis=plan)
    fixed = method.fixed_effect() if plan.is_random else method
    own, sound = (each.solve(counts, None) for each in (fixed, replacement(method)))
    (own_lower, own_upper), (lower, upper) = (
        working_scale(plan.comparison, np.array([each.lower, each.upper])) for each in (own, sound)
    )
    # An interval that is open at one end has no width to measure by.
    width = np.where(np.isfinite(upper - lower), upper - lower, own_upper - own_lower)
    inside = np.fmax(own_lower - lower, upper - own_upper)
    return inside / (width / (2 * critical_value(0.95)))


def describe(method: StratifiedMethod, is_replaced: bool) -> str:
    """The warning on a result of `method` that is biased."""
    plan = method.analysis
    is_odds_ratio = plan.comparison.kind == "or"
    if is_odds_ratio and method.is_score:
        cause = "it estimates a risk for each stratum, which biases the odds ratio away from 1"
    else:
        cause = "it takes each stratum's weight or variance from that stratum's few counts"
    fault = f"The strata are too small for {plan.method_title}: {cause}."
    sound = "method 'conditional'" if is_odds_ratio else "method 'scas' with weights 'mh'"
    random = "method 'tdas' with weights 'mh'" + " and or_bias=True (--or-bias)" * is_odds_ratio
    if not is_replaced:
        return (
            f"{fault} The strata also differ, so no fixed-effect result is offered in its place."
            f" Of the random-effects methods, {random} suffers least."
        )
    advice = f"{fault} Report the first row, by {sound}, which holds in small strata."
    return advice + " It takes the contrast to be the same in all of them." * plan.is_random


def _leans_on_own_counts(method: StratifiedMethod) -> bool:
    """Whether its weights, or Greenland and Robins's variance, need each stratum to be large."""
    plan = method.analysis
    if plan.comparison.arms == 1 and method.is_score:
        return False  # the weights are in proportion to n
    if (plan.method, method.weights_name) == ("an", "mh"):
        return not plan.comparison.is_ratio
    if method.weights_name == "mn":
        return plan.comparison.kind == "rd" and not plan.comparison.family.has_trials
    return method.weights_name in ("iv", "ivs", "inv")


def _most_weight_is_in_small_strata(method: StratifiedMethod, counts: CountTables) -> np.ndarray:
    expected = CountTables(counts.n * counts.x.sum(0) / counts.units, counts.n)
    is_small = expected.smallest_cell(method.analysis.comparison.family) < _SMALL_CELL
    return (counts.size_shares() * is_small).sum(-1) > 0.5
