"""Where an observed statistic falls among those of its replicates."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError, check_count

# With counts a replicate can repeat the data, and must then fall in both tails.
TIE = 1e-6


class TailCounts(NamedTuple):
    """How many replicates were at most the observed statistic, at least it, and undefined."""

    less: int
    greater: int
    failed: int

    @classmethod
    def of(cls, replicates: np.ndarray, observed: float) -> "TailCounts":
        sides = replicates <= observed + TIE, replicates >= observed - TIE, np.isnan(replicates)
        return cls(*(int(side.sum()) for side in sides))

    def pvalue(self, reps: int, alternative: str) -> tuple[float, float]:
        """The p-value, which is never 0, and its Monte Carlo standard error."""
        used, tails = reps - self.failed, 2 if alternative == "two-sided" else 1
        if not used:
            return math.nan, math.nan
        count = min(self.less, self.greater) if tails == 2 else getattr(self, alternative)
        tail = (count + 1) / (used + 1)
        return min(1.0, tails * tail), tails * math.sqrt(tail * (1 - tail) / used)


def rejecting_ranks(replicates: Any, level: float) -> Any:
    """A tail rejects if fewer than this many of the `replicates` are as extreme as the data."""
    return np.floor((1 - level) / 2 * (replicates + 1) + 1e-9).astype(int)


def check_replicates(name: str, replicates: int, level: float) -> None:
    """Raise `InputError` if so few replicates could never reject at `level`."""
    check_count(name, replicates)
    if not rejecting_ranks(replicates, level):
        least = math.ceil(2 / (1 - level) - 1e-6) - 1
        raise InputError(
            f"{name} must be {least} or more at the level {level:g}, or no value could be "
            f"rejected; got {replicates}"
        )
