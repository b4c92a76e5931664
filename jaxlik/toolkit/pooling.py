"""Inverse-variance pooling and meta-regression: fixed effects, DL and HKSJ.

Studies lie along the last axis, and any axes before it are a batch of data sets.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.numerics import normal
from jaxlik.toolkit import check_choice

__all__ = ["Pooled", "critical_value", "i_squared", "pool", "pvalue"]


@dataclass(frozen=True)
class Pooled:
    """A pooled fit. With a design, `estimate` and `se` have a last axis of coefficients."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray  # of the t distribution of estimate / se; infinite where that is normal
    weights: np.ndarray  # they sum to 1
    tau2: np.ndarray  # the moment estimate, which "iv" reports and does not use
    Q: np.ndarray  # Cochran's statistic, about the fixed-effect fit
    Q_df: np.ndarray


def pool(
    y: ArrayLike, variance: ArrayLike, design: ArrayLike | None = None, *, method: str = "iv"
) -> Pooled:
    """Pool estimates `y` of known `variance`, or regress them on `design` (studies by columns).

    What the data leave undefined is NaN; the caller checks and reports.

    Args:
        y: The estimates, with the studies along the last axis.
        variance: Their variances. A study of infinite variance is left out, so data sets of unequal
            size can share a batch.
        design: The covariates, or None to pool.
        method: "iv" (fixed effects), "dl" (DerSimonian–Laird) or "hksj" (Hartung–Knapp–Sidik–
            Jonkman).

    Example:
        >>> float(pool([1.0, 4.0], [1.0, 2.0]).estimate)
        2.0
    """
    check_choice("method", method, ("iv", "dl", "hksj"))
    y, variance = np.broadcast_arrays(np.asarray(y, float), np.asarray(variance, float))
    columns = None if design is None else np.asarray(design, float)
    present = ~np.isposinf(variance)
    y = np.where(present, y, 0.0)
    residual_df = present.sum(-1) - (1 if columns is None else columns.shape[-1])

    with np.errstate(divide="ignore", invalid="ignore"):
        weights = 1 / variance
        fit = _least_squares(y, weights, columns)
        cochran_q = fit.residual_squares
        excess = np.maximum(cochran_q - residual_df, 0)
        tau2 = np.where(residual_df > 0, excess / fit.residual_weight, 0.0)
        if method != "iv":
            weights = 1 / (variance + tau2[..., None])
            fit = _least_squares(y, weights, columns)
        scale, df = np.ones_like(tau2), np.full_like(tau2, np.inf)
        if method == "hksj":
            df = np.where(residual_df > 0, residual_df, np.nan)
            scale = fit.residual_squares / df
        se = np.sqrt(fit.variance * (scale if columns is None else scale[..., None]))
        shares = weights / weights.sum(-1, keepdims=True)
    return Pooled(fit.estimate, se, df, shares, tau2, cochran_q, residual_df)


def i_squared(cochran_q: ArrayLike, df: ArrayLike) -> np.ndarray:
    """I²: the percentage of `cochran_q` in excess of its degrees of freedom.

    Args:
        cochran_q: Cochran's statistic.
        df: Its degrees of freedom.

    Example:
        >>> float(i_squared(12.0, 6))
        50.0
    """
    excess = np.maximum(np.subtract(cochran_q, df), 0)
    return 100 * excess / np.where(excess > 0, cochran_q, 1.0)


def critical_value(level: float, df: ArrayLike = np.inf) -> np.ndarray:
    """The two-sided quantile of Student's t, which is the normal one at infinite `df`.

    Args:
        level: The confidence level.
        df: The degrees of freedom, or an array of them.

    Example:
        >>> critical_value(0.95, [4, float("inf")]).round(2)
        array([2.78, 1.96])
    """
    from scipy.special import stdtrit

    return np.where(np.isinf(df), normal.critical_value(level), -stdtrit(df, (1 - level) / 2))


def pvalue(statistic: ArrayLike, alternative: str, df: ArrayLike = np.inf) -> np.ndarray:
    """The p-value of a t or normal statistic, to relative accuracy however far in the tail.

    Args:
        statistic: The statistic, or an array of them.
        alternative: "two-sided", "less" or "greater".
        df: The degrees of freedom; infinite for a normal statistic.

    Example:
        >>> round(float(pvalue(2.78, "two-sided", df=4)), 2)
        0.05
    """
    from scipy.special import ndtr, stdtr

    def left_tail(value: ArrayLike) -> np.ndarray:
        return ndtr(value) if np.all(np.isinf(df)) else stdtr(df, value)

    if alternative == "two-sided":
        return 2 * left_tail(-np.abs(statistic))
    return left_tail(statistic if alternative == "less" else np.negative(statistic))


@dataclass(frozen=True)
class _LeastSquares:
    estimate: np.ndarray
    variance: np.ndarray
    residual_squares: np.ndarray
    residual_weight: np.ndarray  # Σ w (1 − leverage): what one unit of τ² adds to the mean of Q


def _least_squares(y: np.ndarray, weights: np.ndarray, design: np.ndarray | None) -> _LeastSquares:
    if design is None:
        total = weights.sum(-1)
        mean = (weights * y).sum(-1) / total
        squares = (weights * (y - mean[..., None]) ** 2).sum(-1)
        # Σw − Σw²/Σw as a sum over pairs, which does not cancel when one study has all the weight.
        pairs = (weights[..., 1:] * np.cumsum(weights, -1)[..., :-1]).sum(-1)
        return _LeastSquares(mean, 1 / total, squares, 2 * pairs / total)

    # QR, as the normal equations would square the condition number of an uncentred covariate.
    root = np.sqrt(weights)
    basis, triangle = np.linalg.qr(root[..., None] * design)
    pivots = np.diagonal(triangle, axis1=-2, axis2=-1)
    regular = (np.abs(pivots) > 1e-13 * np.linalg.norm(triangle, axis=-2)).all(-1)[..., None, None]
    inverse = np.linalg.inv(np.where(regular, triangle, np.eye(design.shape[-1])))
    inverse = np.where(regular, inverse, np.nan)
    projection = np.einsum("...kp,...k->...p", basis, root * y)
    residuals = root * y - np.einsum("...kp,...p->...k", basis, projection)
    return _LeastSquares(
        np.einsum("...pq,...q->...p", inverse, projection),
        (inverse**2).sum(-1),
        np.where(regular[..., 0, 0], (residuals**2).sum(-1), np.nan),
        (weights * (1 - (basis**2).sum(-1))).sum(-1),
    )
