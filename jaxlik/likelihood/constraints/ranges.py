"""What a function of interest does over the whole of the parameters' range.

It is evaluated at points that crowd into the corners of that range: on the bounds, at singular
matrices, and at sizes from 1e-30 to 1e30. An end of its own range is an extreme value at which many
of those points arrive. Any other extreme, such as that of a fold, is left for the scan to find.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.traces import equations
from jaxlik.models.bounds import Bounds
from jaxlik.models.parameters import ParameterSpace
from jaxlik.numerics.shapes import Matrix, Number, Vector

WHOLE_LINE = (-math.inf, math.inf)

# The points come in equal groups, whose sizes reach this many powers of ten either side of 1.
_DECADES = (0.5, 3.0, 10.0, 30.0)
_GROUP = 512
_POINTS = _GROUP * len(_DECADES)

# So many points must agree on an end, to this share of the function's size.
_LEAST_AGREEING = 5
_AGREEMENT = 1e-13

# Points around an estimate lie up to this many standard errors from it.
_REACH = 30.0


class Equivalent(NamedTuple):
    """A parameter that is held when the function is."""

    place: int  # in theta
    direction: int  # 1 if the function rises with it, and -1 if it falls


class Outline(NamedTuple):
    range: tuple[float, float] = WHOLE_LINE
    # The one parameter of which it is a monotone function, as a standard deviation is.
    sole: Equivalent | None = None
    # By end of the range: the parameter and its bound, as a variance of 0 gives its share of 0.
    bounds_at_ends: tuple[tuple[float, Equivalent, float], ...] = ()


class Survey:
    """One function's values all over one space."""

    def __init__(self, function: Callable[[Vector], Number], space: ParameterSpace) -> None:
        self._function, self._space = function, space
        self._kernel = Kernel(jax.vmap(function), optimise=False)

    def outline(self, estimates: Matrix, scales: Matrix) -> Outline:
        """Less whatever is contradicted near these `estimates`, where it matters most."""
        outline, known = self._overall, np.isfinite(estimates).all(axis=1)
        scales = np.where(np.isfinite(scales), scales, np.abs(estimates) + 1.0)
        if outline == Outline() or not known.any():
            return outline
        points = _around(estimates[known], scales[known], self._space.bounds)
        values, (low, high) = self._at(points), outline.range
        slack = 1e-9 * max(abs(end) for end in (0.0, low, high) if math.isfinite(end))
        low = -math.inf if np.any(values < low - slack) else low
        high = math.inf if np.any(values > high + slack) else high
        is_sole = outline.sole and self._sole(points, values) == outline.sole
        at_ends = tuple(each for each in outline.bounds_at_ends if each[0] in (low, high))
        return Outline((low, high), outline.sole if is_sole else None, at_ends)

    @functools.cached_property
    def _overall(self) -> Outline:
        # At extreme points a loop might never end, and Python code might raise.
        names = {e.primitive.name for e in equations(jax.make_jaxpr(self._function)(self._start))}
        if any(name == "while" or "callback" in name for name in names):
            return Outline()
        points = _everywhere(self._space.bounds)
        values = self._at(points)
        ordinary = np.abs(values[:_GROUP][np.isfinite(values[:_GROUP])])
        if not ordinary.any():
            return Outline()
        size, known = float(np.median(ordinary[ordinary > 0])), values[~np.isnan(values)]
        ends = _lower_end(known, size), 0.0 - _lower_end(-known, size)
        if not ends[0] < ends[1]:
            return Outline()
        at_ends = (
            self._bound_at(points, values, *each) for each in zip(ends, (1, -1), strict=True)
        )
        return Outline(ends, self._sole(points, values), tuple(filter(None, at_ends)))

    @property
    def _start(self) -> Vector:
        return self._space.start

    def _at(self, points: Matrix) -> np.ndarray:
        return np.asarray(self._kernel(points), float)

    @np.errstate(all="ignore")
    def _sole(self, points: Matrix, values: np.ndarray) -> Equivalent | None:
        if np.isnan(values).any() or values.min() == values.max():
            return None
        # Only a parameter that is extreme where the function is can have it in its order.
        least, most = points[values == values.min()], points[values == values.max()]
        apart = (least.max(axis=0) < most.min(axis=0)) | (least.min(axis=0) > most.max(axis=0))
        for place in np.flatnonzero(apart).tolist():
            steps = np.diff(values[np.argsort(points[:, place])])
            alone = np.where(np.arange(len(self._start)) == place, points, self._start)
            is_monotone = not (np.any(steps < 0) and np.any(steps > 0))
            if is_monotone and np.array_equal(self._at(alone), values):
                return Equivalent(place, 1 if least[0, place] < most[0, place] else -1)
        return None

    def _bound_at(
        self, points: Matrix, values: np.ndarray, end: float, inward: int
    ) -> tuple[float, Equivalent, float] | None:
        """The bound on which, and on which alone, the function is at this `end`."""
        space, known = self._space, ~np.isnan(values[:_GROUP])
        points, at_end = points[:_GROUP][known], values[:_GROUP][known] == end
        if not (math.isfinite(end) and at_end.any()):
            return None
        for bounds, side in ((space.lower, 1), (space.upper, -1)):
            for place in np.flatnonzero(((points == bounds) == at_end[:, None]).all(axis=0)):
                return end, Equivalent(int(place), side * inward), float(bounds[place])
        return None


def _lower_end(values: np.ndarray, size: float) -> float:
    """The least of the `values` if many agree on it, without its rounding error; else -inf."""
    if not math.isfinite(least := float(values.min())):
        return -math.inf
    if abs(least) < _AGREEMENT * size:
        least = 0.0
    agreeing = values[values <= least + _AGREEMENT * (abs(least) or size)]
    if len(agreeing) < _LEAST_AGREEING:
        return -math.inf
    rounded, usual = float(f"{least:.12g}"), float(np.median(agreeing))
    return rounded if least == 0 or abs(usual - rounded) < 1e-15 * abs(rounded) else usual


@np.errstate(all="ignore")
def _everywhere(bounds: Bounds) -> np.ndarray:
    rng, shape = np.random.default_rng(0), (_POINTS, len(bounds.lower))
    decades = np.repeat(_DECADES, _GROUP)[:, None]

    def sizes(count: int) -> np.ndarray:
        return 10.0 ** (decades * rng.uniform(-1, 1, (_POINTS, count)))

    def at_times(count: int) -> np.ndarray:
        """Each point has its own chance, so that some have all their coordinates marked."""
        return rng.uniform(size=(_POINTS, count)) < rng.uniform(size=(_POINTS, 1)) ** 2

    # Likewise, some points have all their signs alike.
    upward = rng.uniform(size=shape) < rng.uniform(size=(_POINTS, 1))
    upward = np.where(bounds.has_lower == bounds.has_upper, upward, bounds.has_lower)
    origin = np.where(bounds.has_bound, np.where(upward, bounds.lower, bounds.upper), 0.0)
    distance, width = sizes(shape[1]), bounds.upper - bounds.lower
    distance = np.where(np.isfinite(width), width * distance / (1 + distance), distance)
    distance = np.where(bounds.closed & bounds.has_bound & at_times(shape[1]), 0.0, distance)
    points = np.clip(origin + np.where(upward, distance, -distance), bounds.lower, bounds.upper)
    for block in bounds.matrices:
        count = block.variables
        kept = ~at_times(count) | (np.arange(count) == 0)
        roots = rng.normal(size=(_POINTS, count, count)) * kept[:, None, :]
        roots *= np.where(at_times(count), 0.0, np.sqrt(sizes(count)))[..., None]
        points = block.put(points, roots @ roots.mT)
    return points


def _around(estimates: Matrix, scales: Matrix, bounds: Bounds) -> np.ndarray:
    rng, rows = np.random.default_rng(0), np.arange(_POINTS) % len(estimates)
    reach = _REACH ** rng.uniform(-1, 1, (_POINTS, 1))
    moves = reach * rng.uniform(-1, 1, (_POINTS, estimates.shape[1]))
    points = estimates[rows] + scales[rows] * moves
    points = np.where((bounds.lower < points) & (points < bounds.upper), points, estimates[rows])
    for block in bounds.matrices:
        # Neither a change of units nor more variance can make a matrix indefinite.
        shifts = np.abs(block.variances(scales[rows] * moves))[..., None] * np.eye(block.variables)
        units = np.exp(rng.uniform(-1, 1, (_POINTS, block.variables, 1)))
        points = block.put(points, units * (block.matrix(estimates[rows]) + shifts) * units.mT)
    return points
