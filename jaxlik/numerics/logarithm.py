"""Logarithms of 64-bit floats in plain arithmetic, within two units in the last place.

On a CPU, XLA calls the C library for each element, which stops it from vectorising the whole loop
that holds the call. These are not to be differentiated.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


@jax.jit
def log(x: Array) -> Array:
    """From a power of 2 and a factor near 1, whose logarithm is the series of 2 atanh(s)."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    octaves = (bits - _ROOT_HALF) >> 52
    excess = lax.bitcast_convert_type(bits - (octaves << 52), jnp.float64) - 1
    s = excess / (2 + excess)
    square, series = s * s, lax.full_like(x, 2 / 21)
    for odd in range(19, 1, -2):
        series = series * square + 2 / odd
    value = octaves.astype(jnp.int32) * math.log(2) + (excess - s * (excess - series * square))
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


@jax.jit
def log1p(x: Array) -> Array:
    """The logarithm of the rounded sum, and what the rounding lost."""
    # The maximum keeps XLA from simplifying (1 + x) - 1 to x.
    rounded = jnp.maximum(1 + x, -1.0)
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + jnp.where(jnp.isfinite(lost), lost, 0.0)
