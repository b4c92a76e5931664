"""How many data sets go together, and which kernels fit them."""

import math
from typing import Any

import jax
import numpy as np

from jaxlik.compiler.batching import Batch
from jaxlik.inference import stages
from jaxlik.inference.chunk_results import ChunkResults
from jaxlik.inference.engine import Engine
from jaxlik.inference.many_fits import Hypothesis, ManyFits, QuickFits, TunedFits, rows_of
from jaxlik.inference.pilot import disagreements
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data
from jaxlik.numerics.linalg import LARGEST_SMALL
from jaxlik.numerics.machine import current_device, launch_memory
from jaxlik.numerics.shapes import power_of_two

# These sizes decide a study's random streams, so stored folders depend on them.
_LARGEST_CHUNK = 8192
_NUMBERS_IN_A_CHUNK = 2**20
_SIMULATED_CHUNK = 16

# A CPU wants blocks that fit its cache, and an accelerator enough lanes to fill it.
ON_CPU = Batch(lanes=64, steps=2, block=64, loops_are_free=True)
ON_ACCELERATOR = Batch(lanes=8192, steps=4, block=2**15, loops_are_free=False)

# Beyond this size a launch gains nothing, and an interruption loses more.
_LARGEST_LAUNCH = 2**22

# The tuned kernels are compiled for work that would take the quick ones about this many seconds.
_WORTH_TUNING = 4.0
_SLOWER_WITH_MATRICES = 3

# For one data set. Those of a whole chunk are in memory at once.
_MOST_DRAWS = 10**6


def chunk_size(engine: Engine, outcomes: tuple[int, ...]) -> int:
    """How many data sets with outcomes of this shape go into one chunk."""
    if engine.expectations.draws:
        return _SIMULATED_CHUNK
    footprint = math.prod(outcomes) * math.prod(outcomes[1:]) + engine.space.size**2 // 2
    return power_of_two(_NUMBERS_IN_A_CHUNK / footprint, _LARGEST_CHUNK)


def chunks_in_a_launch(engine: Engine, template: Data, memory: int) -> int:
    """How many chunks of data sets like `template` fit into `memory` bytes; at least one."""
    size = chunk_size(engine, template.y.shape)
    # The data or the draws three times over, and the tables that the kernels hand on.
    numbers = sum(each.size for each in jax.tree.leaves(template))
    numbers = (
        3 * (numbers + engine.expectations.draws * template.y.size) + 60 * engine.space.size + 200
    )
    return power_of_two(memory / (8 * numbers * size), _LARGEST_LAUNCH // size)


def batch_here() -> Batch:
    """What suits the device on which this thread computes."""
    return ON_ACCELERATOR if launch_memory(current_device()) else ON_CPU


def tuning_pays(
    engine: Engine, hypothesis: Hypothesis | None, template: Data, count: float, total: float
) -> bool:
    """Whether `count` more data sets like `template`, of a job's `total`, get the tuned kernels.

    Small jobs add up, so that no one waits much longer than with the better choice.
    """
    run, outcomes = batch_here(), template.y.shape
    kernels = engine.tuned(run, hypothesis.interest if hypothesis else None)
    draws = engine.expectations.draws * outcomes[0]
    seconds = 5e-4 + 5e-8 * stages.work(engine.objective, outcomes) + 2.5e-7 * draws
    threshold = _WORTH_TUNING * (_SLOWER_WITH_MATRICES if engine.space.bounds.matrices else 1)
    worth_it = kernels.demand(template, count * seconds, total * seconds) >= threshold
    if not (worth_it and run.loops_are_free):
        return worth_it
    # A large unit, or a costly density with its draws, fills a CPU by itself.
    if draws and (draws > _MOST_DRAWS or not kernels.unrolls(template)):
        return False
    return math.prod(outcomes[1:]) <= LARGEST_SMALL


def fit_chunk(
    engine: Engine,
    data: Data,
    count: int,
    hypothesis: Hypothesis | None,
    thorough: bool,
    tuned: bool,
) -> ManyFits:
    """The free fits of the first `count` data sets of a chunk."""
    # Beside the draws of a Monte Carlo family, more climbs cost little.
    thorough = bool(thorough or engine.expectations.draws)
    if not tuned:
        data = rows_of(on_host(data), slice(count))
        return QuickFits(engine, data, engine.kernels().start_each(data), thorough, hypothesis)
    run, size = batch_here(), len(data.y)
    loaded = engine.tuned(run).load(data, np.arange(size) < count, np.full(size, thorough))
    return TunedFits(engine, run, loaded, data.y.shape[1], hypothesis, count)


def analyse_chunk(
    engine: Engine,
    data: Data,
    count: int,
    hypothesis: Hypothesis | None,
    thorough: bool,
    total: int = 0,
) -> ChunkResults:
    """The first `count` data sets of a chunk, which is part of a job of `total` data sets."""
    tuned = tuning_pays(engine, hypothesis, shape_of_one(data), count, total)
    null = np.broadcast_to(hypothesis.null if hypothesis else 0.0, len(data.y))[:count]
    return fit_chunk(engine, data, count, hypothesis, thorough, tuned).results(null)


def pilot_misses(
    engine: Engine, data: Data, count: int, hypothesis: Hypothesis | None, tuned: bool
) -> int:
    """On how many of a chunk's first `count` data sets the quick search misses a maximum."""
    if engine.expectations.draws:
        return 0
    null = np.broadcast_to(hypothesis.null if hypothesis else 0.0, len(data.y))[:count]
    both = (fit_chunk(engine, data, count, hypothesis, wide, tuned) for wide in (False, True))
    return disagreements(*(fits.first_results(null) for fits in both))


def shape_of_one(data: Data) -> Any:
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[1:], each.dtype), data)
