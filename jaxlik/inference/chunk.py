"""Fits and tests one chunk of data sets on a device, with the kernels that fit a single one."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.compiler.batching import Batch
from jaxlik.compiler.emission import add_up_at_once
from jaxlik.inference import procedure
from jaxlik.inference.assembly import FAILED, METHODS, Flag
from jaxlik.inference.engine import Engine
from jaxlik.inference.procedure import Focus
from jaxlik.likelihood.interest import Interest
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data

# These sizes decide a study's random streams, so stored folders depend on them.
_LARGEST_CHUNK = 8192
_NUMBERS_IN_A_CHUNK = 2**20
_SIMULATED_CHUNK = 16

_CPU_BLOCK = 64


class Hypothesis(NamedTuple):
    interest: Interest
    selected: np.ndarray
    null: Any


class Rows(NamedTuple):
    """One entry for each data set. What concerns a test is NaN or 0 without a hypothesis."""

    theta: np.ndarray
    se: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    unidentified: np.ndarray
    estimate: np.ndarray
    statistics: np.ndarray
    flags: np.ndarray
    constrained: np.ndarray
    worth_retrying: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        return ~self.converged | ((self.flags[..., 1] & FAILED) != 0)


def chunk_size(engine: Engine, outcomes: tuple[int, ...]) -> int:
    """How many data sets with outcomes of this shape go into one chunk."""
    if engine.objective.family.simulated:
        return _SIMULATED_CHUNK
    return _power_of_two(_NUMBERS_IN_A_CHUNK / _footprint(engine, outcomes), _LARGEST_CHUNK)


def batch_for(platform: str) -> Batch:
    """A CPU wants blocks that fit its cache, and an accelerator all the work at once."""
    return Batch(_CPU_BLOCK) if platform == "cpu" else Batch(_LARGEST_CHUNK, add_up_at_once)


def analyse_chunk(
    engine: Engine, data: Data, count: int, hypothesis: Hypothesis | None, thorough: bool
) -> Rows:
    """The first `count` data sets of a chunk."""
    size = len(data.y)
    if engine.objective.family.simulated:
        starts = engine.kernels().start
        each = [_alone(engine, data, index, starts, hypothesis) for index in range(count)]
        rows = Rows(*map(np.stack, zip(*each, strict=True)))
        rows.worth_retrying[:] = (rows.flags[:, 1] & Flag.HIGHER_MAXIMUM) != 0
    else:
        (device,) = data.y.devices()
        run = batch_for(device.platform)
        starts = engine.kernels(None, run).start(data)
        rows = _analyse(engine, run, data, starts, np.arange(size) < count, hypothesis, thorough)
    rows = Rows(*(np.array(column[:count]) for column in rows))

    # The few that failed get all that a lone fit does: every climb, and the L-BFGS fall-back.
    for index in np.flatnonzero(rows.worth_retrying):
        higher = rows.flags[index, 1] & Flag.HIGHER_MAXIMUM
        start = (rows.constrained if higher else rows.theta)[index]
        retried = _alone(engine, data, index, lambda _, start=start: start, hypothesis)
        for column, value in zip(rows, retried, strict=True):
            column[index] = value
    return rows


def _alone(
    engine: Engine, data: Data, index: Any, start: Any, hypothesis: Hypothesis | None
) -> Rows:
    """One data set of the chunk, fitted from `start(data set)`."""
    alone = jax.device_put(jax.tree.map(lambda array: np.asarray(array)[index], data))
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
) -> Rows:
    fitted = procedure.fit(engine.kernels(None, run), data, start, wanted, thorough)
    summary, converged = fitted.summary, fitted.status == Status.CONVERGED
    estimate = np.full(converged.shape, np.nan)
    statistics = np.full((*converged.shape, len(METHODS)), np.nan)
    flags, constrained = np.zeros(statistics.shape, int), np.full(summary.theta.shape, np.nan)
    if hypothesis is not None:
        kernels = engine.kernels(hypothesis.interest, run)
        focus = Focus(kernels, fitted, hypothesis.selected, data, thorough)
        estimate = focus.estimate
        statistics, flags, constrained = focus.at(hypothesis.null)[:3]
    unfinished = (fitted.status == Status.STALLED) | (fitted.status == Status.EXHAUSTED)
    unfinished |= (flags[..., 1] & (Flag.CONSTRAINED_FIT_FAILED | Flag.HIGHER_MAXIMUM)) != 0
    with np.errstate(invalid="ignore"):
        se = np.sqrt(np.diagonal(summary.covariance, axis1=-2, axis2=-1))
    return Rows(
        theta=summary.theta,
        se=se,
        loglik=summary.loglik + summary.constant,
        converged=converged,
        unidentified=summary.unidentified & converged[..., None],
        estimate=estimate,
        statistics=statistics,
        flags=flags,
        constrained=constrained,
        worth_retrying=unfinished,
    )


def _footprint(engine: Engine, outcomes: tuple[int, ...]) -> int:
    """Roughly the numbers that one data set and its matrices take."""
    return math.prod(outcomes) * math.prod(outcomes[1:]) + engine.space.size**2 // 2


def _power_of_two(limit: float, largest: int) -> int:
    return min(largest, 2 ** math.floor(math.log2(max(limit, 1))))
