"""Poisson and binomial draws that stay exact for very large means, and chi-squared draws.

Means under 10 are drawn by inversion, the rest by Hörmann's (1993) transformed rejection, PTRS
and BTRS. The acceptance test uses Loader's (2000) saddle-point form of the probabilities, which
does not cancel as `k log(mean) - lgamma(k + 1)` does. JAX's own samplers lose the distribution
to rounding, the Poisson at large means and the binomial at very many trials.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

_SMALL_MEAN = 10.0
# With a mean under 10, a count above this has probability below 2**-53.
_LARGEST_SMALL_COUNT = 46
# A round accepts 70% or more, so only a fault of arithmetic gets this far. It then gives NaN.
_MAX_ROUNDS = 200
# Measured on a CPU: twice these sizes costs over twice as much a draw.
_POISSON_BLOCK = 128
_BINOMIAL_BLOCK = 64
_CHI_SQUARE_BLOCK = 128


@jax.jit
def sample_poisson(key: Array, mean: ArrayLike) -> Array:
    """Independent Poisson counts, as float64 in the shape of `mean`.

    Exact for means from 0 to 1e15. A negative, infinite or NaN mean gives NaN.
    """
    return _sample(_poisson, _POISSON_BLOCK, key, mean)


@jax.jit
def sample_binomial(key: Array, trials: ArrayLike, prob: ArrayLike) -> Array:
    """Independent binomial counts, as float64 in the broadcast shape of `trials` and `prob`.

    Exact up to 9e15 trials. Gives NaN unless `trials` is a whole number, 0 or more, and `prob`
    lies in [0, 1].
    """
    return _sample(_binomial, _BINOMIAL_BLOCK, key, trials, prob)


@jax.jit
def sample_chi_square(key: Array, df: ArrayLike) -> Array:
    """Independent chi-squared draws in the shape of `df`; 0 where `df` is 0 or less."""
    return _sample(_chi_square, _CHI_SQUARE_BLOCK, key, df)


def _chi_square(seeds: Array, df: Array) -> Array:
    """Twice a gamma draw, by Marsaglia and Tsang's (2000) rejection from a cubed normal."""
    is_small = df < 2  # such a draw is one with 2 more degrees of freedom, shrunk at random
    centre = jnp.where(is_small, df + 2, df) / 2 - 1 / 3

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        normal = math.sqrt(2) * lax.erf_inv(2 * u)
        step = normal * lax.rsqrt(9 * centre)
        growth = step * (3 + step * (3 + step))
        log_ratio = normal**2 / 2 + centre * (3 * jnp.log1p(step) - growth)
        return 2 * centre * (1 + step) ** 3, (step > -1) & (jnp.log(v) < log_ratio)

    drawn = _reject(seeds, propose, df > 0)
    return jnp.where(is_small & (df > 0), drawn * _uniform(seeds, 0) ** (2 / df), drawn)


def _poisson(seeds: Array, mean: Array) -> Array:
    valid = jnp.isfinite(mean) & (mean >= 0)
    is_large = valid & (mean >= _SMALL_MEAN)
    small = _invert(_uniform(seeds, 0), jnp.exp(-mean), lambda k: mean * (1 / k))

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        a, b, scale = _poisson_hat(mean)
        count, excess, hat = _transform(u, a, b, mean, shift=0.43)
        return count, (count >= 0) & (v * scale * hat <= _poisson_pmf(count, mean, excess))

    large = _reject(seeds, propose, is_large)
    return jnp.where(valid, jnp.where(is_large, large, small), jnp.nan)


def _binomial(seeds: Array, n: Array, prob: Array) -> Array:
    valid = jnp.isfinite(n) & (n >= 0) & (n == jnp.floor(n)) & (prob >= 0) & (prob <= 1)
    p = jnp.minimum(prob, 1 - prob)
    mean, odds = n * p, p / (1 - p)
    is_large = valid & (mean >= _SMALL_MEAN)
    small = _invert(
        _uniform(seeds, 0), jnp.exp(n * jnp.log1p(-p)), lambda k: (n - (k - 1)) * odds * (1 / k)
    )

    def weight(count: Array, excess: Array) -> Array:
        # Two Poisson counts, given their total, are binomial.
        return _poisson_pmf(count, mean, excess) * _poisson_pmf(n - count, n - mean, -excess)

    mode = jnp.floor(mean + p)
    at_mode = weight(mode, mode - mean)

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        a, b, scale = _binomial_hat(mean, p)
        count, excess, hat = _transform(u, a, b, mean, shift=0.5)
        possible = (count >= 0) & (count <= n)
        return count, possible & (v * scale * hat * at_mode <= weight(count, excess))

    rarer = jnp.where(is_large, _reject(seeds, propose, is_large), jnp.minimum(small, n))
    return jnp.where(valid, jnp.where(prob > 0.5, n - rarer, rarer), jnp.nan)


def _sample(draw: Callable[..., Array], block: int, key: Array, *parameters: ArrayLike) -> Array:
    """Give each element a seed of its own, so that its count does not depend on the batching."""
    arrays = jnp.broadcast_arrays(*(jnp.asarray(value, jnp.float64) for value in parameters))
    positions = lax.iota(jnp.uint64, arrays[0].size).reshape(arrays[0].shape)
    seeds = _splitmix(jax.random.bits(key, (), jnp.uint64), positions)

    @custom_vmap
    def elementwise(*arrays: Array) -> Array:
        return lax.platform_dependent(*arrays, cpu=partial(_in_blocks, draw, block), default=draw)

    @elementwise.def_vmap
    def batched(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        stacked = [
            array if mapped else lax.broadcast(array, (size,))
            for array, mapped in zip(arrays, is_batched, strict=True)
        ]
        return elementwise(*stacked), True

    return elementwise(seeds, *lax.stop_gradient(arrays))


def _in_blocks(draw: Callable[..., Array], block: int, *arrays: Array) -> Array:
    """Rejection goes on until its last element is accepted, which a small block reaches sooner."""
    shape, size = arrays[0].shape, arrays[0].size
    if size <= block:
        return draw(*arrays)
    blocks = [jnp.pad(array.ravel(), (0, -size % block)).reshape(-1, block) for array in arrays]
    return lax.map(lambda part: draw(*part), blocks).ravel()[:size].reshape(shape)


def _splitmix(seed: Array, position: ArrayLike) -> Array:
    """The SplitMix64 sequence of Steele, Lea and Flood (2014), at `position`.

    On a CPU, JAX's own generator would cost more than all the rest of a round of rejection.
    """
    z = seed + jnp.asarray(position, jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _uniform(seeds: Array, position: ArrayLike) -> Array:
    """Uniforms strictly between 0 and 1."""
    one_to_two = (_splitmix(seeds, position) >> 12) | np.uint64(0x3FF << 52)
    return lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)


def _invert(u: Array, pmf_at_zero: Array, ratio: Callable[[int], Array]) -> Array:
    """The quantile at `u` of a count whose `ratio(k)` is P(k) / P(k - 1)."""
    pmf, count = pmf_at_zero, jnp.zeros_like(u)
    for k in range(1, _LARGEST_SMALL_COUNT + 1):
        u = u - pmf
        count = lax.select(u > 0, lax.full_like(u, k), count)
        pmf = pmf * ratio(k)
    return count


def _reject(
    seeds: Array, propose: Callable[[Array, Array], tuple[Array, Array]], wanted: Array
) -> Array:
    """The first accepted proposal of each `wanted` element. NaN marks one still to be drawn."""

    def unfinished(state: tuple[Array, Array]) -> Array:
        rounds, counts = state
        return (rounds < _MAX_ROUNDS) & jnp.isnan(counts).any()

    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, counts = state
        proposal, accepted = propose(
            _uniform(seeds, 2 * rounds + 1) - 0.5, _uniform(seeds, 2 * rounds + 2)
        )
        return rounds + 1, jnp.where(jnp.isnan(counts) & accepted, proposal, counts)

    return lax.while_loop(unfinished, draw, (jnp.uint64(0), jnp.where(wanted, jnp.nan, 0.0)))[1]


def _poisson_hat(mean: Array) -> tuple[Array, Array, Array]:
    """Hörmann's a and b, and the factor that lifts the proposal above the probabilities."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    # The published hat lies up to 0.6% below the probabilities (near a mean of 14): raise it.
    return -0.059 + 0.02483 * b, b, 1.01 * (1.1239 + 1.1328 / (b - 3.4))


def _binomial_hat(mean: Array, p: Array) -> tuple[Array, Array, Array]:
    """As `_poisson_hat`, for probabilities relative to the mode's."""
    sd = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * sd
    return -0.0873 + 0.0248 * b + 0.01 * p, b, (2.83 + 5.1 / b) * sd


def _transform(
    u: Array, a: Array, b: Array, mean: Array, shift: float
) -> tuple[Array, Array, Array]:
    """The count proposed by `u` in (-1/2, 1/2), its excess over the mean, and its density."""
    edge = 0.5 - jnp.abs(u)
    whole = jnp.floor(mean)
    fraction = mean - whole
    # The whole part stays out of the sum, where it would round the fraction away.
    step = jnp.floor((2 * a / edge + b) * u + fraction + shift)
    return whole + step, step - fraction, edge * edge / (a + b * edge * edge)


def _poisson_pmf(count: Array, mean: Array, excess: Array) -> Array:
    """The probability of `count`, given `excess = count - mean` to full precision."""
    reciprocal = 1 / count
    exponent = _deviance(count, mean, excess) + _stirling_error(count, reciprocal)
    positive = count > 0
    height = jnp.where(positive, jnp.sqrt(reciprocal * (0.5 / math.pi)), 1.0)
    return height * jnp.exp(-jnp.where(positive, exponent, mean))


def _deviance(count: Array, mean: Array, excess: Array) -> Array:
    """`count log(count / mean) - excess`, without cancellation.

    The ratio is split into a power of 2 and a factor near 1, whose logarithm is the series of
    2 atanh(s). A call to `log` would stop XLA from vectorising the whole acceptance test.
    """
    bits = lax.bitcast_convert_type(math.sqrt(2) * count / mean, jnp.int64) >> 52
    octaves = bits.astype(jnp.int32) - 1023
    centre = mean * lax.bitcast_convert_type(bits << 52, jnp.float64)
    s = jnp.where(octaves == 0, excess, count - centre) / (count + centre)
    leading = jnp.where(octaves == 0, excess * s, count * (octaves * math.log(2) + 2 * s) - excess)
    return leading + 2 * count * s**3 * _polynomial(s * s, [1 / j for j in range(3, 23, 2)])


def _stirling_error(count: Array, reciprocal: Array) -> Array:
    """log(count!) less Stirling's approximation to it, for whole counts from 1."""
    terms = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
    error = _polynomial(reciprocal * reciprocal, terms) * reciprocal
    for k in range(1, 10):
        exact = math.lgamma(k + 1) - (k * math.log(k) - k + math.log(2 * math.pi * k) / 2)
        error = lax.select(count == k, lax.full_like(error, exact), error)
    return error


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
