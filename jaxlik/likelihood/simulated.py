"""The kernels of a family whose S, q and expected information come from Monte Carlo.

Its log-density may be costly to compile and to run. So each use of it is a kernel of its own,
called from Python, and the draws at the estimate are made and scored only once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.batching import Single
from jaxlik.likelihood import statistics
from jaxlik.likelihood.interest import Constraint, Interest
from jaxlik.likelihood.kernels import Kernels, Start
from jaxlik.likelihood.objective import Data, Expansion, Objective
from jaxlik.models.parameters import ParameterSpace


class Draws(NamedTuple):
    """Outcomes drawn at one point, as (units, draws, ...), scored at that point."""

    outcomes: Array
    loglik: np.ndarray
    score: np.ndarray  # less each unit's mean

    @np.errstate(all="ignore")
    def covariance(self, values: np.ndarray) -> np.ndarray:
        """Of the score with `values`, summed over the units."""
        centred = values - values.mean(axis=1, keepdims=True)
        return np.einsum("udj,ud...->j...", self.score, centred) / values.shape[1]


class SimulatedKernels(Kernels):
    """For one data set at a time: the draws already fill the processor."""

    def __init__(self, objective: Objective, interest: Interest, start: Start) -> None:
        super().__init__(objective, interest, start, Single())

        def known(*values: Any) -> Objective:
            return cast(Objective, _Known(objective.space, *values))

        self._finish_summary = jax.jit(
            lambda values, theta, data: statistics.summarise(known(*values), theta, data)
        )
        self._finish_comparison = jax.jit(
            lambda values, *given: statistics.compare(known(*values), interest, *given)
        )
        self.summarise = cast(Any, self._summarise_by_draws)
        self.compare = cast(Any, self._compare_by_draws)

    def _draw(self, theta: Array, data: Data) -> Draws:
        outcomes = self.objective.outcomes(theta, data)
        loglik, score = map(np.asarray, self.objective.score_each(theta, outcomes, data))
        with np.errstate(all="ignore"):
            return Draws(outcomes, loglik, score - score.mean(axis=1, keepdims=True))

    def _summarise_by_draws(self, _wanted: Any, theta: Array, data: Data) -> statistics.FitSummary:
        draws = self._draw(theta, data)
        values = (self.objective.expand(theta, data), draws.covariance(draws.score))
        return self._finish_summary(values, theta, data)._replace(draws=draws)

    def _compare_by_draws(
        self, wanted: Any, given: tuple[statistics.FitSummary, Array, Constraint], data: Data
    ) -> Any:
        (fit, tilde, constraint), objective = given, self.objective
        draws, given = fit.draws, (fit._replace(draws=None), tilde, constraint)
        at, loglik, score = objective.expand(tilde, data), draws.loglik, draws.score
        if wanted:
            loglik, score = map(np.asarray, objective.score_each(tilde, draws.outcomes, data))
        with np.errstate(all="ignore"):
            skovgaard = draws.covariance(score), draws.covariance(draws.loglik - loglik)
        unknown = np.full_like(fit.observed, np.nan)
        result = self._finish_comparison((at, unknown, skovgaard), *given, data)
        if wanted and any(each.substituted for each in result[0].corrections):
            there = self._draw(tilde, data)
            return self._finish_comparison(
                (at, there.covariance(there.score), skovgaard), *given, data
            )
        return result


@dataclass(frozen=True)
class _Known:
    """Stands in for the objective, with the answers that `statistics` will ask it for."""

    space: ParameterSpace
    at: Expansion
    expected: Array
    covariances: Any = None

    def expand(self, *_: Any) -> Expansion:
        return self.at

    def expected_information(self, *_: Any) -> Array:
        return self.expected

    def skovgaard(self, *_: Any) -> Any:
        return self.covariances

    def constant(self, *_: Any) -> Array:
        return jnp.zeros(())
