"""The compiled part: each table's score and its moments, and its crude estimate.

The kernels work element by element on blocks of one fixed size, so a comparison is compiled
once, whatever the number of tables or strata, the weights, the level or the method.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.families import Rate

BLOCK = 4096


class ScoreMoments:
    """Tables' scores at θ, with their moments at the restricted estimates."""

    def __init__(self, outputs: "_Outputs") -> None:
        self._outputs = outputs
        self.score = outputs[0]
        self.variance = outputs[1]  # without the factor N/(N−1)
        self.third = outputs[2]

    @property
    def step(self) -> np.ndarray:
        """What one event in each arm moves the score by, for the continuity correction."""
        return self._outputs[3]

    @cached_property
    def rates(self) -> list[Rate]:
        """The two arms' restricted estimates."""
        return [Rate(self._outputs[i], self._outputs[i + 1]) for i in (4, 6)]


class Crude(NamedTuple):
    """A table's observed contrast, and its variance by the delta method (of the log of a ratio)."""

    estimate: np.ndarray
    variance: np.ndarray


def moments(comparison: RateComparison, theta: np.ndarray, counts: CountTables) -> ScoreMoments:
    """The moments of each table at `theta`, which broadcasts against the tables."""
    return ScoreMoments(_Outputs(partial(_moments, comparison), theta, *counts.x, *counts.n))


def crude(comparison: RateComparison, counts: CountTables) -> Crude:
    """Each table's crude estimate: NaN where the table says nothing on the contrast."""
    outputs = _Outputs(partial(_crude, comparison), *counts.x, *counts.n)
    return Crude(outputs[0], outputs[1])


@partial(jax.jit, static_argnums=0)
def _moments(comparison: RateComparison, block: Array) -> list[Array]:
    contrast, family = comparison.contrast, comparison.family
    theta, (x, n) = block[0], jnp.split(block[1:], 2)
    rates = contrast._restricted(family, theta, x, n)
    residuals = [_residual(family.observed(x[arm], n[arm]), rate) for arm, rate in enumerate(rates)]
    score, pull_back = jax.vjp(lambda d: contrast._score(theta, d, rates), residuals)
    (slopes,) = pull_back(jnp.ones_like(score))

    variance = third = step = jnp.zeros_like(score)
    for slope, rate, size in zip(slopes, rates, n, strict=True):
        unit_variance, unit_third = family.central_moments(rate)
        per_event = slope / size
        variance += per_event * (slope * unit_variance)
        third += per_event**2 * (slope * unit_third)
        step += jnp.abs(per_event)
    return [score, variance, third, step, *(part for rate in rates for part in rate)]


def _residual(observed: Rate, fitted: Rate) -> Array:
    near_one = fitted.q < 0.5
    return jnp.where(near_one, fitted.q - observed.q, observed.p - fitted.p)


@partial(jax.jit, static_argnums=0)
def _crude(comparison: RateComparison, block: Array) -> list[Array]:
    contrast, family = comparison.contrast, comparison.family
    x, n = jnp.split(block, 2)
    rates = [family.observed(*arm) for arm in zip(x, n, strict=True)]
    estimate, pull_back = jax.vjp(contrast._evaluate, rates)
    (slopes,) = pull_back(1 / estimate if comparison.is_ratio else jnp.ones_like(estimate))
    variance: Any = sum(
        (slope.p - slope.q) ** 2 * family.central_moments(rate)[0] / size
        for slope, rate, size in zip(slopes, rates, n, strict=True)
    )
    # Division by a zero of either sign gives an infinity of either sign.
    return [jnp.abs(estimate) if comparison.is_ratio else estimate, variance]


class _Outputs:
    """Runs a kernel over inputs that broadcast together. An output is fetched when indexed."""

    def __init__(self, kernel: Callable[[Any], list[Array]], *inputs: np.ndarray) -> None:
        self._shape = np.broadcast(*inputs).shape
        self._size = size = math.prod(self._shape)
        padded = np.empty((len(inputs), -(-size // BLOCK) * BLOCK))
        padded[:, size:] = 1
        for row, values in zip(padded, inputs, strict=True):
            row[:size].reshape(self._shape)[...] = values
        self._blocks = [kernel(padded[:, start : start + BLOCK]) for start in range(0, size, BLOCK)]

    def __getitem__(self, index: int) -> np.ndarray:
        parts = [np.asarray(block[index]) for block in self._blocks]
        return np.concatenate(parts or [np.empty(0)])[: self._size].reshape(self._shape)
