"""A contrast's working scale, which is the whole real line, and where to search on it."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.moments import crude


@dataclass(frozen=True)
class WorkingScale:
    """The map between θ in (low, high) and a position u. It keeps the digits of a θ near 0."""

    low: float
    high: float

    @property
    def is_unbounded(self) -> bool:
        """Whether the range is the real line already."""
        return math.isinf(self.low) and math.isinf(self.high)

    def position(self, theta: Any, xp: ModuleType = np) -> np.ndarray:
        """u from θ, with the array library `xp`."""
        if self.low == -self.high:
            return theta if self.is_unbounded else xp.arctanh(theta / self.high)
        above, below = self._room(theta)
        return xp.log(above / below)

    def slope(self, theta: np.ndarray) -> np.ndarray:
        """du/dθ."""
        if self.is_unbounded:
            return np.ones_like(theta)
        slope = 1 / (theta - self.low) + 1 / (self.high - theta)
        return slope / 2 if self.low == -self.high else slope

    def value(self, u: np.ndarray) -> np.ndarray:
        """θ from u."""
        if self.low == -self.high:
            return u if self.is_unbounded else self.high * np.tanh(u)
        if math.isinf(self.high):
            return self.low + np.exp(u)
        if math.isinf(self.low):
            return self.high - np.exp(-u)
        inset = (self.high - self.low) / (1 + np.exp(np.abs(u)))
        return np.where(u < 0, self.low + inset, self.high - inset)

    def ends(self, margin: float) -> tuple[float, float]:
        """The positions that lie a relative `margin` inside the bounds."""
        bounds = np.array([self.low, self.high])
        inside = bounds * (1 + margin * np.sign(bounds) * [1, -1])
        first, last = self.position(inside)
        return first, last

    def _room(self, theta: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        return (
            theta - self.low if math.isfinite(self.low) else 1.0,
            self.high - theta if math.isfinite(self.high) else 1.0,
        )


@dataclass(frozen=True)
class SearchRegion:
    """Rough positions and distances on the working scale, for each data set, to guide a search."""

    centre: np.ndarray
    se: np.ndarray
    resolution: np.ndarray  # a statistic has no turns closer together than this
    extent: np.ndarray  # beyond this distance from the centre, a statistic has no more turns
    first: np.ndarray  # a limit beyond `first` or `last` is taken to be the bound
    last: np.ndarray


def search_region(
    comparison: RateComparison, scale: WorkingScale, counts: CountTables
) -> SearchRegion:
    """From the strata's Wald intervals, with 0.5 added to every cell."""
    rough = crude(comparison, counts.plus_half(comparison.family))
    positions = scale.position(rough.estimate)
    ses = np.sqrt(rough.variance) * (1.0 if comparison.is_ratio else scale.slope(rough.estimate))
    precisions = 1 / ses**2
    se = 1 / np.sqrt(precisions.sum(-1))
    centre = (positions * precisions).sum(-1) * se**2
    spread = np.abs(positions - centre[:, None]).max(-1)
    # Where the smaller arm has a zero cell, the larger one alone sets the scale for a stretch.
    resolution = se * (counts.n.min(0) / counts.n.max(0)).min(-1) / 50
    if scale.is_unbounded:
        extent = 1e3 * (spread + ses.max(-1))
        return SearchRegion(
            centre, se, resolution, extent, centre - 1e9 * extent, centre + 1e9 * extent
        )

    # A user's functions hold no complement of a rate, and run out of digits sooner.
    radius, margin = (20.0, 1e-9) if comparison.kind == "custom" else (50.0, 2.3e-16)
    extent = spread + radius
    first, last = np.clip([centre - extent, centre + extent], *scale.ends(margin))
    return SearchRegion(centre, se, resolution, extent, first, last)
