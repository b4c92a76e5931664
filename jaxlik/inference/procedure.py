"""The order of the work: which kernels run, from where, and how r* is put together.

Arrays may have a leading batch axis, so one data set and a million follow the same code.
"""

import math
from enum import IntFlag, auto
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.likelihood.interest import Constraint, Coordinate
from jaxlik.likelihood.kernels import Kernels
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.search import Effort, Peak
from jaxlik.likelihood.statistics import Summary
from jaxlik.numerics.batching import Single

METHODS = ("wald", "r", "rstar", "rstar_boundary")

# Within this many standard errors of the estimate, r* - r is interpolated: it is 0/0 at r = 0.
BRIDGE = 0.02

_SCATTERED_CLIMBS = 12

# Log-likelihoods closer than this are not told apart.
_ROUNDING = 1e-9
_HIGHER = 1e-6

# Up to this much arithmetic for each evaluation, a lone constrained fit makes every climb.
_CHEAP = 50_000


class Flag(IntFlag):
    """What happened to one statistic at one value of the interest."""

    FIT_FAILED = auto()
    CONSTRAINED_FIT_FAILED = auto()
    UNATTAINABLE = auto()
    HIGHER_MAXIMUM = auto()
    UNIDENTIFIED = auto()
    SINGULAR_INFORMATION = auto()
    ESTIMATE_ON_BOUND = auto()
    INTEREST_ON_BOUND = auto()
    CONSTRAINED_ON_BOUND = auto()
    EXPECTED_INFORMATION = auto()
    RATIO_NOT_POSITIVE = auto()
    BRIDGED = auto()


FAILED = Flag.FIT_FAILED | Flag.CONSTRAINED_FIT_FAILED | Flag.UNATTAINABLE | Flag.HIGHER_MAXIMUM


class Fitted(NamedTuple):
    summary: Summary
    status: np.ndarray


class Point(NamedTuple):
    """The interest held at one value. `statistics` and `flags` end in one entry for each method."""

    statistics: np.ndarray
    flags: np.ndarray
    theta: np.ndarray
    loglik: np.ndarray  # less the family's constant
    modification: np.ndarray
    nuisance: np.ndarray  # the part of the published r* - r that nuisance parameters cause


def fit(kernels: Kernels, data: Data, start: Any, wanted: Any = np.True_) -> Fitted:
    """The free fit."""
    start = np.asarray(start)
    free = Constraint(np.zeros(start.shape, bool), np.zeros(start.shape[:-1]), np.ones(start.shape))
    peak = _maximise(kernels, data, start, free, wanted, thorough=isinstance(kernels.run, Single))
    summary = summarise(kernels, data, peak.theta, wanted)
    # A parameter that moved and yet has no effect has gone so far that its effect underflows.
    ran_off = np.any(summary.vanished & ~summary.left_out & (peak.theta != start), axis=-1)
    return Fitted(summary, np.where(ran_off & wanted, Status.DIVERGED, peak.status))


def summarise(kernels: Kernels, data: Data, theta: Any, wanted: Any = np.True_) -> Summary:
    return _host(kernels.summarise(np.asarray(wanted), theta, data))


class Focus:
    """A free fit, seen through one parameter of interest."""

    def __init__(self, kernels: Kernels, fitted: Fitted, selected: np.ndarray, data: Data) -> None:
        self.kernels, self.data, self.summary = kernels, data, fitted.summary
        self.converged = fitted.status == Status.CONVERGED
        summary = self.summary
        self.selected = np.broadcast_to(selected, summary.theta.shape)
        self.estimate, gradient = _host(kernels.linearise(summary.theta, self.selected))
        with np.errstate(all="ignore"):
            involved = gradient != 0
            spread = np.where(involved[..., None, :], summary.covariance, 0.0)
            covariances = np.einsum("...jk,...k->...j", spread, gradient)
            variance = np.sum(np.where(involved, covariances * gradient, 0.0), axis=-1)
            self.se = np.sqrt(np.where(variance > 0, variance, np.nan))
            rough = np.sqrt(np.sum((gradient * summary.scale) ** 2, axis=-1))
            self.scale = np.where(np.isfinite(self.se), self.se, rough)
            # How the unbounded parameters follow the interest, to first order.
            follow = np.where(kernels.objective.space.has_bound, 0.0, covariances)
            self._follow = np.nan_to_num(follow / variance[..., None], posinf=0.0, neginf=0.0)
        self.unidentified = np.any(involved & summary.unidentified, axis=-1)
        self.on_bound = np.any(kernels.objective.space.on_bound(summary.theta), axis=-1)

    def at(self, value: Any) -> Point:
        """Every statistic for interest = `value`."""
        value = np.broadcast_to(np.asarray(value, float), self.estimate.shape)
        point = self._unbridged(value, self.converged)
        reach = BRIDGE * self.scale
        near = self.converged & ~self.unidentified & (abs(value - self.estimate) < reach)
        near &= (point.flags[..., 1] & FAILED) == 0
        if not near.any():
            return point
        below, above = (self._anchor(self.estimate + side * reach, near) for side in (-1, 1))
        share = ((value - self.estimate) / np.where(near, reach, 1.0) + 1)[..., None] / 2
        # A bound may leave only one side to interpolate from.
        lacks_below, lacks_above = ((side.flags[..., 1:2] & FAILED) != 0 for side in (below, above))
        ends = [
            np.concatenate(
                [s.statistics[..., 2:] - s.statistics[..., 1:2], s.nuisance[..., None]], -1
            )
            for s in (below, above)
        ]
        low, high = np.where(lacks_below, ends[1], ends[0]), np.where(lacks_above, ends[0], ends[1])
        bridged = low + share * (high - low)
        inherited = np.where(lacks_below, 0, below.flags) | np.where(lacks_above, 0, above.flags)
        inherited = np.where(lacks_below & lacks_above, below.flags, inherited)
        starred = near[..., None] & (np.arange(len(METHODS)) >= 2)
        statistics = point.statistics[..., 1:2] + bridged[..., [0, 0, 0, 1]]
        return point._replace(
            statistics=np.where(starred, statistics, point.statistics),
            flags=np.where(starred, inherited | Flag.BRIDGED, point.flags),
            nuisance=np.where(near, bridged[..., 2], point.nuisance),
        )

    def _anchor(self, value: np.ndarray, wanted: np.ndarray) -> Point:
        space = self.kernels.objective.space
        outside = self.selected & (
            (value[..., None] < space.lower) | (value[..., None] > space.upper)
        )
        return self._unbridged(value, wanted & ~outside.any(axis=-1))

    @np.errstate(all="ignore")
    def _unbridged(self, value: np.ndarray, wanted: np.ndarray) -> Point:
        kernels, summary, space = self.kernels, self.summary, self.kernels.objective.space
        constraint = Constraint(self.selected, value, summary.scale)
        start = summary.theta + self._follow * (value - self.estimate)[..., None]
        cheap = _work(self.data, space.size) <= _CHEAP and not kernels.objective.family.simulated
        thorough = cheap and isinstance(kernels.run, Single)
        peak = _maximise(kernels, self.data, start, constraint, wanted, thorough)
        reached = wanted & (peak.status == Status.CONVERGED)
        comparison, diagnostics = _host(
            kernels.compare(reached, (summary, peak.theta, constraint), self.data)
        )

        drop = summary.loglik - comparison.loglik
        rounding = _ROUNDING + 1e-14 * abs(summary.loglik)
        higher = reached & (drop < -_HIGHER - rounding)
        r = np.sign(self.estimate - value) * np.sqrt(2 * np.maximum(drop, 0.0))
        # A slope that is not identified has no side for r's sign to tell.
        r = np.where(self.unidentified, np.where(drop < _HIGHER, 0.0, np.nan), r)
        r = np.where(reached & ~higher, r, np.nan)

        failure = (
            Flag.FIT_FAILED * ~self.converged
            | Flag.UNATTAINABLE * (self.converged & (peak.status == Status.INVALID))
            | Flag.CONSTRAINED_FIT_FAILED * (wanted & ~reached & (peak.status != Status.INVALID))
            | Flag.HIGHER_MAXIMUM * higher
        )
        common = Flag.UNIDENTIFIED * self.unidentified | Flag.ESTIMATE_ON_BOUND * self.on_bound
        newly_on_bound = space.on_bound(peak.theta) & ~space.on_bound(summary.theta)
        of_r = (
            common | failure | Flag.CONSTRAINED_ON_BOUND * (reached & newly_on_bound.any(axis=-1))
        )

        pair = r[..., None]
        computed = np.isfinite(pair) & ~self.unidentified[..., None]
        undroppable = computed & comparison.interest_on_bound[..., None] & np.array([False, True])
        singular = computed & ~np.isfinite(comparison.log_u) & (drop > rounding)[..., None]
        wrong_sign = (
            computed & ~singular & ~((comparison.sign_u * pair > 0) & (drop > rounding)[..., None])
        )
        defined = computed & ~undroppable & ~singular & ~wrong_sign
        starred = np.where(defined, pair + (comparison.log_u - np.log(abs(pair))) / pair, np.nan)
        of_starred = (
            of_r[..., None]
            | Flag.INTEREST_ON_BOUND * undroppable
            | Flag.SINGULAR_INFORMATION * (singular & ~undroppable)
            | Flag.RATIO_NOT_POSITIVE * (wrong_sign & ~undroppable)
            | Flag.EXPECTED_INFORMATION
            * (computed & (summary.substituted | comparison.substituted))
        )

        wald = np.where(self.converged, (self.estimate - value) / self.se, np.nan)
        of_wald = common | Flag.FIT_FAILED * ~self.converged
        of_wald |= Flag.SINGULAR_INFORMATION * (
            self.converged & ~self.unidentified & np.isnan(wald)
        )
        modification, log_nuisance = diagnostics or (np.nan, np.nan)
        return Point(
            statistics=np.concatenate([wald[..., None], pair, starred], axis=-1),
            flags=np.concatenate([of_wald[..., None], of_r[..., None], of_starred], axis=-1),
            theta=peak.theta,
            loglik=np.where(reached, comparison.loglik, np.nan),
            modification=np.where(reached, modification, np.nan),
            nuisance=np.where(defined[..., 0], log_nuisance / r, np.nan),
        )


def _maximise(
    kernels: Kernels, data: Data, start: Any, constraint: Constraint, wanted: Any, thorough: bool
) -> Peak:
    most = float(kernels.systematic_climbs) + _SCATTERED_CLIMBS
    least = most if thorough else float(kernels.systematic_climbs)
    effort = Effort(np.where(wanted, least, 0.0), np.where(wanted, most, 0.0))
    peak: Peak = _host(kernels.maximise(start, constraint, effort, data))
    can_fall_back = isinstance(kernels.run, Single) and isinstance(kernels.interest, Coordinate)
    if can_fall_back and peak.status in (Status.STALLED, Status.EXHAUSTED):
        scale = np.where(
            peak.theta == 0, constraint.scale, np.minimum(abs(peak.theta), constraint.scale)
        )
        closer = np.asarray(kernels.ascend(peak.theta, constraint.selected, scale, data))
        again: Peak = _host(kernels.maximise(closer, constraint, effort, data))
        return again if again.loglik >= peak.loglik - _HIGHER else peak
    return peak


def _work(data: Data, parameters: int) -> int:
    return data.y.size * math.prod(data.y.shape[1:]) ** 2 * parameters**2


def _host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)
