"""The order of the work: which kernels run, and from where.

Arrays may have a leading batch axis, so one data set and a million follow the same code.
"""

from typing import Any

import numpy as np

from jaxlik.inference import stages
from jaxlik.inference.assembly import (
    HIGHER,
    ConstrainedFit,
    ProfilePoint,
    assemble,
    bridge,
    needs_bridge,
)
from jaxlik.inference.stages import FreeFit
from jaxlik.likelihood.compiled_model import place
from jaxlik.likelihood.interest import Constraint, Coordinate
from jaxlik.likelihood.kernels import Kernels, Placed
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.search import Effort, Peak
from jaxlik.likelihood.search_loop import unsearched
from jaxlik.likelihood.statistics import FitSummary
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector

_FALL_BACKS = 8
_FALL_BACK_BUDGET = 20_000  # evaluations


def fit(
    kernels: Kernels, data: Placed, start: Vector, wanted: Any = np.True_, thorough: bool = True
) -> FreeFit:
    """The free fit. Unless `thorough`, the scattered climbs are made only in doubt."""
    start, wanted = np.asarray(start), np.asarray(wanted)
    data = kernels.place(data, batched=wanted.ndim > 0)
    effort = stages.effort(kernels.objective.space.bounds, wanted, thorough)
    free = stages.no_constraint(start)
    if wanted.ndim == 0:
        kernels.prepare(start, free, effort, data)
    peak = maximise(kernels, data, start, free, effort)
    if wanted.ndim == 0:
        peak = kernels.reconsider(peak, start, data)
    return stages.free_fit(peak, kernels.summarise(wanted, peak, data), start, wanted)


def summarise(kernels: Kernels, data: Placed, theta: Vector) -> FitSummary:
    """As if one data set's estimate were `theta`."""
    at, constant = kernels.model.expand(theta, place(data))
    peak = unsearched(theta)._replace(at=at, constant=constant)
    return kernels.summarise(np.asarray(True), peak, data)


class ProfileLikelihood:
    """A free fit, seen through one parameter of interest."""

    def __init__(
        self, kernels: Kernels, fitted: FreeFit, selected: Mask, data: Data, thorough: bool = True
    ) -> None:
        self.kernels, self.fitted, self._bounds = kernels, fitted, kernels.objective.space.bounds
        theta = fitted.summary.theta
        self.data = kernels.place(data, batched=theta.ndim > 1)
        self.selected = np.full(theta.shape, selected)
        self.estimate, self._gradient = kernels.linearise(theta, self.selected)
        self.free = stages.estimate_interest(self._bounds, fitted, self.estimate, self._gradient)
        outcomes = data.y.shape[theta.ndim - 1 :]
        self.is_cheap = stages.is_cheap(kernels.objective, outcomes)
        self._thorough = thorough and self.is_cheap

    def at(self, value: Any, *, diagnose: bool = False) -> ProfilePoint:
        """Every statistic for interest = `value`."""
        free = self.free
        value = np.full(self.estimate.shape, value, float)[()]
        point = assemble(free, self._hold(value, free.converged, diagnose))
        near = self._needs_bridge(point, value)
        if not near.any():
            return point
        *ends, share = stages.bridge_ends(free, value)
        below, above = (self._bridge_end(np.asarray(end), near, diagnose) for end in ends)
        return bridge(point, near, below, above, share)

    def _bridge_end(self, value: Number, near: Truth, diagnose: bool) -> ProfilePoint:
        return assemble(self.free, self._hold(value, near, diagnose))

    def _needs_bridge(self, point: ProfilePoint, value: Number) -> Truth:
        return needs_bridge(self.free, point, value)

    def _search(self, value: Number, start: Vector, constraint: Constraint, effort: Effort) -> Peak:
        return maximise(self.kernels, self.data, start, constraint, effort)

    def _hold(self, value: Number, wanted: Truth, diagnose: bool) -> ConstrainedFit:
        start, constraint, effort = self._aim(value, wanted, self._thorough)
        peak = self._search(value, start, constraint, effort)
        return self._judge(value, peak, constraint, diagnose)

    def _aim(
        self, value: Number, wanted: Truth, thorough: bool
    ) -> tuple[Vector, Constraint, Effort]:
        start, constraint, possible = stages.hold(
            self._bounds, self.fitted.summary, self.free, self.selected, value
        )
        return start, constraint, stages.effort(self._bounds, wanted & possible, thorough)

    def _judge(
        self, value: Number, peak: Peak, constraint: Constraint, diagnose: bool
    ) -> ConstrainedFit:
        summary, reached = self.fitted.summary, np.asarray(peak.status == Status.CONVERGED.value)
        given = (summary, peak.theta, peak.at, constraint)
        comparison = self.kernels.compare(reached, given, self.data, diagnose)
        return stages.constrained_fit(self._bounds, summary, value, peak, comparison)


def maximise(
    kernels: Kernels, data: Placed, start: Vector, constraint: Constraint, effort: Effort
) -> Peak:
    peak = kernels.maximise(start, constraint, effort, data)
    can_fall_back = start.ndim == 1 and isinstance(kernels.interest, Coordinate)
    for _ in range(_FALL_BACKS if can_fall_back else 0):
        if int(peak.status) not in (Status.STALLED, Status.EXHAUSTED):
            break
        size = np.where(peak.theta == 0, np.inf, np.abs(peak.theta))
        scale = np.minimum(size, constraint.scale)
        closer = kernels.ascend(peak.theta, constraint.selected, scale, data)
        again = kernels.maximise(closer, constraint, effort, data)
        gain, evaluations = again.loglik - peak.loglik, again.evaluations + peak.evaluations
        peak = (again if gain >= -HIGHER else peak)._replace(evaluations=evaluations)
        if not gain > 0 or evaluations > _FALL_BACK_BUDGET:
            break
    return peak
