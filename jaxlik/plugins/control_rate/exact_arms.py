"""One arm's log-probability as a function of its log rate or log odds, z.

Everything is measured from a nearby point or from the saturated fit. The textbook form,
`events * z - size * exp(z)`, keeps five digits at a count of 1e9.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlik.toolkit import sample_binomial, sample_poisson

_LARGEST_EXPONENT = 700.0


class Bend(NamedTuple):
    """How far the log-probability lies below its tangent, and four derivatives of that gap."""

    gap: Array
    first: Array
    second: Array
    third: Array
    fourth: Array


class PoissonArm(NamedTuple):
    events: Array
    size: Array

    @staticmethod
    def sample(key: Array, sizes: Array, z: Array) -> Array:
        return sample_poisson(key, sizes * jnp.exp(z))

    def is_possible(self) -> Array:
        return _is_count(self.events) & (self.size > 0)

    def crude(self) -> Array:
        """A finite z near the best one."""
        return jnp.log((self.events + 0.5) / self.size)

    def logpmf(self, z: Array) -> Array:
        return _poisson_logpmf(self.events, jnp.log(self.size) + z)

    def score(self, z: Array) -> Array:
        return self.events - self.size * jnp.exp(z)

    def bend(self, z: Array, step: Array | float) -> Bend:
        """At `z + step`, from the tangent at `z`."""
        mean = self.size * jnp.exp(z)
        growth, excess = _exponential(step)
        moved = mean * growth
        return Bend(mean * excess, mean * (excess + step), moved, moved, moved)


class BinomialArm(NamedTuple):
    events: Array
    size: Array

    @staticmethod
    def sample(key: Array, sizes: Array, z: Array) -> Array:
        rarer = sample_binomial(key, sizes, jax.nn.sigmoid(-jnp.abs(z)))
        return jnp.where(z > 0, sizes - rarer, rarer)

    def is_possible(self) -> Array:
        return _is_count(self.events) & _is_count(self.size - self.events) & (self.size > 0)

    def crude(self) -> Array:
        """A finite z near the best one."""
        return jnp.log((self.events + 0.5) / (self.size - self.events + 0.5))

    def logpmf(self, z: Array) -> Array:
        # Two Poisson counts, given their total, are binomial.
        log_size = jnp.log(self.size)
        return (
            _poisson_logpmf(self.events, log_size + jax.nn.log_sigmoid(z))
            + _poisson_logpmf(self.size - self.events, log_size + jax.nn.log_sigmoid(-z))
            - _saturated(self.size)
        )

    def score(self, z: Array) -> Array:
        return self.events * jax.nn.sigmoid(-z) - (self.size - self.events) * jax.nn.sigmoid(z)

    def bend(self, z: Array, step: Array | float) -> Bend:
        """At `z + step`, from the tangent at `z`; in terms of the rarer outcome."""
        side, prob = jnp.where(z > 0, -1.0, 1.0), jax.nn.sigmoid(-jnp.abs(z))
        step = side * step
        growth, excess = _exponential(step)
        change = prob * (excess + step)
        moved, rest = prob * growth / (1 + change), (1 - prob) / (1 + change)
        variance = self.size * moved * rest
        return Bend(
            gap=self.size * (jnp.log1p(change) - prob * step),
            first=side * self.size * change * rest,
            second=variance,
            third=side * variance * (rest - moved),
            fourth=variance * (1 - 6 * moved * rest),
        )


Arm = PoissonArm | BinomialArm


def _is_count(value: Array) -> Array:
    return (value >= 0) & (value == jnp.floor(value))


def _exponential(x: Array | float) -> tuple[Array, Array]:
    """exp(x) and exp(x) - 1 - x, each with a small relative error."""
    series = jnp.zeros_like(x)
    for power in range(8, 1, -1):
        series = series * x + 1 / math.factorial(power)
    growth = jnp.exp(jnp.minimum(x, _LARGEST_EXPONENT))
    return growth, jnp.where(jnp.abs(x) < 0.05, series * x * x, growth - 1 - x)


def _poisson_logpmf(count: Array, log_mean: Array) -> Array:
    positive = jnp.maximum(count, 1.0)
    _, excess = _exponential(log_mean - jnp.log(positive))
    return jnp.where(count > 0, _saturated(positive) - count * excess, -jnp.exp(log_mean))


def _saturated(count: Array) -> Array:
    """The log-probability of a positive Poisson count at a mean equal to it."""
    square = count**-2
    error = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / count
    stirling = -0.5 * jnp.log(2 * math.pi * count) - error
    return jnp.where(count > 20, stirling, count * jnp.log(count) - count - lax.lgamma(count + 1))
