"""One arm's log-probability as a function of its log rate or log odds, z.

Everything is measured from a nearby point or from the saturated fit. The textbook form,
`events * z - size * exp(z)`, keeps five digits at a count of 1e9.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlik.toolkit import sample_binomial, sample_poisson

# The log of a mean or a probability that is as good as 0.
_FLOOR = -80.0


class TangentGap(NamedTuple):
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

    def stiffening(self, z: Array, step: Array) -> Array:
        """A bound on how much the log of the curvature rises over the step."""
        return jnp.maximum(step, 0.0)

    def around(self, z: Array) -> Callable[[Array], TangentGap]:
        """The departure from the tangent at `z`, as a function of the step from `z`."""
        log_mean = jnp.log(self.size) + z
        mean = jnp.exp(jnp.maximum(log_mean, _FLOOR))

        def departure(step: Array) -> TangentGap:
            step = _from_floor(step, log_mean)
            growth = jnp.expm1(step)
            moved = mean * (1 + growth)
            return TangentGap(mean * (growth - step), mean * growth, moved, moved, moved)

        return departure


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

    def stiffening(self, z: Array, step: Array) -> Array:
        """A bound on how much the log of the curvature rises over the step."""
        return jnp.where(z * step < 0, jnp.abs(step), 0.0)

    def around(self, z: Array) -> Callable[[Array], TangentGap]:
        """The departure from the tangent at `z`, in terms of the rarer outcome."""
        side, prob = jnp.where(z > 0, -1.0, 1.0), jax.nn.sigmoid(jnp.maximum(-jnp.abs(z), _FLOOR))

        def departure(step: Array) -> TangentGap:
            step = _from_floor(side * step, -jnp.abs(z))
            change = prob * jnp.expm1(step)
            shrink = 1 / (1 + change)
            moved, rest = (prob + change) * shrink, (1 - prob) * shrink
            variance = self.size * moved * rest
            return TangentGap(
                gap=self.size * (jnp.log1p(change) - prob * step),
                first=side * self.size * (change * rest),
                second=variance,
                third=side * variance * (rest - moved),
                fourth=variance * (1 - 6 * moved * rest),
            )

        return departure


Arm = PoissonArm | BinomialArm


def _is_count(value: Array) -> Array:
    return (value >= 0) & (value == jnp.floor(value))


def _from_floor(step: Array, log_mean: Array) -> Array:
    """The step of a mean that has been raised to the floor, so that no exponential overflows."""
    return jnp.minimum(step - jnp.clip(step, 0.0, jnp.maximum(_FLOOR - log_mean, 0.0)), 400.0)


def _poisson_logpmf(count: Array, log_mean: Array) -> Array:
    positive = jnp.maximum(count, 1.0)
    miss = log_mean - jnp.log(positive)
    excess = jnp.expm1(miss) - miss
    return jnp.where(count > 0, _saturated(positive) - count * excess, -jnp.exp(log_mean))


def _saturated(count: Array) -> Array:
    """The log-probability of a positive Poisson count at a mean equal to it."""
    square = count**-2
    error = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / count
    stirling = -0.5 * jnp.log(2 * math.pi * count) - error
    return jnp.where(count > 20, stirling, count * jnp.log(count) - count - lax.lgamma(count + 1))
