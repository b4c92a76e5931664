"""One data set's profile likelihood, with the care that a batch cannot afford."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.inference import stages
from jaxlik.inference.assembly import BRIDGE, HIGHER, ProfilePoint, assemble, signed_root
from jaxlik.inference.digits import NOISY, Digits
from jaxlik.inference.engine import Engine
from jaxlik.inference.flags import Flag
from jaxlik.inference.methods import METHODS, Flagged
from jaxlik.inference.procedure import ProfileLikelihood
from jaxlik.inference.stages import FreeFit
from jaxlik.likelihood.compiled_model import place
from jaxlik.likelihood.interest import Constraint, Interest
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data, Expansion, Objective
from jaxlik.likelihood.search import Effort, Peak
from jaxlik.models.gaussian import Gaussian
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector

# Digits are looked for beyond this many standard errors, or this near to a bound.
_FAR = 20.0
_NEAR_A_BOUND = 0.01

# Beyond this rounding error no climb can tell that it has arrived, so more would only use up time.
_HOPELESS = 1e-6

# The most values that are fitted together.
_TOGETHER = 32


class Visit(NamedTuple):
    point: ProfilePoint
    statistics: dict[str, Flagged]
    evaluations: Any


def has_supremum(objective: Objective, fitted: FreeFit) -> bool:
    """Whether the fit levelled off at infinity, at a height that r can be measured from.

    A Gaussian fit that does so has as a rule slid onto a plateau, from a poor start.
    """
    return bool(fitted.status == Status.ASYMPTOTE.value) and not isinstance(
        objective.family, Gaussian
    )


class LoneProfile(ProfileLikelihood):
    """Also takes a supremum at infinity for a maximum, since r is finite there all the same.

    `estimate` is then the far point at which the climb stopped, and `runs_to` where it was going.
    """

    def __init__(
        self, engine: Engine, interest: Interest, fitted: FreeFit, selected: Mask, data: Data
    ) -> None:
        super().__init__(engine.kernels(interest), fitted, selected, data)
        self._free_kernels = engine.kernels()
        self.range = self.kernels.range(selected)
        self.evaluations = 0
        self.runs_to: float | None = None
        self.is_asymptote = has_supremum(engine.objective, fitted)
        self._neighbour: tuple[float, Vector] | None = None
        self._peaks: dict[float, Peak] | None = None
        self._bridge_ends: dict[tuple[float, bool, bool], ProfilePoint] = {}
        self._levelled = False
        self._digits = Digits(self.kernels.model, place(self.data), fitted.summary)
        if self.is_asymptote:
            self._start_from_an_asymptote()

    def at(
        self,
        value: Any,
        *,
        diagnose: bool = False,
        briefly: bool = False,
        near: tuple[float, Vector] | None = None,
    ) -> ProfilePoint:
        """Every statistic for interest = `value`.

        `briefly` makes the scattered climbs only in doubt. Given the fit at a value `near` it, one
        climb from there stands for all the systematic ones as well.
        """
        own = self._attempt(briefly, near)
        point = ProfileLikelihood.at(own, value, diagnose=diagnose)
        self.evaluations += own.evaluations
        if own._levelled and not point.failed:
            return _without_adjustments(point, Flag.INFINITE_ESTIMATE, wald=self.is_asymptote)
        if self._has_lost_digits(float(value), point.theta):
            return _without_adjustments(point, Flag.LOST_DIGITS, wald=False)
        return point

    def visit(self, value: float, briefly: bool, near: tuple[float, Vector] | None = None) -> Visit:
        """`at`, with what a scan reads there."""
        before = self.evaluations
        point = self.at(value, briefly=briefly, near=near)
        return Visit(point, point.statistics(), self.evaluations - before)

    def visit_together(self, values: Sequence[float], briefly: bool) -> dict[float, Visit]:
        """Those of the `values` that need no special care, at little more than the cost of one."""
        values = [value for value in values if not self._is_near(value)][:_TOGETHER]
        is_plain = self.is_cheap and self.fitted.converged and not self._bounds.matrices
        if len(values) < 2 or not is_plain:
            return {}
        # A function of interest is traced for each number of rows.
        rows = _TOGETHER if self.kernels.interest.is_curved else len(values)
        held, wanted = np.resize(values, rows), np.arange(rows) < len(values)
        start, constraint, effort = self._aim(held, wanted, self._thorough and not briefly)
        peak = self.kernels.maximise(start, constraint, effort, self.data)
        point = assemble(self.free, self._judge(held, peak, constraint, diagnose=False))
        self.evaluations += int(peak.evaluations.sum())
        sound = wanted & (peak.status == Status.CONVERGED.value)
        if (far := sound & [self._is_far(value) for value in held]).any():
            at = Expansion(*(each[far] for each in peak.at))
            sound[far] = ~self._digits.are_lost(peak.theta[far], at=at)
        evidence = point.evidence._replace(curved=np.full(rows, self.free.curved))
        leaves, tree = jax.tree.flatten(
            Visit(point._replace(evidence=evidence), point.statistics(), peak.evaluations)
        )
        each = zip(values, sound, zip(*leaves, strict=True), strict=False)
        return {value: jax.tree.unflatten(tree, row) for value, is_sound, row in each if is_sound}

    def signed_root(self, value: float, briefly: bool, near: tuple[float, Vector] | None) -> float:
        """r as `at` gives it, without the cost of its adjustments."""
        own, held = self._attempt(briefly, near), np.asarray(value)
        peak = own._search(held, *self._aim(held, self.free.converged, own._thorough))
        self.evaluations += own.evaluations
        return float(signed_root(self.free, held, peak, peak.at.loglik))

    def highest(self, values: Sequence[float]) -> list[float]:
        """The profile log-likelihood alone, by the whole search."""
        heights = {}
        if len(plain := [v for v in values if not self._is_far(v)]) > 1 and self.fitted.converged:
            aimed = self._aim(np.array(plain), np.asarray(True), self._thorough)
            peaks = self.kernels.maximise(*aimed, self.data)
            each = zip(plain, peaks.loglik.tolist(), peaks.status, strict=True)
            heights = {v: height for v, height, status in each if status == Status.CONVERGED.value}
        for value in set(values).difference(heights):
            held = np.asarray(value)
            peak = copy.copy(self)._search(held, *self._aim(held, np.asarray(True), self._thorough))
            heights[value] = float(peak.loglik) if peak.status == Status.CONVERGED else math.nan
        return [heights[value] for value in values]

    def is_relabelled(self, theta: Vector) -> bool:
        """Whether a free climb from `theta` ends at the estimate with its parameters exchanged."""
        summary, effort = self.fitted.summary, Effort(np.ones(()), np.ones(()))
        twin = self._free_kernels.maximise(theta, stages.no_constraint(theta), effort, self.data)
        same = np.abs(twin.theta[:, None] - summary.theta) < 1e-4 * summary.scale
        exchanged = np.any(same.any(axis=1) & ~same.diagonal())
        return bool(exchanged and np.abs(twin.loglik - summary.loglik) < HIGHER)

    def monte_carlo_errors(self, value: float) -> dict[str, float]:
        """The jackknife's standard error of each statistic that has one."""
        if not self.kernels.objective.family.expectations.draws:
            return {}
        summary, again, replicates = self.fitted.summary, copy.copy(self), []
        again._peaks = {}  # the fits do not depend on the draws
        for draws in self.kernels.covariances.jackknife(summary.draws):
            partial = self.kernels.summarise(np.asarray(True), self.fitted.peak, self.data, draws)
            again.fitted = self.fitted._replace(summary=partial)
            free = stages.estimate_interest(
                self._bounds, again.fitted, self.estimate, self._gradient
            )
            again.free = self.free._replace(se=free.se)
            replicates.append(again.at(value).statistics())
        uncertain = [method.name for method in METHODS if method.uses_expectations and replicates]
        spreads = {name: np.var([each[name].value for each in replicates]) for name in uncertain}
        return {name: math.sqrt((len(replicates) - 1) * each) for name, each in spreads.items()}

    def _attempt(self, briefly: bool, near: tuple[float, Vector] | None) -> "LoneProfile":
        """A copy that holds one fit's state, since the threads of a study may share a profile."""
        own = copy.copy(self)
        own._neighbour, own._levelled, own.evaluations = near, self.is_asymptote, 0
        own._thorough &= not briefly
        return own

    def _search(self, value: Number, start: Vector, constraint: Constraint, effort: Effort) -> Peak:
        if self._peaks is not None and float(value) in self._peaks:
            return self._peaks[float(value)]
        if self.is_asymptote:
            peak = self._search_below_an_asymptote(value, constraint, effort)
        else:
            if self._neighbour:
                there, theta = self._neighbour
                start = theta + self.free.follow * (value - there)
                effort = effort._replace(least=np.asarray(np.minimum(effort.least, 1.0)))
            held = np.where(self.selected, value, start)
            if self._has_lost_digits(float(value), held, _HOPELESS):
                one = Effort(*(np.asarray(np.minimum(each, 1.0)) for each in effort))
                peak = self.kernels.maximise(start, constraint, one, self.data)
            else:
                peak = super()._search(value, start, constraint, effort)
        self.evaluations += int(peak.evaluations)
        if peak.status == Status.ASYMPTOTE.value:
            self._levelled, peak = True, peak._replace(status=np.asarray(float(Status.CONVERGED)))
        if self._peaks is not None:
            self._peaks[float(value)] = peak
        return peak

    def _search_below_an_asymptote(
        self, value: Number, constraint: Constraint, effort: Effort
    ) -> Peak:
        """Start on the way that the free climb took: at its end, any change may underflow."""
        free, origin = self.fitted.peak, self.kernels.objective.space.start
        share = np.clip(1 + (value - self.estimate) / self._drift, 0, 1) if self._drift else 0.0
        start = origin + share * (free.theta - origin)
        peak = super()._search(value, start, constraint._replace(scale=free.first_width), effort)
        # However a climb ends, it can do no better than the supremum.
        is_level = np.abs(peak.loglik - free.loglik) < HIGHER
        return peak._replace(status=np.where(is_level, float(Status.ASYMPTOTE), peak.status))

    def _bridge_end(self, value: Number, near: Truth, diagnose: bool) -> ProfilePoint:
        if self._peaks is not None:  # a jackknife's draws differ from one call to the next
            return super()._bridge_end(value, near, diagnose)
        if (key := (float(value), diagnose, self._thorough)) not in self._bridge_ends:
            self._bridge_ends[key] = super()._bridge_end(value, near, diagnose)
        return self._bridge_ends[key]

    def _needs_bridge(self, point: ProfilePoint, value: Number) -> Truth:
        return super()._needs_bridge(point, value) & (not self._levelled)

    def _start_from_an_asymptote(self) -> None:
        peak, free, start = self.fitted.peak, self.free, self.kernels.objective.space.start
        drift = float(np.sum(self._gradient * np.where(peak.runaway == 0, 0.0, peak.theta - start)))
        self._drift = drift
        if drift and self.selected.any():
            self.runs_to = self.range[bool(np.sum(peak.runaway * self.selected) > 0)]
        width = np.sqrt(np.sum((self._gradient * peak.first_width) ** 2))
        self.free = free._replace(
            converged=np.asarray(True),
            se=np.asarray(np.nan),
            scale=np.asarray(max(width, np.abs(drift) / 20) if drift else free.scale),
            unidentified=np.asarray(False),
        )

    def _is_near(self, value: float) -> bool:
        return bool(np.abs(value - self.estimate) < BRIDGE * self.free.scale)

    def _is_far(self, value: float) -> bool:
        estimate = float(self.estimate)
        gaps = [(abs(edge - value), abs(edge - estimate)) for edge in self.range]
        by_a_bound = any(0 < gap < _NEAR_A_BOUND * whole for gap, whole in gaps)
        return by_a_bound or abs(value - estimate) > _FAR * float(self.free.scale)

    def _has_lost_digits(self, value: float, theta: Vector, least: float = NOISY) -> bool:
        may_have = self._is_far(value) and self.free.converged
        return bool(may_have and self._digits.are_lost(theta[None], least)[0])


def _without_adjustments(point: ProfilePoint, cause: Flag, wald: bool) -> ProfilePoint:
    evidence, unknown = point.evidence, np.asarray(np.nan)
    withheld = Flagged(unknown, evidence.r.flags | int(cause))
    evidence = evidence._replace(adjustment=withheld, boundary_adjustment=withheld)
    evidence = evidence._replace(wald=withheld) if wald else evidence
    return point._replace(evidence=evidence, modification=unknown, nuisance=unknown)
