"""The score statistics as functions of θ: MN, SCAS and TDAS, on one table or on strata."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.moments import ScoreMoments, moments
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.toolkit.pooling import pool


class StratumScores(NamedTuple):
    """Each stratum's score at θ, its variance, and its share of the weight."""

    score: np.ndarray
    variance: np.ndarray
    share: np.ndarray
    moments: ScoreMoments

    def tau2(self) -> np.ndarray:
        """The moment estimate of the scores' variance between strata."""
        return pool(self.score, np.where(self.variance > 0, self.variance, np.inf)).tau2


@dataclass(frozen=True, eq=False)
class ScoreMethod:
    """A score method with its options. Strata lie along the last axis of the counts."""

    comparison: RateComparison
    name: str  # scas, mn or tdas
    weights: str | np.ndarray = "mh"
    cc: float = 0.0
    or_bias: bool = False
    variance_factor: bool = True
    tang: bool = False
    predicts: bool = False  # TDAS for the contrast in a new stratum

    @classmethod
    def of(cls, plan: AnalysisPlan, weights: str | np.ndarray = "mh") -> "ScoreMethod":
        """The statistic that a plan names."""
        switches = plan.or_bias, plan.variance_factor, plan.tang
        return cls(plan.comparison, plan.method, weights, plan.cc, *switches)

    @property
    def stops_at_first_crossing(self) -> bool:
        """Whether the limits are the crossings nearest the estimate, and not the outermost.

        With fixed weights t falls back far from the estimate, and would accept a ratio of 0 on
        data that plainly exclude it. ratesci, which defines this variant, stops there too.
        """
        return self.name == "tdas" and self.weights == "mh"

    def degrees_of_freedom(self, strata: int) -> float:
        """Of the statistic's t distribution; infinite where it is normal."""
        return strata - 1.0 - self.predicts if self.name == "tdas" else np.inf

    def statistic(
        self, theta: np.ndarray, counts: CountTables, critical: float = np.nan
    ) -> np.ndarray:
        """Z, or t, at `theta`.

        Where the skewness is so great that Z has no real value, this gives the paper's equation
        (2) at the quantile `critical`, which settles whether θ is inside the interval; else NaN.
        """
        standard, gamma = self._standardised(theta, counts, self.cc)
        if self.name != "scas":
            return standard
        centred = standard + gamma
        discriminant = 1 + 4 * gamma * centred
        # The textbook root of γZ² + Z = centred cancels as γ goes to 0.
        z = 2 * centred / (1 + np.sqrt(discriminant))
        unreal = discriminant < 0
        return np.where(unreal, standard - (critical**2 - 1) * gamma, z) if unreal.any() else z

    def estimating_function(self, theta: np.ndarray, counts: CountTables) -> np.ndarray:
        """Has the sign of the statistic without continuity correction, and is always real."""
        if self.name == "tdas":
            strata = self.by_stratum(theta, counts)
            variance = (strata.share**2 * strata.variance).sum(-1)
            return _standardise((strata.share * strata.score).sum(-1), variance)
        standard, gamma = self._standardised(theta, counts, 0.0)
        return standard + gamma

    def by_stratum(self, theta: np.ndarray, counts: CountTables) -> StratumScores:
        """The strata's scores at `theta`, which has one value for each data set."""
        theta = theta[..., None]
        found = moments(self.comparison, theta, counts)
        if self.tang:
            found = found.divided_by(found.rates[1].p)
        score, variance = found.score, found.variance
        if self.variance_factor and self.comparison.family.has_trials and self.comparison.arms == 2:
            variance = variance * (counts.units / (counts.units - 1))
        if self.or_bias:
            (p1, q1), (p2, q2) = found.rates
            score = score - (p1 * q2 - p2 * q1) / (counts.n[0] * p1 * q1 + counts.n[1] * p2 * q2)

        if counts.shape[-1] == 1:
            share = np.ones(1)
        elif self.name == "tdas" and self.weights == "ivs":
            share = pool(score, variance, method="dl").weights
        else:
            share = _shares(self._weights(theta, counts, found, variance))
        return StratumScores(score, variance, share, found)

    def _standardised(
        self, theta: np.ndarray, counts: CountTables, cc: float
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """S/√V and the skewness term γ."""
        strata = self.by_stratum(theta, counts)

        def pooled(values: np.ndarray, power: int) -> np.ndarray:
            return (
                values[..., 0] if counts.shape[-1] == 1 else (strata.share**power * values).sum(-1)
            )

        score, variance = pooled(strata.score, 1), pooled(strata.variance, 2)
        gamma: np.ndarray | float = 0.0
        if self.name == "scas":
            gamma = _standardise(pooled(strata.moments.third, 3), variance, cubed=True) / 6
        if self.name == "tdas":
            scatter = pooled((strata.score - score[..., None]) ** 2, 1)
            variance = scatter / (counts.shape[-1] - 1) + (strata.tau2() if self.predicts else 0)
        if cc:
            step = cc * self._continuity_step(counts, pooled(strata.moments.step, 2))
            # A score that equals the step must not fall to either side by rounding.
            gamma = np.where(np.abs(score) < step * (1 - 1e-10), 0.0, gamma)
            score = np.sign(score) * np.maximum(np.abs(score) - step, 0)
        return _standardise(score, variance), gamma

    def _continuity_step(self, counts: CountTables, own_step: np.ndarray) -> np.ndarray:
        if self.comparison.is_paired or self.comparison.kind not in ("rd", "rate"):
            return own_step
        if counts.shape[-1] == 1:
            return 1 / counts.n.min(0)[..., 0]
        return 1 / counts.size_weights().sum(-1)

    def _weights(
        self, theta: np.ndarray, counts: CountTables, found: ScoreMoments, variance: np.ndarray
    ) -> np.ndarray:
        if isinstance(self.weights, np.ndarray):
            return self.weights
        if (
            self.weights == "mh" or self.comparison.arms == 1
        ):  # one rate: all are in proportion to n
            return counts.size_weights()
        if self.weights == "ivs":
            return 1 / variance
        if self.weights == "inv" or self.comparison.kind == "or":
            return 1 / found.variance
        return self._iterated_weights(theta, counts, found)

    def _iterated_weights(
        self, theta: np.ndarray, counts: CountTables, found: ScoreMoments
    ) -> np.ndarray:
        """Miettinen and Nurminen's weights, 1/(b/n₁ + (1 − b)/n₂).

        The balance b is a fixed point: it depends on the weighted means of the restricted rates.
        Plain iteration need not converge, so b is found by bisection on its log odds.
        """

        def weights_at(log_odds: np.ndarray) -> np.ndarray:
            return 1 / (np.exp(log_odds) / counts.n[0] + 1 / counts.n[1])

        log_odds, step = np.zeros((*found.score.shape[:-1], 1)), 128.0
        while step > 1e-13:
            share = _shares(weights_at(log_odds))
            p1, q1, p2, q2 = (
                (share * part).sum(-1, keepdims=True) for rate in found.rates for part in rate
            )
            first, second = (p1 * q1, p2 * q2) if self.comparison.kind == "rd" else (q1, theta * q2)
            log_odds = log_odds + step * np.sign(first - second * np.exp(log_odds))
            step /= 2
        return weights_at(log_odds)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def _standardise(moment: np.ndarray, variance: np.ndarray, cubed: bool = False) -> np.ndarray:
    """moment / √V, or moment / V^1.5; 0 where the moment is 0, even if V is too."""
    scaled = (moment / variance if cubed else moment) / np.sqrt(variance)
    scaled[moment == 0] = 0
    return scaled
