"""A stratified method with its weights, applied to batches of informative strata."""

from dataclasses import dataclass

import numpy as np

from jaxlik.plugins.rates import normal
from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.inversion import Inversion
from jaxlik.plugins.rates.moments import crude
from jaxlik.plugins.rates.options import SCORE_METHODS, AnalysisPlan
from jaxlik.plugins.rates.score import ScoreMethod
from jaxlik.toolkit.pooling import pool


@dataclass(frozen=True, eq=False)
class StratifiedMethod:
    """Takes counts of shape (arms, data sets, strata), with uninformative strata left out."""

    analysis: AnalysisPlan
    weights: str | np.ndarray
    half_to_all: bool = False

    @property
    def is_score(self) -> bool:
        """Whether it inverts a score test; if not, it is a normal approximation."""
        return self.analysis.method in SCORE_METHODS

    @property
    def weights_name(self) -> str:
        """The weights' name, or "user"."""
        return self.weights if isinstance(self.weights, str) else "user"

    def adjusted(self, counts: CountTables) -> np.ndarray:
        """The strata that get 0.5 added to each cell before they are pooled."""
        comparison = self.analysis.comparison
        if not self.half_to_all and counts.shape[-1] > 1:
            if self.weights_name in ("ivs", "inv"):
                return needs_half_for_score(comparison, counts)
            if self.weights_name == "iv":
                return needs_half_for_wald(comparison, counts)
        return np.full(counts.shape, self.half_to_all)

    def score_method(self) -> ScoreMethod:
        """The statistic of scas, mn or tdas."""
        analysis = self.analysis
        return ScoreMethod(
            analysis.comparison, analysis.method, self.weights, analysis.cc, analysis.or_bias
        )

    def inversion(self, counts: CountTables) -> Inversion:
        """The solver of scas, mn or tdas."""
        return Inversion(self.score_method(), self._adjust(counts))

    def normal_fit(self, counts: CountTables) -> tuple[normal.NormalFit, np.ndarray]:
        """The fit of an, dl or hksj, and the strata's shares of the weight."""
        comparison, counts = self.analysis.comparison, self._adjust(counts)
        if counts.shape[-1] == 1:
            return normal.wald(comparison, counts.reshape(counts.shape[0])), np.ones(counts.shape)
        if self.weights_name == "mh":
            return normal.mantel_haenszel(comparison, counts)
        return normal.inverse_variance(comparison, counts, self.analysis.method)

    def wald_heterogeneity(
        self, counts: CountTables, fit: normal.NormalFit
    ) -> tuple[np.ndarray, np.ndarray]:
        """Q and τ² of the crude estimates; under mh weights, Q is about the MH estimate."""
        comparison, counts = self.analysis.comparison, self._adjust(counts)
        counts = counts.plus_half(comparison.family, needs_half_for_wald(comparison, counts))
        estimates, variances = crude(comparison, counts)
        y = normal.working_scale(comparison, estimates)
        fixed = pool(y, variances)
        if self.weights_name != "mh":
            return fixed.Q, fixed.tau2
        centre = np.where(fit.is_unbounded, np.nan, normal.working_scale(comparison, fit.estimate))
        return ((y - centre[:, None]) ** 2 / variances).sum(-1), fixed.tau2

    def _adjust(self, counts: CountTables) -> CountTables:
        return counts.plus_half(self.analysis.comparison.family, self.adjusted(counts))


def informative(comparison: RateComparison, counts: CountTables) -> np.ndarray:
    """False for a stratum that says nothing on the contrast: its crude estimate is 0/0."""
    return ~np.isnan(crude(comparison, counts).estimate)


def needs_half_for_score(comparison: RateComparison, counts: CountTables) -> np.ndarray:
    """Strata whose score has no variance at some θ, and would there take all the weight."""
    no_events = (counts.x == 0).all(0)
    only_events = (counts.x == counts.n).all(0) & comparison.family.has_trials
    return (no_events | only_events) & (comparison.arms == 2)


def needs_half_for_wald(comparison: RateComparison, counts: CountTables) -> np.ndarray:
    """For a ratio, strata with a zero cell; otherwise those with no crude variance."""
    if comparison.is_ratio:
        return counts.smallest_cell(comparison.family) == 0
    variance = crude(comparison, counts).variance
    return ~((variance > 0) & np.isfinite(variance))
