"""Newcombe's (1998) interval for a difference of proportions; Yan and Su's (2010) for strata."""

import numpy as np

from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.toolkit import critical_value


def solve_newcombe(counts: CountTables, level: float, cc: float) -> RateSolution:
    """For counts of shape (arms, data sets, strata), under Mantel–Haenszel weights."""
    z, p, n = critical_value(level), counts.x / counts.n, counts.n
    shares = counts.size_shares()
    # Each stratum's Wilson interval takes the quantile at which their mean has the right width.
    # An arm with no spread in any stratum is given the limit of equal proportions.
    spread = np.where((p * (1 - p)).any(-1, keepdims=True), p * (1 - p), 1.0)
    parts = shares * np.sqrt(spread / n)
    quantile = z * np.linalg.norm(parts, axis=-1, keepdims=True) / parts.sum(-1, keepdims=True)
    lower = (shares * _wilson_lower(p - cc / n, n, quantile)).sum(-1)
    upper = 1 - (shares * _wilson_lower(1 - p - cc / n, n, quantile)).sum(-1)

    mean = (shares * p).sum(-1)
    if counts.shape[-1] == 1:
        below, above = mean - lower, upper - mean
    else:
        scale = (shares**2 / n).sum(-1)
        below, above = (z * np.sqrt(scale * each * (1 - each).clip(0)) for each in (lower, upper))
    estimate = mean[0] - mean[1]
    lower, upper = estimate - np.hypot(below[0], above[1]), estimate + np.hypot(above[0], below[1])
    flags = {"outside_range": (lower < -1 - 1e-12) | (upper > 1 + 1e-12)}
    return RateSolution(estimate, lower, upper, estimate * np.nan, estimate, flags)


def _wilson_lower(p: np.ndarray, n: np.ndarray, z: np.ndarray) -> np.ndarray:
    """In the form that subtracts nothing."""
    p, half = p.clip(0), z**2 / (2 * n)
    return p**2 / (p + half + np.sqrt(half * (half + 2 * p * (1 - p))))
