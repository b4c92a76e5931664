"""MOVER: an interval for a contrast, recovered from the two arms' posterior quantiles."""

from typing import Any

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.toolkit.columns import finite_array, refuse


def checked_prior(comparison: RateComparison, prior: Any) -> np.ndarray:
    """A row (a, b) for each arm; Jeffreys' prior by default."""
    has_trials = comparison.family.has_trials
    numbers = finite_array("prior", (0.5, 0.5 * has_trials) if prior is None else prior)
    if numbers.shape not in ((2,), (comparison.arms, 2)):
        raise InputError(f"prior must be a pair (a, b), or one pair for each arm; got {prior!r}")
    may_be_zero = np.array([False, not has_trials])
    cause = "Beta(a, b) needs a > 0 and b > 0" if has_trials else "Gamma(a, b) needs a > 0, b ≥ 0"
    refuse((numbers < 0) | (~may_be_zero & (numbers == 0)), None, "prior", numbers, cause)
    return np.broadcast_to(numbers, (comparison.arms, 2))


def mover(
    comparison: RateComparison, counts: CountTables, level: float, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimate, from the posterior medians, and the limits, for a flat array of tables."""
    arms = [
        _quantiles(comparison, x, n, (1 - level) / 2, *pair)
        for x, n, pair in zip(counts.x, counts.n, prior, strict=True)
    ]
    (l1, p1, u1), (l2, p2, u2) = arms[0], arms[-1]
    if comparison.kind == "rate":
        return p1, l1, u1
    if comparison.kind == "rd":
        estimate = p1 - p2
        return (
            estimate,
            estimate - np.hypot(p1 - l1, u2 - p2),
            estimate + np.hypot(u1 - p1, p2 - l2),
        )
    estimate = p1 / p2
    return (
        estimate,
        estimate * _shrinkage(l1 / p1, u2 / p2),
        estimate / _shrinkage(l2 / p2, u1 / p1),
    )


def _shrinkage(top_lower: np.ndarray, bottom_upper: np.ndarray) -> np.ndarray:
    """A ratio's lower limit over its estimate, from the arms' limits over their medians.

    The published form is 0/0 where the denominator's upper limit is twice its median.
    """
    product = top_lower * (2 - top_lower)
    return product / (1 + np.hypot(1 - top_lower, (bottom_upper - 1) * np.sqrt(product)))


def _quantiles(
    comparison: RateComparison, x: np.ndarray, n: np.ndarray, tail: float, a: float, b: float
) -> np.ndarray:
    """The lower limit, median and upper limit of one arm's rate, or of its odds."""
    from scipy.special import betainccinv, betaincinv, gammainccinv, gammaincinv

    def beta(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.stack([betaincinv(a, b, tail), betaincinv(a, b, 0.5), betainccinv(a, b, tail)])

    # Quantiles are slow, and an enumeration of tables repeats each arm many times.
    distinct, position = np.unique(x + 1j * n, return_inverse=True)
    x, n = distinct.real, distinct.imag
    if not comparison.family.has_trials:
        shape = x + a
        found = np.stack(
            [gammaincinv(shape, tail), gammaincinv(shape, 0.5), gammainccinv(shape, tail)]
        )
        found /= n + b
    else:
        found = beta(x + a, n - x + b)
        if comparison.kind == "or":
            found /= beta(n - x + b, x + a)[::-1]
    return found[:, position]
