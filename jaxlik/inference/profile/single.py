"""One data set's statistics at any value of the interest."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxlik.inference import preconditioning, stages
from jaxlik.inference.engine import Engine
from jaxlik.inference.profile.asymptote import Asymptote, has_supremum
from jaxlik.inference.profile.constrained import ProfileLikelihood
from jaxlik.inference.profile.search import THOROUGH, ConstrainedSearch, SearchOptions
from jaxlik.inference.routes import Job, affords_every_start
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import HIGHER, ProfilePoint, signed_root
from jaxlik.inference.testing.flags import Flag, Flagged
from jaxlik.inference.testing.methods import METHODS
from jaxlik.likelihood.constraints.interest import Constraint, Interest
from jaxlik.likelihood.covariances import Draws
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector


class ScanPoint(NamedTuple):
    point: ProfilePoint
    statistics: dict[str, Flagged]
    evaluations: int


class SingleProfile:
    """Also takes a supremum at infinity for a maximum.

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
        padded, fitted, interest, selected = preconditioning.holding(
            engine, job, padded, fitted, interest, selected
        )
        self.engine, self.fitted, self.selected = engine, fitted, selected
        self._job, self._padded, comparer = job, padded, engine.comparer(interest)
        profile = ProfileLikelihood.of(comparer, engine.space.bounds, padded, fitted, selected)
        self.estimate, asymptote = float(profile.free.estimate), None
        if has_supremum(engine.objective, fitted):
            gradient = comparer.linearise(fitted.maximum.theta, selected)[1]
            asymptote = Asymptote.of(engine.space.start, fitted.maximum, self.estimate, gradient)
            profile = dataclasses.replace(profile, free=asymptote.as_estimate(profile.free))
        self._profile, self.free, self.is_asymptote = profile, profile.free, asymptote is not None
        self.is_cheap = affords_every_start(engine.objective, job.template)
        maximiser = engine.maximiser(job, interest)
        self.search = ConstrainedSearch(maximiser, profile, padded, asymptote, self.is_cheap)
        self.range = self.search.range
        # A distance within which the profile can change much.
        self.resolution = asymptote.width if asymptote else float(profile.free.scale)
        self.runs_to: float | None = None
        if direction := np.sum(fitted.maximum.runaway * selected) * self.is_asymptote:
            self.runs_to = self.range[bool(direction > 0)]
        self._bridge_ends: dict[tuple[float, bool], Maximum] = {}

    def at(
        self, value: float, options: SearchOptions = THOROUGH, *, diagnose: bool = False
    ) -> ScanPoint:
        """Every statistic for interest = `value`."""
        maximum = self.search.maximise(value, options)
        point = self._point(self._profile, value, maximum, options, diagnose)
        return ScanPoint(point, point.statistics(), int(maximum.evaluations))

    def theta_at(self, point: ProfilePoint) -> np.ndarray:
        """The model's own parameters there: those of `point` may be preconditioned."""
        return np.asarray(stages.in_theta(self.fitted.summary, point.theta))

    def signed_root(self, value: float, options: SearchOptions) -> float:
        """r as `at` gives it, without the cost of its adjustments."""
        maximum = _as_converged(self.search.maximise(value, options))
        return float(signed_root(self.free, np.asarray(value), maximum, maximum.at.loglik))

    def loglik(self, value: float) -> float:
        """The profile log-likelihood alone, by the thorough search."""
        maximum = _as_converged(self.search.maximise(value, THOROUGH))
        return float(maximum.loglik) if maximum.status == Status.CONVERGED else math.nan

    def interest_at(self, theta: Vector) -> float:
        return float(self._profile.comparer.linearise(theta, self.selected)[0])

    def is_relabelled(self, theta: Vector) -> bool:
        """Whether a free search from `theta` ends at the estimate with its parameters exchanged."""
        summary, maximiser = self.fitted.summary, self.engine.maximiser(self._job)
        problem = Problem(theta, Constraint.none(theta), Starts.exactly(1))
        twin = maximiser.search(problem, self._padded)
        same = np.abs(twin.theta[:, None] - summary.theta) < 1e-4 * summary.scale
        exchanged = np.any(same.any(axis=1) & ~same.diagonal())
        return bool(exchanged and np.abs(twin.loglik - summary.loglik) < HIGHER)

    def monte_carlo_errors(self, value: float) -> dict[str, float]:
        """The jackknife's standard error of each statistic that has one."""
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
        point = profile.point(held, _as_converged(maximum), diagnose)
        if not (self.is_asymptote or maximum.status == Status.ASYMPTOTE.value):
            at_end = functools.partial(self._maximise_at_bridge_end, options)
            point = profile.bridged(point, held, at_end, diagnose)
        elif not point.failed:
            lacks_error = self.is_asymptote and bool(np.isnan(self.free.se))
            return _without_adjustments(point, Flag.INFINITE_ESTIMATE, wald=lacks_error)
        if self.search.has_lost_digits(value, point.theta):
            return _without_adjustments(point, Flag.LOST_DIGITS, wald=False)
        return point

    def _maximise_at_bridge_end(self, options: SearchOptions, end: Number, _: Truth) -> Maximum:
        if (key := (float(end), options.thorough)) not in self._bridge_ends:
            self._bridge_ends[key] = self.search.maximise(float(end), options)
        return self._bridge_ends[key]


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
