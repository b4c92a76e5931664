"""The estimates and limits that a review shows for its studies, as a check of any reading."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxlik.numerics.normal import critical_value

# Misfits are in half-widths of the interval. Up to EXACT, one is the arithmetic's own error, such
# as 1.96 for the normal quantile; up to CLOSE, a program's own variant of a formula.
EXACT, CLOSE = 1e-3, 0.05

# An export of studies does not state the level of their limits. RevMan offers the first three.
_LEVELS = (0.95, 0.90, 0.99, 0.975, 0.98, 0.80, 0.999)


@dataclass(frozen=True)
class Shown:
    """Each study's estimate, lower and upper limit.

    Attributes:
        values: Of shape (3, studies), with NaN where the review shows nothing.
        rounding: The most that rounding has moved each value.
        not_estimable: The studies whose counts have no ratio, and for which none is shown.
        sources: The positions of the export's own columns of numbers.
    """

    values: np.ndarray
    rounding: np.ndarray
    not_estimable: np.ndarray
    sources: frozenset[int]

    @property
    def rows(self) -> np.ndarray:
        """Whether the review shows anything for each study."""
        return np.asarray(~np.isnan(self.values).all(axis=0))

    def take(self, rows: np.ndarray) -> "Shown":
        return Shown(
            self.values[:, rows], self.rounding[:, rows], self.not_estimable[rows], self.sources
        )

    def misfits(
        self, conventions: Sequence[tuple[np.ndarray, np.ndarray]], is_ratio: bool
    ) -> np.ndarray:
        """How far effects with standard errors are from what is shown: (convention, study).

        All studies share the level, which is the one at which most of them agree best.
        """
        y, se = np.array(conventions).swapaxes(0, 1)
        by_level = [self._misfits_at(level, y, se, is_ratio) for level in _LEVELS]
        return min(by_level, key=lambda misfits: disagreement(misfits.min(axis=0)))

    def in_words(self, row: int) -> str:
        return in_words(*self.values[:, row])

    @np.errstate(all="ignore")
    def _misfits_at(
        self, level: float, y: np.ndarray, se: np.ndarray, is_ratio: bool
    ) -> np.ndarray:
        margin = critical_value(level) * se
        found = np.stack([y, y - margin, y + margin], axis=1)
        least, most = self.values - self.rounding, self.values + self.rounding
        if is_ratio:
            least, most = np.log(np.maximum(least, 0)), np.log(np.maximum(most, 0))
        beyond = np.maximum(np.maximum(least - found, found - most), 0) / margin[:, None]
        beyond = np.where((margin > 0)[:, None] & np.isfinite(found), beyond, np.inf)
        return np.where(np.isnan(self.values), 0, beyond).max(axis=1)


def disagreement(misfits: np.ndarray) -> tuple[int, float]:
    """What orders readings: the studies that disagree, and then the worst of the others."""
    close = misfits <= CLOSE
    return int(np.sum(~close)), float(misfits[close].max(initial=EXACT))


def in_words(estimate: float, lower: float, upper: float) -> str:
    return f"{estimate:.4g}" + ("" if np.isnan(lower) else f" ({lower:.4g}, {upper:.4g})")
