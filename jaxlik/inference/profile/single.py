"""One data set's profile likelihood, with the care that a batch cannot afford."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxlik.inference import stages
from jaxlik.inference.engine import Engine
from jaxlik.inference.profile.constrained import ProfileLikelihood
from jaxlik.inference.profile.continuation import Neighbour, continue_to
from jaxlik.inference.profile.digits import NOISY, Digits
from jaxlik.inference.routes import Job, affords_every_start
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import HIGHER, InterestEstimate, ProfilePoint, signed_root
from jaxlik.inference.testing.flags import Flag
from jaxlik.inference.testing.methods import METHODS, Flagged
from jaxlik.likelihood import rstar
from jaxlik.likelihood.constraints.interest import Constraint, Interest
from jaxlik.likelihood.covariances import Draws
from jaxlik.likelihood.objective import Objective
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.models.gaussian import Gaussian
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector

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


class ScanPoint(NamedTuple):
    point: ProfilePoint
    statistics: dict[str, Flagged]
    evaluations: int


def has_supremum(objective: Objective, fitted: FreeFit) -> bool:
    """Whether the fit levelled off at infinity, at a height that r can be measured from.

    A Gaussian fit that does so has as a rule slid onto a plateau, from a poor start.
    """
    levelled = bool(fitted.status == Status.ASYMPTOTE.value)
    return levelled and not isinstance(objective.family, Gaussian)


class SingleProfile:
    """Also takes a supremum at infinity for a maximum, since r is finite there all the same.

    `estimate` is then the far point at which the search stopped, and `runs_to` where it was going.
    """

    def __init__(
        self,
        engine: Engine,
        job: Job,
        padded: Padded,
        fitted: FreeFit,
        interest: Interest,
        selected: Mask,
    ) -> None:
        self.engine, self.fitted, self.selected, self._padded = engine, fitted, selected, padded
        self._maximiser, self._free_maximiser = (
            engine.maximiser(job, interest),
            engine.maximiser(job),
        )
        comparer = engine.comparer(interest)
        self._profile = ProfileLikelihood.of(
            comparer, engine.space.bounds, padded, fitted, selected
        )
        self.estimate, self.range = self._profile.free.estimate, comparer.range(selected)
        self.is_cheap = affords_every_start(engine.objective, job.template)
        self.evaluations = 0
        self._digits = Digits(engine.model, padded, fitted.summary)
        self._bridge_ends: dict[tuple[float, bool], Maximum] = {}

        self.is_asymptote = has_supremum(engine.objective, fitted)
        self.runs_to: float | None = None
        self.resolution = float(self.free.scale)  # a distance in which the profile can change much
        if self.is_asymptote:
            self._start_from_an_asymptote()

    @property
    def free(self) -> InterestEstimate:
        return self._profile.free

    def at(
        self, value: float, options: SearchOptions = THOROUGH, *, diagnose: bool = False
    ) -> ScanPoint:
        """Every statistic for interest = `value`."""
        maximum = self.maximise(value, options)
        point = self._point(self._profile, value, maximum, options, diagnose)
        return ScanPoint(point, point.statistics(), int(maximum.evaluations))

    def signed_root(self, value: float, options: SearchOptions) -> float:
        """r as `at` gives it, without the cost of its adjustments."""
        maximum = _as_converged(self.maximise(value, options))
        return float(signed_root(self.free, np.asarray(value), maximum, maximum.at.loglik))

    def loglik(self, value: float) -> float:
        """The profile log-likelihood alone, by the thorough search."""
        maximum = _as_converged(self.maximise(value, THOROUGH))
        return float(maximum.loglik) if maximum.status == Status.CONVERGED else math.nan

    def maximise(self, value: float, options: SearchOptions) -> Maximum:
        """The constrained fit."""
        thorough = options.thorough and self.is_cheap
        problem = self._profile.problem(np.asarray(value), self.free.converged, thorough)
        maximum = self._search(value, self._with_better_start(problem, value, options))
        is_lost = maximum.status == Status.INVALID.value or (
            self.is_asymptote and not _has_reached(maximum)
        )
        if is_lost and problem.starts.least > 0:
            known = options.neighbour or Neighbour(float(self.estimate), self.fitted.summary.theta)
            if (start := self._continue(known, value)) is not None:
                return self._search(value, problem._replace(start=start))
        return maximum

    def interest_at(self, theta: Vector) -> float:
        return float(self._profile.comparer.linearise(theta, self.selected)[0])

    def can_take(self, value: float, near: Neighbour) -> bool:
        """Whether any parameters `near` that fit give the interest this value, likely or not."""
        problem = self._profile.problem(np.asarray(value), np.asarray(True), thorough=False)
        return self._maximiser.can_meet(problem._replace(start=near.theta))

    def is_far(self, value: float) -> bool:
        """Whether `value` lies so far out that the arithmetic may give out there."""
        return abs(value - float(self.estimate)) > _FAR * float(self.free.scale)

    def is_relabelled(self, theta: Vector) -> bool:
        """Whether a free search from `theta` ends at the estimate with its parameters exchanged."""
        summary, problem = (
            self.fitted.summary,
            Problem(theta, Constraint.none(theta), Starts.exactly(1)),
        )
        twin = self._free_maximiser.search(problem, self._padded)
        same = np.abs(twin.theta[:, None] - summary.theta) < 1e-4 * summary.scale
        exchanged = np.any(same.any(axis=1) & ~same.diagonal())
        return bool(exchanged and np.abs(twin.loglik - summary.loglik) < HIGHER)

    def monte_carlo_errors(self, value: float) -> dict[str, float]:
        """The jackknife's standard error of each statistic that has one."""
        if not (groups := self.engine.covariances.jackknife(self.fitted.summary.draws)):
            return {}
        maximum = self.maximise(value, THOROUGH)  # which does not depend on the draws
        replicates = [
            self._point(self._with_draws(draws), value, maximum, THOROUGH, False).statistics()
            for draws in groups
        ]
        uncertain = [method.name for method in METHODS if method.uses_expectations]
        spreads = {name: np.var([each[name].value for each in replicates]) for name in uncertain}
        return {name: math.sqrt((len(replicates) - 1) * each) for name, each in spreads.items()}

    def _with_draws(self, draws: Draws) -> ProfileLikelihood:
        """The profile as it would be with other draws, and the same bridge."""
        profile, maximum = self._profile, self.fitted.maximum
        expected = self.engine.covariances.information(maximum.theta, self._padded, draws, True)
        summary = rstar.summarise(
            profile.bounds, maximum.theta, maximum.at, expected, maximum.constant
        )
        fitted = self.fitted._replace(summary=summary._replace(draws=draws))
        linear = profile.comparer.linearise(maximum.theta, self.selected)
        se = stages.estimate_interest(profile.bounds, fitted, *linear).se
        return dataclasses.replace(profile, fitted=fitted, free=self.free._replace(se=se))

    def _point(
        self,
        profile: ProfileLikelihood,
        value: float,
        maximum: Maximum,
        options: SearchOptions,
        diagnose: bool,
    ) -> ProfilePoint:
        held = np.asarray(value, float)
        point = profile.point(held, _as_converged(maximum), diagnose)
        if not (self.is_asymptote or maximum.status == Status.ASYMPTOTE.value):
            at_end = functools.partial(self._maximise_at_bridge_end, options)
            point = profile.bridged(point, held, at_end, diagnose)
        elif not point.failed:
            lacks_error = self.is_asymptote and bool(np.isnan(self.free.se))
            return _without_adjustments(point, Flag.INFINITE_ESTIMATE, wald=lacks_error)
        if self._has_lost_digits(value, point.theta):
            return _without_adjustments(point, Flag.LOST_DIGITS, wald=False)
        return point

    def _maximise_at_bridge_end(self, options: SearchOptions, end: Number, _: Truth) -> Maximum:
        if (key := (float(end), options.thorough)) not in self._bridge_ends:
            self._bridge_ends[key] = self.maximise(float(end), options)
        return self._bridge_ends[key]

    def _with_better_start(self, problem: Problem, value: float, options: SearchOptions) -> Problem:
        if self.is_asymptote:
            # On the way that the free search took: at its end, any change may underflow.
            origin, end = self.engine.space.start, self.fitted.maximum.theta
            share = np.clip(1 + (value - self.estimate) / self._drift, 0, 1) if self._drift else 0.0
            return problem._replace(start=origin + share * (end - origin))
        if not (options.follows and options.neighbour):
            return problem
        start = options.neighbour.theta + self.free.follow * (value - options.neighbour.value)
        starts = problem.starts._replace(least=np.minimum(problem.starts.least, 1.0))
        return problem._replace(start=start, starts=starts)

    def _search(self, value: float, problem: Problem) -> Maximum:
        free = self.fitted.maximum
        if self.is_asymptote:
            constraint = problem.constraint._replace(scale=free.initial_width)
            maximum = self._maximiser.maximise(
                problem._replace(constraint=constraint), self._padded
            )
            # However a search ends, it can do no better than the supremum.
            if np.abs(maximum.loglik - free.loglik) < HIGHER:
                maximum = maximum._replace(status=np.asarray(float(Status.ASYMPTOTE)))
        elif self._has_lost_digits(value, np.where(self.selected, value, problem.start), _HOPELESS):
            one = Starts.exactly(np.minimum(problem.starts.least, 1.0))
            maximum = self._maximiser.search(problem._replace(starts=one), self._padded)
        else:
            maximum = self._maximiser.maximise(problem, self._padded)
        self.evaluations += int(maximum.evaluations)
        return maximum

    def _continue(self, known: Neighbour, value: float) -> Vector | None:
        def fit(stage: float, start: Vector) -> Vector | None:
            problem = self._profile.problem(np.asarray(stage), np.asarray(True), thorough=False)
            found = self._search(stage, Problem(start, problem.constraint, Starts.exactly(1)))
            return found.theta if _has_reached(found) else None

        if not self.can_take(value, known):
            return None
        return continue_to(value, known, fit, ~self.engine.space.has_bound)

    def _start_from_an_asymptote(self) -> None:
        maximum, start = self.fitted.maximum, self.engine.space.start
        gradient = self._profile.comparer.linearise(maximum.theta, self.selected)[1]
        way_out = np.where(maximum.runaway == 0, 0.0, maximum.theta - start)
        drift = self._drift = float(np.sum(gradient * way_out))
        if drift and self.selected.any():
            self.runs_to = self.range[bool(np.sum(maximum.runaway * self.selected) > 0)]
        width = np.sqrt(np.sum((gradient * maximum.initial_width) ** 2))
        self.resolution = float(width)
        free = self.free._replace(
            converged=np.asarray(True),
            scale=np.asarray(max(width, np.abs(drift) / 20) if drift else self.free.scale),
            unidentified=np.asarray(False),
        )
        self._profile = dataclasses.replace(self._profile, free=free)

    def _has_lost_digits(self, value: float, theta: Vector, least: float = NOISY) -> bool:
        estimate = float(self.estimate)
        gaps = [(abs(edge - value), abs(edge - estimate)) for edge in self.range]
        by_a_bound = any(0 < gap < _NEAR_A_BOUND * whole for gap, whole in gaps)
        may_have = (by_a_bound or self.is_far(value)) and bool(self.free.converged)
        return may_have and self._digits.are_lost(theta, least)


def _has_reached(maximum: Maximum) -> bool:
    return int(maximum.status) in (Status.CONVERGED, Status.ASYMPTOTE)


def _as_converged(maximum: Maximum) -> Maximum:
    """A supremum at infinity gives r as a maximum does."""
    if maximum.status != Status.ASYMPTOTE.value:
        return maximum
    return maximum._replace(status=np.asarray(float(Status.CONVERGED)))


def _without_adjustments(point: ProfilePoint, cause: Flag, wald: bool) -> ProfilePoint:
    evidence, unknown = point.evidence, np.asarray(np.nan)
    withheld = Flagged(unknown, evidence.r.flags | int(cause))
    evidence = evidence._replace(adjustment=withheld, boundary_adjustment=withheld)
    evidence = evidence._replace(wald=withheld) if wald else evidence
    return point._replace(evidence=evidence, modification=unknown, nuisance=unknown)
