"""Finds out whether the set of possible outcomes moves with the parameters.

Each parameter in turn is moved far, until some outcome turns impossible. That also happens where
the parameters give no distribution, and where a formula overflows. But in the first case the
outcomes on both sides of it turn impossible too, and in the second the log-density is smooth up to
a value that no density has. At a true edge it is singular, or it jumps from an ordinary value.
"""

import hashlib
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.likelihood.optimise.starting_points import evenly_spread
from jaxlik.models.bounds import Bounds

_ROWS_IN_A_CALL = 64
_REMEMBERED_DESIGNS = 16

# The most that are examined, besides the units that hold an extreme outcome.
_UNITS, _ELEMENTS, _PATHS = 4, 4, 256

# A parameter goes this many times its size, or comes this many times nearer to an open bound.
_REACH = 30.0
_BISECTIONS = 50

# The gap to an outcome's neighbours, as a share of its size or of the outcomes' spread.
_GAP = 1e-4

# Near a singularity, each tenth of the distance adds at least this share of what the last did.
_UNDIMINISHED = 0.7

# Cancellation ends a logarithm at about -36, and underflow at -745.
_LEAST_ORDINARY = -20.0


class _Paths(NamedTuple):
    """Straight lines of theta, each watched at one element of one unit's outcome."""

    parameter: np.ndarray
    start: np.ndarray
    end: np.ndarray
    unit: np.ndarray
    element: np.ndarray
    gap: np.ndarray

    def only(self, rows: np.ndarray) -> "_Paths":
        return _Paths._make(each[rows] for each in self)


class SupportProbe:
    def __init__(self, objective: Objective) -> None:
        self._bounds = objective.space.bounds

        def of_unit(theta: Array, unit: Data) -> Array:
            return objective.loglik(theta, jax.tree.map(lambda array: array[None], unit))

        self._kernel = Kernel(jax.vmap(of_unit), optimise=False)
        self._found: dict[bytes, list[int]] = {}

    def moves_with(self, theta: np.ndarray, data: Data) -> list[int]:
        """The coordinates of theta that move an edge of the support.

        The support belongs to the model and the covariates. The outcomes, and a `theta` at which
        they are possible, only show where to look.
        """
        data = jax.tree.map(np.asarray, data._replace(streams=None))
        design = hashlib.sha256(repr(data.y.shape).encode())
        for column in data.x.values():
            design.update(column.tobytes())
        if (found := self._found.get(design.digest())) is None:
            if len(self._found) >= _REMEMBERED_DESIGNS:
                self._found.clear()
            found = self._found[design.digest()] = self._search(np.asarray(theta), data)
        return found

    @np.errstate(all="ignore")
    def _search(self, theta: np.ndarray, data: Data) -> list[int]:
        paths = _paths(self._bounds, theta, data)
        if not paths.unit.size:
            return []
        at_start, at_end = (self._is_inside(data, paths, at) for at in (paths.start, paths.end))
        crossing = np.flatnonzero(at_start != at_end)
        if not crossing.size:
            return []
        crossing = crossing[_spread_over(len(crossing), _PATHS)]
        paths, starts_inside = paths.only(crossing), at_start[crossing, None]
        first = np.where(starts_inside, paths.start, paths.end)
        inside, outside = first, np.where(starts_inside, paths.end, paths.start)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            is_inside = self._is_inside(data, paths, middle)[:, None]
            inside = np.where(is_inside, middle, inside)
            outside = np.where(is_inside, outside, middle)
        is_edge = self._is_edge(data, paths, first, inside, outside)
        return np.unique(paths.parameter[is_edge]).tolist()

    def _is_inside(self, data: Data, paths: _Paths, theta: np.ndarray) -> np.ndarray:
        """Whether the neighbours on both sides of each outcome are possible."""
        below, above = (self._logpdf(data, paths, theta, side) for side in (-1.0, 1.0))
        return np.isfinite(below) & np.isfinite(above)

    def _is_edge(
        self, data: Data, paths: _Paths, first: np.ndarray, inside: np.ndarray, outside: np.ndarray
    ) -> np.ndarray:
        """`inside` and `outside` are a last digit apart, on a path that came from `first`."""
        below, above = (self._logpdf(data, paths, outside, side) for side in (-1.0, 1.0))
        side = np.where(np.isfinite(below), 1.0, -1.0)  # of the neighbour that is lost
        approach = [self._logpdf(data, paths, inside, side * (1 - 0.1**k)) for k in range(7)]
        # A mode may lie within one half of the approach.
        is_singular = _is_singular(approach[:4]) | _is_singular(approach[3:])

        last, spread = approach[-1], paths.gap / _GAP
        is_ordinary = last + np.maximum(np.log(spread), 0.0) > _LEAST_ORDINARY
        # A probability that has rounded to 1 is ordinary too, but depends on nothing.
        earlier = self._logpdf(data, paths, inside + 0.01 * (first - inside), side * (1 - 0.1**6))
        jumps = (np.where(side > 0, above, below) == -np.inf) & is_ordinary & (earlier != last)
        return (np.isfinite(below) != np.isfinite(above)) & (is_singular | jumps)

    def _logpdf(
        self, data: Data, paths: _Paths, theta: np.ndarray, gaps: float | np.ndarray
    ) -> np.ndarray:
        """On each path at its `theta`, with the outcome moved by so many `gaps`."""
        count, units = len(theta), jax.tree.map(lambda array: array[paths.unit], data)
        y = units.y.reshape(count, -1)
        y[np.arange(count), paths.element] += gaps * paths.gap
        given, values = (theta, units._replace(y=y.reshape(units.y.shape))), []
        for first in range(0, count, _ROWS_IN_A_CALL):
            rows = np.minimum(first + np.arange(_ROWS_IN_A_CALL), count - 1)
            values.append(np.asarray(self._kernel(*jax.tree.map(itemgetter(rows), given))))
        return _without_stand_ins(np.concatenate(values)[:count])


def _is_singular(approach: list[np.ndarray]) -> np.ndarray:
    """From the log-density at distances that fall tenfold. A smooth one's changes would too."""
    changes = np.diff(approach, axis=0)
    return (changes[1:] / changes[:-1] > _UNDIMINISHED).all(axis=0) & (np.abs(changes[0]) > 1e-3)


def _without_stand_ins(logpdf: np.ndarray) -> np.ndarray:
    """A number such as -1e10 is written for minus infinity."""
    digits = np.log10(-logpdf)
    return np.where((digits >= 6) & (np.abs(digits - np.round(digits)) < 1e-14), -np.inf, logpdf)


def _spread_over(count: int, most: int) -> np.ndarray:
    return np.unique(np.arange(min(count, most)) * count // max(min(count, most), 1))


def _paths(bounds: Bounds, theta: np.ndarray, data: Data) -> _Paths:
    """Each coordinate up and down, for each outcome that is watched."""
    units, elements, gaps = _watched(data)
    watched_y = data.y.reshape(len(data.y), -1)[units, elements]
    start = _ordinary_point(bounds, theta, np.min(np.abs(watched_y), initial=1.0))
    lower, upper = bounds.lower, bounds.upper
    reach = _REACH * (np.abs(start) + 1 + np.max(np.abs(watched_y), initial=0.0))
    lowest = np.where(bounds.closed, lower, lower + (start - lower) / _REACH**2)
    ends = np.stack(
        [np.where(bounds.has_lower, lowest, start - reach), np.minimum(upper, start + reach)]
    )
    side, parameter, watched = np.indices((2, len(start), len(units))).reshape(3, -1)
    end = np.where(parameter[:, None] == np.arange(len(start)), ends[side], start)
    start = np.broadcast_to(start, end.shape)
    return _Paths(parameter, start, end, units[watched], elements[watched], gaps[watched])


def _ordinary_point(bounds: Bounds, theta: np.ndarray, size_of_zero: float) -> np.ndarray:
    """Near `theta`. A round starting value, such as a shape of 1, can hide a singularity."""
    shares = 0.05 + 0.05 * evenly_spread(1.0, len(theta))
    below, above = theta - bounds.lower, bounds.upper - theta
    size = np.minimum(np.where(theta == 0, size_of_zero, np.abs(theta)), np.maximum(below, above))
    return theta + shares * size * np.where(above >= below, 1.0, -1.0)


def _watched(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Units, elements of their outcomes, and gaps. A gap never changes an outcome's sign."""
    y = data.y.reshape(len(data.y), -1)
    seen = np.isfinite(y) & (True if data.observed is None else data.observed.reshape(y.shape))
    # An indicator has no neighbours.
    measured = np.flatnonzero((seen & (y != 0) & (y != 1)).any(axis=0))
    found = []
    for element in measured[_spread_over(len(measured), _ELEMENTS)]:
        rows = np.flatnonzero(seen[:, element] & (y[:, element] != 0))
        values = y[rows, element]
        chosen = {values.argmin(), values.argmax(), *_spread_over(len(rows), _UNITS)}
        spread = np.ptp(values) or np.inf
        found += [(rows[i], element, _GAP * min(abs(values[i]), spread)) for i in sorted(chosen)]
    units, elements, gaps = np.reshape(found, (-1, 3)).T
    return units.astype(int), elements.astype(int), gaps
