"""Fits one chunk of a job's data sets, by the job's route."""

import jax
import numpy as np

from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.many_fits import (
    FitsInTurn,
    Hypothesis,
    ManyFits,
    VectorisedFits,
    rows_of,
)
from jaxlik.inference.batch.pilot import Maxima
from jaxlik.inference.batch.sizing import batch_here
from jaxlik.inference.engine import Engine
from jaxlik.inference.routes import VECTORISED, Job
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data


def fit_chunk(
    engine: Engine, job: Job, data: Data, count: int, hypothesis: Hypothesis | None, thorough: bool
) -> ManyFits:
    """The free fits of the first `count` data sets of a chunk."""
    thorough = engine.expectations.searches_thoroughly(thorough)
    if engine.route(job).name != VECTORISED:
        data = rows_of(on_host(data), slice(count))
        return FitsInTurn(engine, job, data, engine.start_each(data), thorough, hypothesis)
    size, kernels = len(data.y), engine.vectorised(batch_here())
    loaded = kernels.load(data, np.arange(size) < count, np.full(size, thorough))
    return VectorisedFits(engine, job, loaded, hypothesis, count)


def analyse_chunk(
    engine: Engine, job: Job, data: Data, count: int, hypothesis: Hypothesis | None, thorough: bool
) -> ChunkResults:
    """The results for the first `count` data sets of a chunk."""
    fits = fit_chunk(engine, job, data, count, hypothesis, thorough)
    return fits.results(_nulls(hypothesis, data, count))


def first_maxima(
    engine: Engine, job: Job, data: Data, count: int, hypothesis: Hypothesis | None, thorough: bool
) -> Maxima:
    """What one search finds on a chunk's first `count` data sets, with no refit; for a pilot."""
    fits = fit_chunk(engine, job, data, count, hypothesis, thorough)
    return Maxima.of(fits.first_results(_nulls(hypothesis, data, count)))


def shape_of_one(data: Data) -> Data:
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[1:], each.dtype), data)


def _nulls(hypothesis: Hypothesis | None, data: Data, count: int) -> np.ndarray:
    return np.broadcast_to(hypothesis.null if hypothesis else 0.0, len(data.y))[:count]
