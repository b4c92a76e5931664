"""A stratified method with its weights, applied to batches of informative strata."""

from dataclasses import dataclass, replace

import numpy as np

from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.methods import normal
from jaxlik.plugins.rates.methods.newcombe import solve_newcombe
from jaxlik.plugins.rates.methods.solving import solve_normal, solve_score
from jaxlik.plugins.rates.moments import crude
from jaxlik.plugins.rates.options import SCORE_METHODS, AnalysisPlan, checked_weights
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.plugins.rates.score.inversion import Inversion
from jaxlik.plugins.rates.score.statistic import ScoreMethod
from jaxlik.plugins.rates.strata.conditional import solve_conditional
from jaxlik.toolkit.pooling import pool


@dataclass(frozen=True, eq=False)
class StratifiedMethod:
    """Takes counts of shape (arms, data sets, strata), with uninformative strata left out."""

    analysis: AnalysisPlan
    weights: str | np.ndarray
    half_to_all: bool = False

    @property
    def is_score(self) -> bool:
        """Whether it inverts a score test."""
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

    def without_interval(self, counts: CountTables) -> dict[str, np.ndarray]:
        """The data sets on which the formula has nothing to work with, by the flag's name."""
        comparison = self.analysis.comparison
        no_variation = (counts.x == 0).all((0, 2))
        no_variation |= (counts.x == counts.n).all((0, 2)) & comparison.family.has_trials
        at_an_end = np.full(len(no_variation), False)
        if self.analysis.method == "tdas" and comparison.is_ratio:
            each = crude(comparison, counts).estimate
            at_an_end = (each == 0).all(-1) | (each == np.inf).all(-1)
        from_halves_alone = no_variation & self.adjusted(counts).any(-1)
        return {"no_events": from_halves_alone, "no_events_in_arm": at_an_end}

    def fixed_effect(self) -> "StratifiedMethod":
        """A random-effects method's counterpart, with the same weights and options."""
        method = "scas" if self.is_score else "an"
        return replace(self, analysis=replace(self.analysis, method=method))

    def default_scas(self) -> "StratifiedMethod":
        """SCAS with its default weights, which never add 0.5 to a built-in contrast's counts."""
        plan = replace(self.analysis, method="scas", tang=False)
        return StratifiedMethod(plan, checked_weights(plan, None, 0))

    def solve(self, counts: CountTables, nulls: np.ndarray | None) -> RateSolution:
        """The pooled estimate, limits and test."""
        plan = self.analysis
        if plan.method == "newcombe":
            return solve_newcombe(counts, plan.level, plan.cc)
        if plan.method == "conditional":
            return solve_conditional(counts, plan.level, plan.cc, nulls)
        if not self.is_score:
            return solve_normal(self.normal_fit(counts)[0], plan.level, nulls)
        inversion = self.inversion(counts)
        found = solve_score(inversion, plan.level, nulls)
        if plan.method == "tdas":
            lower, upper = (inversion.scale.position(limit) for limit in (found.lower, found.upper))
            flat = (lower == upper) | (upper - lower < 1e-8 * inversion.region.se)
            found.flags["zero_width"] = flat
        if inversion.method.stops_at_first_crossing:
            outermost = inversion.scale.position(inversion.limits(plan.level, outermost=True))
            beyond = np.abs(outermost - [lower, upper]) > 1e-6 * inversion.region.se
            found.flags["disconnected"] = beyond.any(0)
        return found

    def model_based_statistic(self, counts: CountTables, nulls: np.ndarray) -> np.ndarray:
        """A random-effects test with the variance that the strata's own variances imply."""
        if self.is_score:
            inversion = self.inversion(counts)
            return inversion.method.estimating_function(nulls, inversion.counts)
        dl = replace(self, analysis=replace(self.analysis, method="dl"))
        return dl.normal_fit(counts)[0].statistic(nulls)

    def inversion(self, counts: CountTables) -> Inversion:
        """The solver of scas, mn or tdas."""
        return Inversion(ScoreMethod.of(self.analysis, self.weights), self._adjust(counts))

    def normal_fit(self, counts: CountTables) -> tuple[normal.NormalFit, np.ndarray]:
        """The fit of a normal approximation, and the strata's shares of the weight."""
        comparison, counts = self.analysis.comparison, self._adjust(counts)
        if counts.shape[-1] == 1:
            return normal.wald(comparison, counts.reshape(counts.shape[0])), np.ones(counts.shape)
        if self.analysis.method == "sato":
            return normal.sato(comparison, counts)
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
