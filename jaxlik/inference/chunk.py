"""Fits and tests one chunk of data sets on a device, with the kernels that fit a single one."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.compiler.batching import Batch
from jaxlik.compiler.emission import add_up_at_once
from jaxlik.inference import procedure
from jaxlik.inference.engine import Engine
from jaxlik.inference.flags import FAILED, Flag
from jaxlik.inference.methods import METHOD_NAMES
from jaxlik.inference.procedure import ProfileLikelihood
from jaxlik.likelihood.interest import Interest
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data
from jaxlik.numerics.shapes import Mask, Number, Vector

# These sizes decide a study's random streams, so stored folders depend on them.
_LARGEST_CHUNK = 8192
_NUMBERS_IN_A_CHUNK = 2**20
_SIMULATED_CHUNK = 16

_CPU_BLOCK = 64


class Hypothesis(NamedTuple):
    interest: Interest
    selected: np.ndarray
    null: Any


class ChunkResults(NamedTuple):
    """One entry for each data set. What concerns a test is NaN or 0 without a hypothesis."""

    theta: Vector
    se: np.ndarray
    loglik: Number
    converged: np.ndarray
    unidentified: Mask
    estimate: np.ndarray
    statistics: dict[str, np.ndarray]  # by method
    flags: dict[str, np.ndarray]
    constrained: np.ndarray
    worth_retrying: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        return ~self.converged | FAILED.among(self.flags["r"])


def chunk_size(engine: Engine, outcomes: tuple[int, ...]) -> int:
    """How many data sets with outcomes of this shape go into one chunk."""
    if engine.expectations.draws:
        return _SIMULATED_CHUNK
    return _power_of_two(_NUMBERS_IN_A_CHUNK / _footprint(engine, outcomes), _LARGEST_CHUNK)


def batch_for(platform: str) -> Batch:
    """A CPU wants blocks that fit its cache, and an accelerator all the work at once."""
    return Batch(_CPU_BLOCK) if platform == "cpu" else Batch(_LARGEST_CHUNK, add_up_at_once)


def analyse_chunk(
    engine: Engine, data: Data, count: int, hypothesis: Hypothesis | None, thorough: bool
) -> ChunkResults:
    """The first `count` data sets of a chunk."""
    size = len(data.y)
    if engine.expectations.draws:
        starts: Any = engine.kernels().start
        each = [_alone(engine, data, index, starts, hypothesis) for index in range(count)]
        rows = jax.tree.map(lambda *columns: np.stack(columns), *each)
        rows.worth_retrying[:] = Flag.HIGHER_MAXIMUM.among(rows.flags["r"])
    else:
        (device,) = data.y.devices()
        run = batch_for(device.platform)
        starts = engine.kernels(None, run).start(data)
        rows = _analyse(engine, run, data, starts, np.arange(size) < count, hypothesis, thorough)
    rows = jax.tree.map(lambda column: np.array(column[:count]), rows)

    # The few that failed get all that a lone fit does: every climb, and the L-BFGS fall-back.
    for index in np.flatnonzero(rows.worth_retrying):
        higher = rows.flags["r"][index] & Flag.HIGHER_MAXIMUM
        start = (rows.constrained if higher else rows.theta)[index]
        retried = _alone(engine, data, index, lambda _, start=start: start, hypothesis)
        for column, value in zip(*map(jax.tree.leaves, (rows, retried)), strict=True):
            column[index] = value
    return rows


def _alone(
    engine: Engine, data: Data, index: Any, start: Any, hypothesis: Hypothesis | None
) -> ChunkResults:
    """One data set of the chunk, fitted from `start(data set)`."""
    alone = jax.tree.map(lambda array: np.asarray(array)[index], data)
    if hypothesis:
        hypothesis = hypothesis._replace(null=np.broadcast_to(hypothesis.null, len(data.y))[index])
    return _analyse(engine, None, alone, start(alone), np.True_, hypothesis, thorough=True)


def _analyse(
    engine: Engine,
    run: Batch | None,
    data: Data,
    start: Any,
    wanted: Any,
    hypothesis: Hypothesis | None,
    thorough: bool,
) -> ChunkResults:
    fitted = procedure.fit(engine.kernels(None, run), data, start, wanted, thorough)
    summary, converged = fitted.summary, np.asarray(fitted.converged)
    estimate = np.full(converged.shape, np.nan)
    statistics: dict[str, Any] = dict.fromkeys(METHOD_NAMES, estimate)
    flags: dict[str, Any] = dict.fromkeys(METHOD_NAMES, np.zeros(converged.shape, int))
    constrained: Any = np.full(summary.theta.shape, np.nan)
    if hypothesis is not None:
        kernels = engine.kernels(hypothesis.interest, run)
        profile = ProfileLikelihood(kernels, fitted, hypothesis.selected, data, thorough)
        point = profile.at(hypothesis.null)
        estimate, constrained = np.asarray(profile.estimate), point.theta
        for method, each in point.statistics().items():
            statistics[method], flags[method] = each
    unfinished = (fitted.status == Status.STALLED) | (fitted.status == Status.EXHAUSTED)
    unfinished |= (Flag.CONSTRAINED_FIT_FAILED | Flag.HIGHER_MAXIMUM).among(flags["r"])
    with np.errstate(invalid="ignore"):
        se = np.sqrt(np.diagonal(summary.covariance, axis1=-2, axis2=-1))
    return ChunkResults(
        theta=summary.theta,
        se=se,
        loglik=summary.loglik + summary.constant,
        converged=converged,
        unidentified=summary.unidentified & converged[..., None],
        estimate=estimate,
        statistics=statistics,
        flags=flags,
        constrained=constrained,
        worth_retrying=np.asarray(unfinished),
    )


def _footprint(engine: Engine, outcomes: tuple[int, ...]) -> int:
    """Roughly the numbers that one data set and its matrices take."""
    return math.prod(outcomes) * math.prod(outcomes[1:]) + engine.space.size**2 // 2


def _power_of_two(limit: float, largest: int) -> int:
    return min(largest, 2 ** math.floor(math.log2(max(limit, 1))))
