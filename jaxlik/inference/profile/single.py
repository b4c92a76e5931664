"""One data set's statistics at any value of the interest."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxlik.inference import preconditioning, stages
from jaxlik.inference.engine import Engine
from jaxlik.inference.profile.constrained import ProfileLikelihood
from jaxlik.inference.profile.continuation import Neighbour
from jaxlik.inference.profile.scan_rules import is_there
from jaxlik.inference.profile.search import THOROUGH, ConstrainedSearch, SearchOptions
from jaxlik.inference.profile.stand_in import StandIn, as_of_function
from jaxlik.inference.routes import Job, affords_every_start
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import InterestEstimate, ProfilePoint, signed_root
from jaxlik.inference.testing.flags import Flag, Flagged
from jaxlik.inference.testing.methods import METHODS
from jaxlik.likelihood.constraints.interest import Constraint, Coordinate, Interest, within
from jaxlik.likelihood.covariances import Draws
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector


class ScanPoint(NamedTuple):
    point: ProfilePoint
    statistics: dict[str, Flagged]
    evaluations: int


class _Substitution(NamedTuple):
    """A parameter's profile, and what to ask of it in place of a function's."""

    profile: "SingleProfile"
    value: float
    options: SearchOptions
    direction: int


class SingleProfile:
    """Also takes a supremum at infinity for a maximum.

    If the interest itself runs off, this `is_asymptote`. `estimate` is then the far point at which
    the search stopped, and `runs_to` where it was going.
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
        self._as_given, own = (padded, fitted), fitted.summary
        outline = engine.comparer(interest).outline(selected, own.theta, own.scale)
        at_theta = functools.partial(engine.comparer(interest).linearise, selected=selected)
        self._stand_in = StandIn(
            lambda at: float(at_theta(at)[0]), outline, engine.space.bounds, own
        )
        self._parameters: dict[int, SingleProfile] = {}
        padded, fitted, interest, selected = preconditioning.holding(
            engine, job, padded, fitted, interest, selected
        )
        self.engine, self.fitted, self.selected = engine, fitted, selected
        self._job, self._padded, comparer = job, padded, engine.comparer(interest)
        profile = ProfileLikelihood.of(comparer, engine.objective, padded, fitted, selected)
        free = self._stand_in.with_a_scale(_on_its_end(profile.free, outline.range))
        profile = dataclasses.replace(profile, free=free)
        self._profile, self.free, self.estimate = profile, free, float(free.estimate)
        self.is_asymptote = bool(free.runs_off)
        self.is_cheap = affords_every_start(engine.objective, job.template)
        maximiser = engine.maximiser(job, interest)
        self.range = outline.range
        self.search = ConstrainedSearch(maximiser, profile, padded, self.is_cheap, self.range)
        # A distance within which the profile can change much.
        asymptote = self.free.asymptote if self.is_asymptote else None
        self.resolution = float(asymptote.width if asymptote else self.free.scale)
        self.runs_to: float | None = None
        if direction := np.sum(fitted.maximum.runaway * selected) * self.is_asymptote:
            self.runs_to = self.range[bool(direction > 0)]
        if sole := outline.sole:
            direction = fitted.maximum.runaway[sole.place] * sole.direction * self.is_asymptote
            self.runs_to = self.range[bool(direction > 0)] if direction else None
            interest = self._parameter(sole.place).interest
        self.interest: Interest = interest  # the one that the fits hold
        self._bridge_ends: dict[tuple[float, bool], Maximum] = {}

    def at(
        self, value: float, options: SearchOptions = THOROUGH, *, diagnose: bool = False
    ) -> ScanPoint:
        """Every statistic for interest = `value`."""
        if (other := self._substitution(value, options)) is None:
            return self._own_at(value, options, diagnose)
        point, _, evaluations = other.profile.at(other.value, other.options, diagnose=diagnose)
        point = as_of_function(point, other.direction, self.free, value)
        point = point._replace(theta=self._point_of(other.profile.theta_at(point)))
        if diagnose and not self._stand_in.sole:  # these depend on the values in between
            own = self._own_at(value, options, diagnose).point
            point = point._replace(modification=own.modification, nuisance=own.nuisance)
        return ScanPoint(point, point.statistics(), evaluations)

    def theta_at(self, point: ProfilePoint) -> np.ndarray:
        """The model's own parameters there: those of `point` may be preconditioned."""
        return np.asarray(stages.in_theta(self.fitted.summary, point.theta))

    def signed_root(self, value: float, options: SearchOptions) -> float:
        """r as `at` gives it, without the cost of its adjustments."""
        if other := self._substitution(value, options):
            return other.direction * other.profile.signed_root(other.value, other.options)
        maximum = self.search.maximise(value, options)
        return float(signed_root(self.free, np.asarray(value), maximum, maximum.at.loglik))

    def loglik(self, value: float) -> float:
        """The profile log-likelihood alone, by the thorough search."""
        if other := self._substitution(value, THOROUGH):
            return other.profile.loglik(other.value)
        maximum = self.search.maximise(value, THOROUGH)
        return float(maximum.loglik) if maximum.is_reached else math.nan

    def has_stand_in(self, value: float) -> bool:
        """Whether a parameter is held in the interest's place at this `value`."""
        return self._stand_in.held_at(value) is not None

    def is_as_good_as_bound(self, value: float) -> bool:
        """Whether the parameter that stands in for the interest is as near a bound as scans go."""
        if (other := self._substitution(value, THOROUGH)) is None:
            return False
        profile = other.profile
        ends = (end for end in profile.range if math.isfinite(end))
        return any(is_there(profile.estimate, profile.resolution, other.value, e) for e in ends)

    def interest_at(self, theta: Vector) -> float:
        return float(self._profile.comparer.linearise(theta, self.selected)[0])

    def free_search(self, start: Vector) -> Maximum:
        """One local search with nothing held."""
        problem = Problem(start, Constraint.none(start), Starts.exactly(1))
        return self.engine.maximiser(self._job).search(problem, self._padded)

    def partial_logliks(self, theta: Vector) -> list[float]:
        """Of the first unit alone, of the first half of the units, and of all but the last."""
        padded, units = self._padded, int(self._padded.units)
        counts = sorted({1, units // 2, units - 1} - {0})
        parts = (padded._replace(units=np.asarray(n, padded.units.dtype)) for n in counts)
        return [float(self.engine.model.expand(theta, part)[0].loglik) for part in parts]

    def monte_carlo_errors(self, value: float) -> dict[str, float]:
        """The jackknife's standard error of each statistic that has one."""
        if other := self._substitution(value, THOROUGH):
            return other.profile.monte_carlo_errors(other.value)
        if not (groups := self.engine.covariances.jackknife(self.fitted.summary.draws)):
            return {}
        maximum = self.search.maximise(value, THOROUGH)  # which does not depend on the draws
        replicates = [
            self._point(self._with_draws(draws), value, maximum, THOROUGH, False).statistics()
            for draws in groups
        ]
        uncertain = [method.name for method in METHODS if method.uses_expectations]
        spreads = {name: np.var([each[name].value for each in replicates]) for name in uncertain}
        return {name: math.sqrt((len(replicates) - 1) * each) for name, each in spreads.items()}

    def _own_at(self, value: float, options: SearchOptions, diagnose: bool) -> ScanPoint:
        maximum = self.search.maximise(value, options)
        point = self._point(self._profile, value, maximum, options, diagnose)
        return ScanPoint(point, point.statistics(), int(maximum.evaluations))

    def _substitution(self, value: float, options: SearchOptions) -> _Substitution | None:
        if (found := self._stand_in.held_at(value)) is None:
            return None
        (place, direction), held = found
        parameter = self._parameter(place)
        if options.neighbour:
            theta = stages.in_theta(self.fitted.summary, options.neighbour.theta)
            neighbour = Neighbour(float(theta[place]), parameter._point_of(theta))
            options = options._replace(neighbour=neighbour)
        return _Substitution(parameter, held, options, direction)

    def _parameter(self, place: int) -> "SingleProfile":
        if place not in self._parameters:
            selected = np.arange(self.engine.space.size) == place
            held = within(self.engine.space, Coordinate(), selected), selected
            self._parameters[place] = SingleProfile(self.engine, self._job, *self._as_given, *held)
        return self._parameters[place]

    def _point_of(self, theta: Vector) -> Vector:
        """The model's own parameters in the coordinates of these fits."""
        preconditioner = self.fitted.summary.preconditioner
        return theta if preconditioner is None else preconditioner.point(theta)

    def _with_draws(self, draws: Draws) -> ProfileLikelihood:
        """The profile as it would be with other draws, and the same bridge."""
        profile, maximum = self._profile, self.fitted.maximum
        summary = self.engine.summarise(self._padded, maximum, draws)
        fitted = self.fitted._replace(summary=summary)
        linear = profile.comparer.linearise(maximum.theta, self.selected, summary.preconditioner)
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
        at_end = functools.partial(self._maximise_at_bridge_end, options)
        point = profile.bridged(profile.point(held, maximum, diagnose), held, at_end, diagnose)
        if Flag.INFINITE_ESTIMATE.among(point.evidence.boundary_adjustment.flags):
            return point
        if self.search.has_lost_digits(value, point.theta):
            return _without_adjustments(point, Flag.LOST_DIGITS)
        return point

    def _maximise_at_bridge_end(self, options: SearchOptions, end: Number, _: Truth) -> Maximum:
        if (key := (float(end), options.thorough)) not in self._bridge_ends:
            self._bridge_ends[key] = self.search.maximise(float(end), options)
        return self._bridge_ends[key]


def _on_its_end(free: InterestEstimate, ends: tuple[float, float]) -> InterestEstimate:
    """A correlation of 1 comes out of its formula with rounding error."""
    for end in ends if free.on_bound else ():
        if math.isfinite(end) and abs(float(free.estimate) - end) < 1e-13 * abs(end):
            return free._replace(estimate=np.asarray(end))
    return free


def _without_adjustments(point: ProfilePoint, cause: Flag) -> ProfilePoint:
    evidence, unknown = point.evidence, np.asarray(np.nan)
    withheld = Flagged(unknown, evidence.r.flags | int(cause))
    evidence = evidence._replace(adjustment=withheld, boundary_adjustment=withheld)
    return point._replace(evidence=evidence, modification=unknown, nuisance=unknown)
