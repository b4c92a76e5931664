"""Whether a log-likelihood has lost its digits to rounding, as it can far from the estimate."""

import functools
import math

import numpy as np

from jaxlik.likelihood.compiled_model import CompiledModel
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.statistics import FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Vector

# A rounding error in the log-likelihood beyond this leaves its derivatives too few digits for r*.
NOISY = 1e-9
_PROBE = 1e-4


class Digits:
    def __init__(self, model: CompiledModel, padded: Padded, summary: FitSummary) -> None:
        self._model, self._padded, self._summary = model, padded, summary

    def are_lost(
        self, thetas: Vector, least: float = NOISY, at: Expansion | None = None
    ) -> np.ndarray:
        """At each row of `thetas`, where the expansion may be known."""
        noise = self._rounding_errors(thetas, at)
        lost = noise > least
        return lost & (noise > 100 * self._noise_at_estimate) if lost.any() else lost

    @functools.cached_property
    def _noise_at_estimate(self) -> float:
        summary = self._summary
        last_digits = np.sum(summary.theta**2 * np.abs(np.diagonal(summary.observed)))
        measured = self._rounding_errors(summary.theta[None])[0]
        return max(measured, np.finfo(float).eps * math.sqrt(last_digits))

    @np.errstate(all="ignore")
    def _rounding_errors(self, thetas: Vector, at: Expansion | None = None) -> np.ndarray:
        """How far the log-likelihood's second difference is from its second derivative."""
        model, padded, bounds = self._model, self._padded, self._model.objective.space.bounds
        at = at or model.expand_each(thetas, padded)
        room = np.minimum(thetas - bounds.lower, bounds.upper - thetas)
        sizes = np.abs(thetas) + self._summary.scale
        width = np.fmin(np.abs(diagonal(at.information)) ** -0.5, sizes)
        steps = (thetas + _PROBE * np.minimum(width, room)) - thetas
        ends = model.expand_each(np.vstack([thetas - steps, thetas + steps]), padded).loglik
        bend = np.einsum("ki,kij,kj->k", steps, at.information, steps)
        error = np.abs(ends.reshape(2, -1).sum(axis=0) - 2 * at.loglik + bend)
        # A large sum is inexact in proportion, which harms nothing.
        return error - 1e-13 * np.abs(at.loglik)
