"""The approximate normal methods: Wald, inverse variance (AN, DL, HKSJ) and Mantel–Haenszel."""

from dataclasses import dataclass, replace

import numpy as np

from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.moments import crude
from jaxlik.toolkit.pooling import critical_value, pool


@dataclass(frozen=True)
class NormalFit:
    """An estimate and its standard error, on the log scale for a ratio."""

    comparison: RateComparison
    estimate: np.ndarray
    se: np.ndarray
    df: float = np.inf

    @property
    def is_unbounded(self) -> np.ndarray:
        """Where a zero cell leaves no finite standard error."""
        return ~(np.isfinite(self.se) & np.isfinite(working_scale(self.comparison, self.estimate)))

    def limit(self, side: int, level: float) -> np.ndarray:
        """The lower (`side` −1) or upper (+1) limit."""
        margin = side * critical_value(level, self.df) * self.se
        limit = (
            self.estimate * np.exp(margin) if self.comparison.is_ratio else self.estimate + margin
        )
        return np.where(self.is_unbounded, self.comparison.contrast.range[side > 0], limit)

    def statistic(self, null: np.ndarray) -> np.ndarray:
        """Z or t; NaN where the standard error is zero or not finite."""
        estimate, null = (working_scale(self.comparison, value) for value in (self.estimate, null))
        return np.where(self.is_unbounded | (self.se == 0), np.nan, (estimate - null) / self.se)


def working_scale(comparison: RateComparison, theta: np.ndarray) -> np.ndarray:
    """The log of a ratio; any other contrast as it is."""
    return np.log(theta) if comparison.is_ratio else theta


def wald(comparison: RateComparison, counts: CountTables) -> NormalFit:
    """Each table's crude estimate and standard error."""
    estimate, variance = crude(comparison, counts)
    return NormalFit(comparison, estimate, np.sqrt(variance))


def inverse_variance(
    comparison: RateComparison, counts: CountTables, method: str
) -> tuple[NormalFit, np.ndarray]:
    """The pooled fit by an, dl or hksj, and the strata's shares of the weight."""
    estimates, variances = crude(comparison, counts)
    y = working_scale(comparison, estimates)
    fit = pool(y, variances, method="iv" if method == "an" else method)
    estimate = np.exp(fit.estimate) if comparison.is_ratio else fit.estimate
    # Identical strata give HKSJ no spread at all, but for the rounding of their mean.
    se = np.where((method == "hksj") & (np.ptp(y, axis=-1) <= 1e-14 * np.abs(y).max(-1)), 0, fit.se)
    df = counts.shape[-1] - 1.0 if method == "hksj" else np.inf
    return NormalFit(comparison, estimate, se, df), fit.weights


def sato(comparison: RateComparison, counts: CountTables) -> tuple[NormalFit, np.ndarray]:
    """The Mantel–Haenszel difference with Sato's (1989) variance, which suits small strata too."""
    fit, share = mantel_haenszel(comparison, counts)
    (x1, x2), (n1, n2), total = counts.x, counts.n, counts.units
    p = (n1**2 * x2 - n2**2 * x1 + n1 * n2 * (n2 - n1) / 2) / total**2
    q = (x1 * (n2 - x2) + x2 * (n1 - x1)) / (2 * total)
    spread = fit.estimate * p.sum(-1) + q.sum(-1)
    # The two terms cancel where every stratum's difference is 1, or −1.
    spread = np.where(spread > 1e-14 * q.sum(-1), spread, 0.0)
    return replace(fit, se=np.sqrt(spread) / counts.size_weights().sum(-1)), share


def mantel_haenszel(
    comparison: RateComparison, counts: CountTables
) -> tuple[NormalFit, np.ndarray]:
    """The Mantel–Haenszel fit, and the strata's shares of the weight.

    The variances are those of Greenland and Robins (1985) and, for the odds ratio, of Robins,
    Breslow and Greenland (1986).
    """
    weights = counts.size_weights()
    if not comparison.is_ratio:
        share = counts.size_shares()
        estimates, variances = crude(comparison, counts)
        se = np.sqrt((share**2 * variances).sum(-1))
        return NormalFit(comparison, (share * estimates).sum(-1), se), share

    (p1, p2), (q1, q2) = comparison.family.observed(counts.x, counts.n)
    f1, f2 = counts.n / counts.n.sum(0)
    if comparison.kind == "rr":
        top, bottom = weights * p1, weights * p2
        spread = (weights * (f1 * p1 * q2 + f2 * p2 * q1)).sum(-1)
        variance = spread / (top.sum(-1) * bottom.sum(-1))
    else:
        top, bottom = weights * p1 * q2, weights * p2 * q1
        both = sum(part / part.sum(-1, keepdims=True) for part in (top, bottom))
        agreeing, opposed = (
            (both * (f1 * p1 + f2 * q2)).sum(-1),
            (both * (f1 * q1 + f2 * p2)).sum(-1),
        )
        variance = (agreeing / top.sum(-1) + opposed / bottom.sum(-1)) / 2
    fit = NormalFit(comparison, top.sum(-1) / bottom.sum(-1), np.sqrt(variance))
    return fit, bottom / bottom.sum(-1, keepdims=True)
