"""The order of the work: which kernels run, and from where.

Arrays may have a leading batch axis, so one data set and a million follow the same code.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.compiler.batching import Single
from jaxlik.inference.assembly import (
    BRIDGE,
    HIGHER,
    ConstrainedFit,
    InterestEstimate,
    ProfilePoint,
    assemble,
    bridge,
    needs_bridge,
)
from jaxlik.likelihood.interest import Constraint, Coordinate
from jaxlik.likelihood.kernels import Kernels
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.search import Effort, Peak
from jaxlik.likelihood.statistics import FitSummary
from jaxlik.numerics.shapes import Number, Truth

_SCATTERED_CLIMBS = 12
_FALL_BACKS = 8

# Up to this much arithmetic for each evaluation, a thorough constrained fit makes every climb.
_CHEAP = 50_000


class FreeFit(NamedTuple):
    summary: FitSummary
    status: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


def fit(
    kernels: Kernels, data: Data, start: Any, wanted: Any = np.True_, thorough: bool = True
) -> FreeFit:
    """The free fit. Unless `thorough`, the scattered climbs are made only in doubt."""
    start = np.asarray(start)
    free = Constraint(np.zeros(start.shape, bool), np.zeros(start.shape[:-1]), np.ones(start.shape))
    peak = _maximise(kernels, data, start, free, wanted, thorough)
    summary = summarise(kernels, data, peak.theta, wanted)
    # A parameter that moved and yet has no effect has gone so far that its effect underflows.
    ran_off = np.any(summary.vanished & ~summary.left_out & (peak.theta != start), axis=-1)
    return FreeFit(summary, np.where(ran_off & wanted, Status.DIVERGED, peak.status))


def summarise(kernels: Kernels, data: Data, theta: Any, wanted: Any = np.True_) -> FitSummary:
    return _host(kernels.summarise(np.asarray(wanted), theta, data))


class ProfileLikelihood:
    """A free fit, seen through one parameter of interest."""

    def __init__(
        self,
        kernels: Kernels,
        fitted: FreeFit,
        selected: np.ndarray,
        data: Data,
        thorough: bool = True,
    ) -> None:
        self.kernels, self.data, self.summary = kernels, data, fitted.summary
        summary = self.summary
        self.selected = np.broadcast_to(selected, summary.theta.shape)
        self.estimate, gradient = _host(kernels.linearise(summary.theta, self.selected))
        with np.errstate(all="ignore"):
            involved = gradient != 0
            spread = np.where(involved[..., None, :], summary.covariance, 0.0)
            covariances = np.einsum("...jk,...k->...j", spread, gradient)
            variance = np.sum(np.where(involved, covariances * gradient, 0.0), axis=-1)
            se = np.sqrt(np.where(variance > 0, variance, np.nan))
            rough = np.sqrt(np.sum((gradient * summary.scale) ** 2, axis=-1))
            self.scale = np.where(np.isfinite(se), se, rough)
            # How the unbounded parameters follow the interest, to first order.
            follow = np.where(kernels.objective.space.has_bound, 0.0, covariances)
            self._follow = np.nan_to_num(follow / variance[..., None], posinf=0.0, neginf=0.0)
        work = _work(data.y.shape[self.estimate.ndim :], selected.shape[-1])
        self._thorough = thorough and work <= _CHEAP and kernels.objective.family.expectations.cheap
        self.free = InterestEstimate(
            converged=fitted.converged,
            estimate=self.estimate,
            se=se,
            scale=self.scale,
            loglik=summary.loglik,
            unidentified=np.any(involved & summary.unidentified, axis=-1),
            on_bound=np.any(kernels.objective.space.on_bound(summary.theta), axis=-1),
        )

    def at(self, value: Any) -> ProfilePoint:
        """Every statistic for interest = `value`."""
        free, reach = self.free, BRIDGE * self.scale
        value = np.broadcast_to(np.asarray(value, float), self.estimate.shape)
        point = assemble(free, self._hold(value, free.converged))
        near = needs_bridge(free, point, value)
        if not near.any():
            return point
        below, above = (
            assemble(free, self._hold(self.estimate + side * reach, near)) for side in (-1, 1)
        )
        with np.errstate(all="ignore"):
            return bridge(point, near, below, above, ((value - self.estimate) / reach + 1) / 2)

    def _hold(self, value: Number, wanted: Truth) -> ConstrainedFit:
        kernels, summary, objective = self.kernels, self.summary, self.kernels.objective
        space, value = objective.space, np.asarray(value)
        if self.selected.any():
            index = np.argmax(self.selected.reshape(-1, space.size)[0])
            wanted = wanted & (space.lower[index] <= value) & (value <= space.upper[index])
        constraint = Constraint(self.selected, value, summary.scale)
        with np.errstate(all="ignore"):
            start = summary.theta + self._follow * (value - self.estimate)[..., None]
        peak = _maximise(kernels, self.data, start, constraint, wanted, self._thorough)
        reached = np.asarray(peak.status == Status.CONVERGED)
        compared = kernels.compare(reached, (summary, peak.theta, constraint), self.data)
        newly_on_bound = (space.on_bound(peak.theta) & ~summary.left_out).any(axis=-1)
        return ConstrainedFit(value, peak, newly_on_bound, *_host(compared))


def _maximise(
    kernels: Kernels, data: Data, start: Any, constraint: Constraint, wanted: Any, thorough: bool
) -> Peak:
    most = float(kernels.systematic_climbs) + _SCATTERED_CLIMBS
    least = most if thorough else float(kernels.systematic_climbs)
    effort = Effort(np.where(wanted, least, 0.0), np.where(wanted, most, 0.0))
    peak: Peak = _host(kernels.maximise(start, constraint, effort, data))
    can_fall_back = isinstance(kernels.run, Single) and isinstance(kernels.interest, Coordinate)
    for _ in range(_FALL_BACKS if can_fall_back else 0):
        if peak.status not in (Status.STALLED, Status.EXHAUSTED):
            break
        size = np.where(peak.theta == 0, np.inf, abs(peak.theta))
        scale = np.minimum(size, constraint.scale)
        closer = np.asarray(kernels.ascend(peak.theta, constraint.selected, scale, data))
        again: Peak = _host(kernels.maximise(closer, constraint, effort, data))
        gain = again.loglik - peak.loglik
        peak = again if gain >= -HIGHER else peak
        if not gain > 0:
            break
    return peak


def _work(outcomes: tuple[int, ...], parameters: int) -> int:
    return math.prod(outcomes) * math.prod(outcomes[1:]) ** 2 * parameters**2


def _host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)
