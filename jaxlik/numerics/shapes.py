"""Names for the shapes of arrays. In a batch, each has one more axis in front.

An array is JAX's inside a kernel, and NumPy's outside.
"""

import math
from types import ModuleType
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

Number: TypeAlias = Array | np.ndarray  # ()
Truth: TypeAlias = Array | np.ndarray  # (), boolean
Vector: TypeAlias = Array | np.ndarray  # (parameters,)
Mask: TypeAlias = Array | np.ndarray  # (parameters,), boolean
Matrix: TypeAlias = Array | np.ndarray  # (parameters, parameters)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the `arrays` is JAX's, else `numpy`."""
    for array in arrays:
        # The first test is much the quicker.
        if not isinstance(array, (np.ndarray, np.generic)) and isinstance(array, Array):
            return jnp
    return np


def power_of_two(limit: float, largest: float = math.inf) -> int:
    """The largest one within both limits, and at least 1: a size that few shapes need cover."""
    return 2 ** math.floor(math.log2(max(min(limit, largest), 1)))


def take(array: Vector, places: np.ndarray) -> Vector:
    """The entries at fixed `places` of the last axis; in JAX by slices, which fuse."""
    if (xp := namespace(array)) is np:
        return array[..., places]
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return xp.concatenate([array[..., run[0] : run[-1] + 1] for run in runs], axis=-1)


def interleave(first: Vector, second: Vector, places: np.ndarray) -> Vector:
    """Along the last axis: `first` at the ascending `places`, and `second` at the others."""
    joined = namespace(first, second).concatenate([first, second], axis=-1)
    is_second = np.ones(joined.shape[-1], bool)
    is_second[places] = False
    return take(joined, np.argsort(np.argsort(is_second, kind="stable")))
