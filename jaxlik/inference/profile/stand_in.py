"""A parameter that is held in place of a function of interest, where that comes to the same.

r and r* do not depend on the interest's scale. So a monotone function of one parameter needs no
search of its own, and a share of a variance is 0 just where that variance is. The parameter also
serves where the function has no derivative, as a standard deviation has none at 0.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxlik.inference.testing.evidence import InterestEstimate, ProfilePoint
from jaxlik.inference.testing.flags import Flag, Flagged
from jaxlik.likelihood.constraints.ranges import Equivalent, Outline
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.roots import find_root
from jaxlik.numerics.shapes import Vector

_STRIDE_GROWTH = 4.0


class StandIn:
    """The `function` and the `summary` of the free fit are in the model's own parameters."""

    def __init__(
        self,
        function: Callable[[Vector], float],
        outline: Outline,
        bounds: Bounds,
        summary: FitSummary,
    ) -> None:
        self._function, self._outline, self._bounds = function, outline, bounds
        self._theta, self._scale = np.asarray(summary.theta), np.asarray(summary.scale)
        self.sole = outline.sole

    def held_at(self, value: float) -> tuple[Equivalent, float] | None:
        """The parameter and its value that give the function this `value`, if there are such."""
        for end, equivalent, bound in self._outline.bounds_at_ends:
            if value == end:
                return equivalent, bound
        low, high = self._outline.range
        if self.sole is None or not low < value < high:
            return None
        found = self._inverse(self.sole, value)
        return None if math.isnan(found) else (self.sole, found)

    def with_a_scale(self, free: InterestEstimate) -> InterestEstimate:
        """`free`, with the change over one standard error as its scale if it has no slope."""
        if self.sole is None or 0 < free.scale < math.inf:
            return free
        place, bounds = self.sole.place, self._bounds
        ends = self._theta[place] + self._scale[place] * np.array([-1, 1])
        below, above = map(self._along, np.clip(ends, bounds.lower[place], bounds.upper[place]))
        return free._replace(se=np.asarray(np.nan), scale=np.asarray(abs(above - below)))

    def _along(self, value: float) -> float:
        assert self.sole is not None
        is_sole = np.arange(len(self._theta)) == self.sole.place
        return self._function(np.where(is_sole, value, self._theta))

    def _inverse(self, sole: Equivalent, value: float) -> float:
        """Strides from the estimate until the `value` is passed, and then finds the root."""
        place = sole.place
        near, stride = float(self._theta[place]), float(self._scale[place])
        if (miss := value - self._along(near)) == 0:
            return near
        side = math.copysign(1.0, miss) * sole.direction
        bound = float((self._bounds.upper if side > 0 else self._bounds.lower)[place])
        while math.isfinite(far := near + side * stride) and near != bound:
            if side * (far - bound) >= 0:  # ever nearer, so that a tiny root keeps its digits
                closer = bound + (near - bound) / _STRIDE_GROWTH**2
                far = bound if closer == near else closer
            if (value - self._along(far)) * math.copysign(1.0, miss) <= 0:
                return find_root(lambda at: self._along(at) - value, near, far, 0.0)
            near, stride = far, stride * _STRIDE_GROWTH
        return math.nan


@np.errstate(all="ignore")
def as_of_function(
    point: ProfilePoint, direction: int, free: InterestEstimate, value: float
) -> ProfilePoint:
    """The parameter's `point`, with the function's signs and its own Wald statistic."""
    evidence = point.evidence
    wald = (free.estimate - value) / free.se
    lacks_error = np.isnan(wald) & ~np.isnan(evidence.wald.value)
    wald = np.where(np.isnan(evidence.wald.value), np.nan, wald)
    flags = evidence.wald.flags | Flag.SINGULAR_INFORMATION.where(lacks_error)

    def signed(statistic: Flagged) -> Flagged:
        return statistic._replace(value=direction * statistic.value + 0.0)

    evidence = evidence._replace(
        wald=Flagged(wald, flags),
        r=signed(evidence.r),
        adjustment=signed(evidence.adjustment),
        boundary_adjustment=signed(evidence.boundary_adjustment),
    )
    return point._replace(evidence=evidence, nuisance=direction * point.nuisance)
