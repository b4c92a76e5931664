"""NumPy's elementwise functions for its scalars, on which its own are up to twenty times slower.

Results are NumPy's scalars too, never Python's, whose `~` and division by 0 behave differently.
"""

from builtins import abs
from typing import Any

import numpy as np
from numpy import log, sign, sqrt

__all__ = [
    "abs", "clip", "isfinite", "isnan", "log", "maximum", "minimum", "sign", "sqrt", "where",
]  # fmt: skip


def where(condition: Any, when_true: Any, when_false: Any) -> Any:
    chosen = when_true if condition else when_false
    return np.float64(chosen) if type(chosen) is float else chosen


def isnan(x: Any) -> Any:
    return x != x


def isfinite(x: Any) -> Any:
    return abs(x) < np.inf


def maximum(x: Any, y: Any) -> Any:
    return where(x >= y or x != x, x, y)


def minimum(x: Any, y: Any) -> Any:
    return where(x <= y or x != x, x, y)


def clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)
