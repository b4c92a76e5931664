"""Joint tests, and REML for any mean, for many data sets. Each starts from its own free fit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxlik.inference.batch.chunk import shape_of_one
from jaxlik.inference.batch.many_fits import FitsInTurn, rows_of
from jaxlik.inference.batch.sizing import chunk_size
from jaxlik.inference.engine import Engine
from jaxlik.inference.reml.estimates import fit_restricted, mean_mask
from jaxlik.inference.results.batch import FittedRows, TestedRows
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.flags import FAILED
from jaxlik.inference.testing.joint import JointHypothesis, JointInterest
from jaxlik.inference.testing.methods import JOINT_METHOD_NAMES
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.unit_sums import Padded


def each_fit(
    engine: Engine, job: Job, data: Data, thorough: bool
) -> Iterator[tuple[FreeFit, Padded]]:
    """Each data set of a batch, with its free fit."""
    size = chunk_size(engine, job.template.y.shape)
    for first in range(0, len(data.y), size):
        chunk = rows_of(data, slice(first, first + size))
        yield from FitsInTurn(engine, job, chunk, engine.start_each(chunk), thorough, None).each()


def reml_rows(engine: Engine, data: Data, mean: str | Sequence[str], thorough: bool) -> FittedRows:
    mask, job, rows = mean_mask(engine.space, mean), _job(data), []
    for fitted, padded in each_fit(engine, job, data, thorough):
        found = fit_restricted(engine, job, padded, fitted, mask)
        fit = (found.theta, found.covariance, found.loglik, found.converged)
        rows.append(_row(fitted, *fit, False, np.zeros(len(found.theta))))
    return FittedRows(*map(np.array, zip(*rows, strict=True)))


def joint_rows(
    engine: Engine, data: Data, interests: JointInterest, null: Any, thorough: bool
) -> tuple[FittedRows, TestedRows]:
    hypothesis, job = JointHypothesis(engine, interests, null), _job(data)
    rows, tests, is_checked = [], [], False
    for fitted, padded in each_fit(engine, job, data, thorough):
        summary, converged = fitted.summary, bool(fitted.converged)
        if fitted.can_be_tested and not is_checked:
            hypothesis.check_independent(summary)
            is_checked = True
        loglik = float(summary.loglik + summary.constant)
        fit = (summary.theta, summary.covariance, loglik, converged)
        rows.append(_row(fitted, *fit, fitted.levelled, fitted.runaway))
        tests.append(hypothesis.test(job, fitted, padded, thorough))
    values, flags = (
        {m: np.array([each.statistics[m][part] for each in tests]) for m in JOINT_METHOD_NAMES}
        for part in (0, 1)
    )
    estimates = np.array([each.estimates for each in tests])
    tested = TestedRows(estimates, values, flags, np.asarray(FAILED.among(flags["w"])))
    return FittedRows(*map(np.array, zip(*rows, strict=True))), tested


def _job(data: Data) -> Job:
    return Job(shape_of_one(data), len(data.y), in_turn=True)


@np.errstate(invalid="ignore")
def _row(
    fitted: FreeFit, theta: Any, covariance: Any, loglik: float, converged: bool, *way_out: Any
) -> tuple[Any, ...]:
    """One row of `FittedRows`."""
    unidentified = fitted.summary.unidentified & fitted.converged
    se = np.sqrt(np.diagonal(covariance))
    return theta, se, loglik, converged, unidentified, covariance, *way_out
