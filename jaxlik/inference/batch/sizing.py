"""How many data sets go together, in a chunk and in a launch."""

import math

import jax

from jaxlik.compiler.batching import Batch
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.objective import Data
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


def chunk_size(engine: Engine, outcomes: tuple[int, ...]) -> int:
    """How many data sets with outcomes of this shape go into one chunk."""
    if engine.expectations.draws or engine.expectations.forgoes_draws:
        return _SIMULATED_CHUNK
    unit = engine.objective.family.cost(math.prod(outcomes[1:]))
    footprint = outcomes[0] * unit.numbers + engine.space.size**2 // 2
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
