"""What is known of each of many data sets, once it has been fitted and tested."""

from typing import Any, NamedTuple

import numpy as np

from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import InterestEstimate, ProfilePoint
from jaxlik.inference.testing.flags import FAILED, Flag
from jaxlik.inference.testing.methods import METHOD_NAMES
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.models.parameters import ParameterSpace
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Matrix, Vector, namespace


class ChunkResults(NamedTuple):
    """One entry for each data set, traced or not. Without a test, what concerns one is NaN or 0."""

    theta: np.ndarray
    se: np.ndarray
    covariance: np.ndarray | None  # only if a matrix has named factors, whose errors need it
    loglik: np.ndarray
    converged: np.ndarray
    levelled: np.ndarray  # off at infinity, which is no failure
    runaway: np.ndarray
    unidentified: np.ndarray
    estimate: np.ndarray
    estimate_se: np.ndarray
    scale: np.ndarray  # that standard error, or a rough stand-in where there is none
    statistics: dict[str, np.ndarray]  # by method
    flags: dict[str, np.ndarray]
    constrained: np.ndarray
    worth_retrying: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        unfitted = ~self.converged & ~self.levelled
        return unfitted | FAILED.among(self.flags["r"])  # type: ignore[return-value]


class Errors(NamedTuple):
    """What a batch keeps of each fit's covariance matrix."""

    se: Vector
    covariance: Matrix | None


@np.errstate(all="ignore")
def standard_errors(space: ParameterSpace, summary: FitSummary) -> Errors:
    se = namespace(summary.theta).sqrt(diagonal(summary.covariance))
    return Errors(se, summary.covariance if space.factors else None)


def collect(
    fitted: FreeFit, errors: Errors, free: InterestEstimate | None, point: ProfilePoint | None
) -> ChunkResults:
    summary, converged = fitted.summary, fitted.converged
    unknown = np.full(converged.shape, np.nan)
    statistics: dict[str, Any] = dict.fromkeys(METHOD_NAMES, unknown)
    flags: dict[str, Any] = dict.fromkeys(METHOD_NAMES, np.zeros(converged.shape, int))
    for method, each in point.statistics().items() if point else ():
        statistics[method], flags[method] = each
    tested = (free.estimate, free.se, free.scale) if free and point else (unknown,) * 3
    unfinished = (fitted.status == Status.STALLED.value) | (fitted.status == Status.EXHAUSTED.value)
    unfinished |= (Flag.CONSTRAINED_FIT_FAILED | Flag.HIGHER_MAXIMUM).among(flags["r"])
    unfinished |= converged & summary.is_ill_conditioned
    return ChunkResults._make(
        (
            summary.theta,
            *errors,
            summary.loglik + summary.constant,
            converged,
            fitted.levelled,
            fitted.runaway,
            summary.unidentified & converged[..., None],
            *tested,
            statistics,
            flags,
            point.theta if point else np.full(summary.theta.shape, np.nan),
            unfinished,
        )
    )
