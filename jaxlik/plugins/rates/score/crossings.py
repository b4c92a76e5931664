"""Where curves meet their targets, for many data sets at once.

A curve takes `(u, rows)`: positions on a line, a row of them for each of the data sets numbered
in `rows`. A search drops out of the work as soon as its own answer is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik.toolkit import find_roots

BatchCurve = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TOLERANCE = 1e-11  # of the curve, which is a standardised statistic


class Searches(NamedTuple):
    """For each search, its data set and the value of the curve that it looks for."""

    curve: BatchCurve
    rows: np.ndarray
    targets: np.ndarray

    def select(self, which: np.ndarray) -> "Searches":
        """Some of the searches, by index or by mask."""
        return Searches(self.curve, self.rows[which], self.targets[which])

    def excess(self, u: np.ndarray) -> np.ndarray:
        """The curve less the target, at one position or at a row of them for each search."""
        if u.ndim == 1:
            return self.curve(u[:, None], self.rows)[:, 0] - self.targets
        return self.curve(u, self.rows) - self.targets[:, None]


def first_crossing(
    searches: Searches, path: np.ndarray, start_excess: np.ndarray, batch: int, refinements: int = 0
) -> np.ndarray:
    """The first crossing along each row of `path`, given the excess at the row's first point.

    A search that finds none gives infinity; one whose curve is undefined next to its crossing
    gives NaN. Each call of the curve takes about `batch` points, or one for each search.
    Where the curve turns back close to its target, up to `refinements` finer paths look for a
    pair of crossings between two points.
    """
    found = np.full(len(path), np.inf)
    # A curve that starts undefined is taken to fall from left to right, as statistics do.
    side = np.sign(np.where(np.isnan(start_excess), path[:, -1] - path[:, 0], start_excess))
    active, last = np.arange(len(path)), start_excess
    brackets = []
    distances = np.full(path.shape if refinements else (len(path), 1), np.nan)
    distances[:, 0] = side * start_excess
    done = 1
    while len(active) and done < path.shape[1]:
        points = path[active, done - 1 : done + max(1, batch // len(active))]
        values = np.column_stack([last, searches.select(active).excess(points[:, 1:])])
        crossed = values[:, 1:] * side[active, None] <= 0
        if refinements:
            distances[active, done : done + crossed.shape[1]] = values[:, 1:] * side[active, None]
        hit = crossed.any(1)
        at = np.flatnonzero(hit)
        before = at * points.shape[1] + crossed[at].argmax(1)
        ends = (array.take(index) for index in (before, before + 1) for array in (points, values))
        brackets.append((active[at], *ends))
        active, last, done = active[~hit], values[:, -1][~hit], done + points.shape[1] - 1
    if brackets:
        which, *joined = map(np.concatenate, zip(*brackets, strict=True))
        found[which] = find_roots(
            lambda u, each: searches.select(which[each]).excess(u), *joined, residual=_TOLERANCE
        )

    which, at = _near_misses(distances) if refinements else (active[:0], active[:0])
    if len(which):
        finer = np.linspace(path[which, at], path[which, at + 2], 12, axis=1)
        excess = side[which] * distances[which, at]
        hidden = first_crossing(searches.select(which), finer, excess, batch, refinements - 1)
        crossing = np.isfinite(hidden)
        which, first = np.unique(which[crossing], return_index=True)
        found[which] = hidden[crossing][first]
    return found


def _near_misses(distances: np.ndarray) -> tuple[np.ndarray, ...]:
    """The search and the first point of each three that turn close to 0, before any crossing."""
    distances = np.where(np.logical_or.accumulate(distances <= 0, axis=1), np.nan, distances)
    before, middle, after = distances[:, :-2], distances[:, 1:-1], distances[:, 2:]
    turns = (middle < before) & (middle <= after)
    return np.nonzero(turns & (2 * middle < np.maximum(before, after)))
