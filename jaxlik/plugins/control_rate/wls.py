"""The comparator: weighted least squares, which ignores the error in the control rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Line(NamedTuple):
    intercept: Any  # at the covariates' weighted means
    slope: Any
    se: Any


def weighted_least_squares(y: np.ndarray, gamma: np.ndarray, others: Sequence[Any] = ()) -> Line:
    """Eta on xi with weights 1 / var(eta) and an estimated scale; the studies are the last axis.

    `others` are further covariates. The line is NaN where xi does not vary. The arrays may
    be traced.
    """
    xp, weights = y.__array_namespace__(), 1 / gamma[..., 0, 0]
    columns = [xp.ones_like(weights), *others, y[..., 1], y[..., 0]]

    def inner(a: Any, b: Any) -> np.ndarray:
        return xp.sum(weights * a * b, axis=-1)

    with np.errstate(all="ignore"):
        while len(columns) > 2:  # Gram-Schmidt leaves what the other columns do not explain
            first = columns.pop(0)
            size = inner(first, first)
            columns = [c - (inner(first, c) / size)[..., None] * first for c in columns]
        xi, eta = columns
        spread = inner(xi, xi)
        varies = spread > 1e-24 * inner(y[..., 1], y[..., 1])
        slope = xp.where(varies, inner(xi, eta) / spread, np.nan)
        residuals = eta - slope[..., None] * xi
        scale = inner(residuals, residuals) / (y.shape[-2] - 2 - len(others))
        intercept = inner(y[..., 0] - slope[..., None] * y[..., 1], 1.0) / inner(1.0, 1.0)
        return Line(intercept, slope, xp.sqrt(scale / spread))
