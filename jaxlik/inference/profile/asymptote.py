"""A free fit whose supremum lies at infinity. r is finite there all the same."""

from typing import NamedTuple

import numpy as np

from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import InterestEstimate
from jaxlik.likelihood.objective import Objective
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.likelihood.optimise.state import Status
from jaxlik.models.gaussian import Gaussian
from jaxlik.numerics.shapes import Vector

# With no standard error to go by, a scan counts the way from the start as this many.
_STRIDES_ON_THE_WAY_OUT = 20


def has_supremum(objective: Objective, fitted: FreeFit) -> bool:
    """Whether the fit levelled off at infinity, at a height that r can be measured from.

    A Gaussian fit that does so has as a rule slid onto a plateau, from a poor start.
    """
    levelled = bool(fitted.status == Status.ASYMPTOTE.value)
    return levelled and not isinstance(objective.family, Gaussian)


class Asymptote(NamedTuple):
    """The way from the model's starting values to the far point at which the search stopped."""

    start: Vector
    end: Maximum
    estimate: float  # the interest at the end
    drift: float  # how much of the interest's change on the way comes from what runs off
    width: float  # of the log-likelihood along the interest, at the start

    @staticmethod
    def of(start: Vector, end: Maximum, estimate: float, gradient: Vector) -> "Asymptote":
        way_out = np.where(end.runaway == 0, 0.0, end.theta - start)
        width = np.sqrt(np.sum((gradient * end.initial_width) ** 2))
        return Asymptote(start, end, estimate, float(np.sum(gradient * way_out)), float(width))

    def as_estimate(self, free: InterestEstimate) -> InterestEstimate:
        """`free`, with the far point taken for a maximum."""
        scale = max(self.width, abs(self.drift) / _STRIDES_ON_THE_WAY_OUT)
        return free._replace(
            converged=np.asarray(True),
            scale=np.asarray(scale if self.drift else free.scale),
            unidentified=np.asarray(False),
        )

    def start_for(self, value: float) -> Vector:
        """Where the way passes this `value`. At its end, any change may underflow."""
        share = np.clip(1 + (value - self.estimate) / self.drift, 0, 1) if self.drift else 0.0
        return self.start + share * (self.end.theta - self.start)
