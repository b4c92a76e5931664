"""Calls a user's formula, which may raise, return anything, or write to its arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlik.check.slips import Slip


class HandFormula:
    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...]) -> None:
        self._function, self.shape = function, shape
        self.mutates = False

    def __call__(self, thetas: np.ndarray) -> np.ndarray | Slip:
        """The value, in an array of our own, or the reason that there is none."""
        arguments = [theta.copy() for theta in thetas]
        try:
            returned = self._function(*arguments)
        except Exception as error:
            return Slip("raises", f"raised {type(error).__name__}: {error}".rstrip(". :"))
        self.mutates |= not all(map(np.array_equal, arguments, thetas))
        value = _real_array(returned)
        if value is None:
            kind = getattr(returned, "dtype", type(returned).__name__)
            return Slip("not numbers", f"returned {kind}, which is no array of real numbers")
        if value.shape != self.shape and not value.size == np.prod(self.shape) == 1:
            return Slip("shape", f"returned shape {value.shape}, but it must be {self.shape}")
        return value.reshape(self.shape)


def _real_array(returned: Any) -> np.ndarray | None:
    try:
        if returned is None or np.asarray(returned).dtype.kind not in "fiuO":
            return None
        value = np.array(returned, dtype=float)
    except (TypeError, ValueError):
        return None
    return np.where(returned.mask, np.nan, value) if np.ma.is_masked(returned) else value
