"""Whether a log-likelihood has lost its digits to rounding, as it can far from the estimate."""

import functools
import math

import numpy as np

from jaxlik.likelihood.compiled_model import CompiledModel
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.numerics.shapes import Vector

# A rounding error in the log-likelihood beyond this leaves its derivatives too few digits for r*.
NOISY = 1e-9
_PROBE = 1e-4


class Digits:
    def __init__(self, model: CompiledModel, padded: Padded, summary: FitSummary) -> None:
        self._model, self._padded, self._summary = model, padded, summary

    def are_lost(self, theta: Vector, least: float = NOISY) -> bool:
        error = self._rounding_error(theta)
        return error > least and error > 100 * self._error_at_estimate

    @functools.cached_property
    def _error_at_estimate(self) -> float:
        summary = self._summary
        last_digits = np.sum(summary.theta**2 * np.abs(np.diagonal(summary.observed)))
        measured = self._rounding_error(summary.theta)
        return max(measured, float(np.finfo(float).eps) * math.sqrt(last_digits))

    @np.errstate(all="ignore")
    def _rounding_error(self, theta: Vector) -> float:
        """How far the log-likelihood's second difference is from its second derivative."""
        model, padded, bounds = self._model, self._padded, self._model.objective.space.bounds
        at = model.expand(theta, padded)[0]
        room = np.minimum(theta - bounds.lower, bounds.upper - theta)
        size = np.abs(theta) + self._summary.scale
        width = np.fmin(np.abs(np.diagonal(at.information)) ** -0.5, size)
        step = (theta + _PROBE * np.minimum(width, room)) - theta
        below, above = (model.expand(end, padded)[0].loglik for end in (theta - step, theta + step))
        error = np.abs(below + above - 2 * at.loglik + step @ at.information @ step)
        # A large sum is inexact in proportion, which harms nothing.
        return float(error - 1e-13 * np.abs(at.loglik))
