"""The restricted log-likelihood: the mean's parameters profiled out, less log|i| / 2 for them.

The penalty's derivatives are finite differences along the profile, so they need no kernel beyond
a fit's, and no third derivative of the model.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.covariances import Covariances
from jaxlik.likelihood.drivers.maximiser import Maximiser
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.orthogonal_axes import largest_inflation, orthogonal_axes
from jaxlik.likelihood.preconditioner import EPSILON, WELL_CONDITIONED, Preconditioner
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.numerics.linalg import log_determinant
from jaxlik.numerics.shapes import Truth, Vector

# As shares of a coordinate's width: the step of a difference, which grows with rounding error, and
# how far the penalty's second derivatives stay good enough to steer by.
_DIFFERENCE_STEPS = (5e-4, 0.2)
_SAME_CURVATURE = 0.1

# As a share of the likelihood's own.
_LITTLE_CURVATURE = 0.01


class _Curvature(NamedTuple):
    place: np.ndarray
    matrix: np.ndarray


class Restricted:
    """A function of the parameters that are not in `mean`; it ignores those that are.

    Each fit of the mean starts at the maximum likelihood estimate. From the end of the last one,
    a nonlinear mean would stay on any plateau that a distant trial point had led it to.
    """

    def __init__(
        self,
        maximiser: Maximiser,
        covariances: Covariances,
        data: Padded,
        fit: FitSummary,
        mean: np.ndarray,
    ) -> None:
        self._estimate, self._scale = np.asarray(fit.theta), np.asarray(fit.scale)
        self._maximiser, self._covariances = maximiser, covariances
        self._model, self._data, self._mean = maximiser.model, data, mean
        self._bounds = self._model.objective.space.bounds
        self._curvature: _Curvature | None = None
        self._axes, rounding_error = Preconditioner.identity(len(mean)), fit.rounding_error
        if fit.largest_inflation > WELL_CONDITIONED:
            # Along collinear coordinates, the errors of differences would swamp their contrasts.
            information = self.information(self._estimate)
            axes = orthogonal_axes(information, self._bounds, last=~mean)
            axes = np.where(np.outer(~mean, ~mean), axes, self._axes.axes)
            self._axes = self._axes._replace(axes=axes)
            rounding_error += EPSILON * largest_inflation(information, mean)
        self._step = np.clip(np.cbrt(rounding_error), *_DIFFERENCE_STEPS)
        self._across = self._axes.point(np.eye(len(mean)))

    def maximise(self, starts: Starts, per_start: int) -> Maximum:
        """Its maximum, with the mean's parameters at their estimates there."""
        held = Constraint(self._mean, self._estimate, self._scale)
        problem = Problem(self._estimate, held, starts).along(self._data.preconditioner)
        maximum = self._maximiser.of_function(self.expand, problem, per_start)
        profile = self._profile(np.asarray(maximum.theta))
        return maximum._replace(theta=profile.theta, at=profile.at)

    def information(self, theta: np.ndarray) -> np.ndarray:
        """The expected one, unless it has Monte Carlo error; Cox and Reid allow either."""
        if self._model.objective.family.expectations.draws:
            return np.asarray(self._model.expand(theta, self._data)[0].information)
        return np.asarray(self._covariances.information(theta, self._data, None, is_hat=False))

    @np.errstate(all="ignore")
    def expand(self, point: Vector, expected: Truth | bool, afresh: bool = False) -> Expansion:
        profile, mean, size = self._profile(np.asarray(point)), self._mean, len(point)
        theta = np.asarray(profile.theta)
        at, information = profile.at, self.information(theta)
        penalty = self._half_log_determinant(information)
        if profile.status != Status.CONVERGED.value or np.isnan(penalty):
            return on_host(Expansion._make((np.nan, np.zeros(size), np.eye(size))))
        paths = follow(np.asarray(at.information), mean & ~self._bounds.on_bound(theta), ~mean)
        axes, place = self._axes.axes, self._axes.point(theta)
        spread = np.abs(np.diag(axes.T @ np.nan_to_num(information) @ axes))
        widths = np.fmin(1 / np.sqrt(spread), 1e3 * (np.abs(place) + self._scale))
        below, above = place - self._bounds.lower, self._bounds.upper - place
        steps = np.minimum(self._step * widths, np.maximum(below, above) / 4)
        steps *= np.where(above >= below, 1, -1)

        def rise(*along: Any) -> float:
            moved = theta + sum(steps[k] * paths @ axes[:, k] for k in along)
            return self._half_log_determinant(self.information(moved)) - penalty

        once, twice, others = np.zeros(size), np.zeros(size), np.flatnonzero(~mean)
        once[others], twice[others] = [rise(k) for k in others], [rise(k, k) for k in others]
        score = at.score @ paths - (4 * once - twice) / (2 * steps) @ self._across
        if expected:
            paths = follow(information, mean, ~mean)
            curvature = paths.T @ information @ paths
        else:
            known, near = None if afresh else self._curvature, _SAME_CURVATURE * widths
            if known is None or np.any(abs(place - known.place)[others] > near[others]):
                second = _second_differences(rise, once, twice, others) / np.outer(steps, steps)
                known = self._curvature = _Curvature(place, self._across.T @ second @ self._across)
            curvature = paths.T @ at.information @ paths + known.matrix
        return on_host(Expansion(at.loglik - penalty, score, curvature + np.diag(1.0 * mean)))

    @np.errstate(all="ignore")
    def is_flat(self, theta: np.ndarray, at: Expansion, information: np.ndarray) -> bool:
        """Whether some parameter makes no difference. The curvature is too rough to be sure."""
        widths = 1 / np.sqrt(np.diag(information))
        is_level = np.abs(np.diag(at.information)) * widths**2 < _LITTLE_CURVATURE
        room = self._bounds.upper - theta
        for k in np.flatnonzero(is_level & ~self._mean & ~self._bounds.marks() & (room > widths)):
            moved = theta + np.where(np.arange(len(theta)) == k, widths, 0.0)
            if abs(self.expand(moved, True).loglik - at.loglik) < SETTINGS.same_loglik:
                return True
        return False

    def _profile(self, point: np.ndarray) -> Maximum:
        start = np.where(self._mean, self._estimate, point)
        held = Constraint(~self._mean, start, self._scale)
        return self._maximiser.search(Problem(start, held, Starts.exactly(1)), self._data)

    def _half_log_determinant(self, information: np.ndarray) -> float:
        """NaN where the mean's information is singular, since the adjustment has a pole there."""
        return float(log_determinant(information[np.ix_(self._mean, self._mean)])) / 2


def follow(information: np.ndarray, following: np.ndarray, leading: np.ndarray) -> np.ndarray:
    """In each `leading` column: how theta moves with that coordinate as others are refitted."""
    paths = np.diag(1.0 * leading)
    block, across = np.ix_(following, following), np.ix_(following, leading)
    if np.linalg.slogdet(information[block]).sign != 0:
        paths[across] = -np.linalg.solve(information[block], information[across])
    return paths


def _second_differences(
    rise: Callable[..., float], once: np.ndarray, twice: np.ndarray, coordinates: np.ndarray
) -> np.ndarray:
    differences = np.diag(twice - 2 * once)
    for j, k in itertools.combinations(coordinates, 2):
        differences[j, k] = differences[k, j] = rise(j, k) - once[j] - once[k]
    return differences
