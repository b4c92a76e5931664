"""Tables of counts, and the checks that stand between a user's arrays and the methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik import InputError
from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.families import RateFamily
from jaxlik.toolkit.columns import as_array, checked_arms, refuse

_EXPOSURE_RANGE = (1e-20, 1e20)  # third moments stay clear of overflow


@dataclass(frozen=True)
class CountTables:
    """Events `x` in trials or exposure `n`. The first axis is the arm.

    The methods take the shape (arms, data sets, strata); a single table is one stratum.
    """

    x: np.ndarray
    n: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one arm."""
        return self.x.shape[1:]

    @property
    def size(self) -> int:
        """The number of tables."""
        return self.x[0].size

    @property
    def units(self) -> np.ndarray:
        """N, the independent units in each table."""
        return self.n.sum(0)

    def take(self, index: Any) -> "CountTables":
        """The tables at the integer positions `index` along the first axis of `shape`."""
        return type(self)(self.x.take(index, 1), self.n.take(index, 1))

    def reshape(self, *shape: int) -> "CountTables":
        """The same tables in another shape."""
        arms = len(self.x)
        return type(self)(self.x.reshape(arms, *shape), self.n.reshape(arms, *shape))

    def plus_half(self, family: RateFamily, where: Any = True) -> "CountTables":
        """With 0.5 added to each cell of the chosen tables. An exposure is not a cell."""
        added = np.asarray(where, float)
        return CountTables(self.x + added / 2, self.n + added * family.has_trials)

    def smallest_cell(self, family: RateFamily) -> np.ndarray:
        """The smallest cell of each table."""
        return family.smallest_cell(self.x, self.n).min(0)

    def size_weights(self) -> np.ndarray:
        """n₁n₂/N, the Mantel–Haenszel weights; n for a single rate."""
        return 1 / (1 / self.n).sum(0)

    def size_shares(self) -> np.ndarray:
        """Each stratum's share of those weights."""
        weights = self.size_weights()
        return weights / weights.sum(-1, keepdims=True)

    def printed_columns(self) -> dict[str, Sequence[Any]]:
        """Columns of "12/16", one for each arm of a flat array of tables."""
        return {
            f"x{arm}/n{arm}": [f"{x:.12g}/{n:.12g}" for x, n in zip(events, sizes, strict=True)]
            for arm, (events, sizes) in enumerate(zip(self.x, self.n, strict=True), 1)
        }

    def columns(self) -> dict[str, np.ndarray]:
        """x1, n1 and, with two arms, x2, n2."""
        return {
            f"{letter}{arm + 1}": values[arm]
            for arm in range(len(self.x))
            for letter, values in (("x", self.x), ("n", self.n))
        }


def checked_counts(
    comparison: RateComparison,
    x1: ArrayLike,
    n1: ArrayLike,
    x2: ArrayLike | None,
    n2: ArrayLike | None,
    allow_empty: bool = False,
) -> CountTables:
    """The user's arrays, broadcast together, or an `InputError` naming the first bad element."""
    if comparison.arms == 1 and (x2 is not None or n2 is not None):
        raise InputError("contrast 'rate' describes one arm: leave out x2 and n2")
    if comparison.arms == 2 and (x2 is None or n2 is None):
        raise InputError(
            f"contrast {comparison.contrast.name!r} compares two arms: give x2 and n2,"
            " or use contrast 'rate'"
        )
    given = dict(list({"x1": x1, "n1": n1, "x2": x2, "n2": n2}.items())[: 2 * comparison.arms])
    counts = CountTables(
        *checked_arms(given, comparison.family.name, whole=True, allow_empty=allow_empty)
    )
    low, high = _EXPOSURE_RANGE
    for name in list(given)[1::2]:
        n = as_array(name, given[name])
        refuse(
            (n > 0) & (n < low) | (n > high),
            None,
            name,
            n,
            f"exposure must be from {low:g} to {high:g}",
        )
    return counts
