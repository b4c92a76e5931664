"""One data set's constrained fits, with the care that a batch cannot afford."""

from typing import NamedTuple

import numpy as np

from jaxlik.inference.profile.constrained import ProfileLikelihood
from jaxlik.inference.profile.continuation import Neighbour, continue_to
from jaxlik.inference.profile.digits import NOISY, Digits
from jaxlik.inference.testing.evidence import HIGHER
from jaxlik.likelihood.drivers.maximiser import Maximiser
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.numerics.shapes import Vector

# Digits are looked for beyond this many standard errors, or this near to a bound.
_FAR = 20.0
_NEAR_A_BOUND = 0.01

# Beyond this rounding error no search can tell that it has arrived, so one start is enough.
_HOPELESS = 1e-6


class SearchOptions(NamedTuple):
    """How widely a constrained fit searches. Signs of several modes always bring every start."""

    thorough: bool = True  # make the scattered starts, if they are affordable
    neighbour: Neighbour | None = None  # to set out from, if the usual starts cannot be used
    follows: bool = False  # one start from the neighbour stands for all the systematic ones


THOROUGH = SearchOptions()


class ConstrainedSearch:
    def __init__(
        self,
        maximiser: Maximiser,
        profile: ProfileLikelihood,
        padded: Padded,
        is_cheap: bool,
        ends: tuple[float, float],
    ) -> None:
        self._maximiser, self._profile, self._padded = maximiser, profile, padded
        self._levelled, self._is_cheap, self._free = profile.free.levelled, is_cheap, profile.free
        self._digits = Digits(maximiser.model, padded, profile.fitted.summary)
        self.estimate = Neighbour(float(profile.free.estimate), profile.fitted.summary.theta)
        self.range = ends
        self.evaluations = 0

    def maximise(self, value: float, options: SearchOptions) -> Maximum:
        """The maximum with the interest held at `value`."""
        problem = self._problem(value, options.thorough and self._is_cheap)
        maximum = self._search(value, self._with_better_start(problem, value, options))
        if problem.starts.least > 0 and self._lacked_a_usable_start(maximum):
            start = self._continue(options.neighbour or self.estimate, value)
            if start is not None:
                return self._search(value, problem._replace(start=start))
        return maximum

    def can_take(self, value: float, near: Neighbour) -> bool:
        """Whether any parameters `near` that fit give the interest this value, likely or not."""
        return self._maximiser.can_meet(self._problem(value)._replace(start=near.theta))

    def is_far(self, value: float) -> bool:
        """Whether `value` lies so far out that the arithmetic may give out there."""
        return abs(value - self.estimate.value) > _FAR * float(self._free.scale)

    def has_lost_digits(self, value: float, theta: Vector, least: float = NOISY) -> bool:
        gaps = [(abs(edge - value), abs(edge - self.estimate.value)) for edge in self.range]
        by_a_bound = any(0 < gap < _NEAR_A_BOUND * whole for gap, whole in gaps)
        may_have = (by_a_bound or self.is_far(value)) and bool(self._free.converged)
        return may_have and self._digits.are_lost(theta, least)

    def _problem(self, value: float, thorough: bool = False) -> Problem:
        return self._profile.problem(np.asarray(value), self._free.converged, thorough)

    def _with_better_start(self, problem: Problem, value: float, options: SearchOptions) -> Problem:
        if self._levelled or not (options.follows and options.neighbour):
            return problem
        start = options.neighbour.theta + self._free.follow * (value - options.neighbour.value)
        starts = problem.starts._replace(least=np.minimum(problem.starts.least, 1.0))
        return problem._replace(start=start, starts=starts)

    def _search(self, value: float, problem: Problem) -> Maximum:
        held = np.where(self._profile.selected, value, problem.start)
        if not self._levelled and self.has_lost_digits(value, held, _HOPELESS):
            one = Starts.exactly(np.minimum(problem.starts.least, 1.0))
            maximum = self._maximiser.search(problem._replace(starts=one), self._padded)
        else:
            maximum = self._maximiser.maximise(problem, self._padded)
        self.evaluations += int(maximum.evaluations)
        # However a search ends, it can do no better than the supremum.
        if self._levelled and np.abs(maximum.loglik - self._free.loglik) < HIGHER:
            return maximum._replace(status=np.asarray(float(Status.ASYMPTOTE)))
        return maximum

    def _lacked_a_usable_start(self, maximum: Maximum) -> bool:
        """Below an asymptote, a start may also be finite and yet too extreme to move from."""
        if self._levelled:
            return not maximum.is_reached
        return int(maximum.status) == Status.INVALID

    def _continue(self, known: Neighbour, value: float) -> Vector | None:
        def fit(stage: float, start: Vector) -> Vector | None:
            constraint = self._problem(stage).constraint
            found = self._search(stage, Problem(start, constraint, Starts.exactly(1)))
            return found.theta if found.is_reached else None

        if not self.can_take(value, known):
            return None
        return continue_to(value, known, fit, ~self._profile.bounds.has_bound)
