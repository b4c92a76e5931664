"""Derivatives by finite differences, with an estimate of their error."""

from collections.abc import Callable
from typing import Any

import numpy as np

_STEPS = 0.2 / 3.0 ** np.arange(8)


def differentiate(
    function: Callable[[np.ndarray], Any], theta: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of `function`, with the parameters on the last axis, and their errors.

    Each entry is Richardson's extrapolation at the step where its neighbours agree with it best.
    """
    slopes, errors = [], []
    for axis in np.diag(widths):
        central = np.array([_central(function, theta, step * axis) for step in _STEPS])
        extrapolated = central[1:] + np.diff(central, axis=0) / 8
        gaps = np.nan_to_num(np.abs(np.diff(extrapolated, axis=0)), nan=np.inf, posinf=np.inf)
        spread = np.maximum(gaps[:-1], gaps[1:])
        best = np.argmin(spread, axis=0, keepdims=True)
        slopes.append(np.take_along_axis(extrapolated[1:-1], best, axis=0)[0])
        errors.append(spread.min(axis=0))
    return np.stack(slopes, axis=-1), np.stack(errors, axis=-1)


def _central(function: Callable[[np.ndarray], Any], theta: np.ndarray, step: np.ndarray) -> Any:
    above, below = theta + step, theta - step
    with np.errstate(all="ignore"):
        return (np.asarray(function(above)) - np.asarray(function(below))) / np.sum(above - below)
