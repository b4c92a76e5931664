"""The compiled part: each table's score and its moments, and its crude estimate.

The kernels work element by element on blocks of one fixed size, so a comparison is compiled
once, whatever the number of tables or strata, the weights, the level or the method.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.families import Rate
from jaxlik.toolkit import Kernel

BLOCK = 4096


class ScoreMoments:
    """Tables' scores at θ, with their moments at the restricted estimates."""

    def __init__(self, outputs: "_Outputs", divisor: np.ndarray | None = None) -> None:
        self._outputs, self._divisor = outputs, divisor
        self.score = self._scaled(0, power=1)
        self.variance = self._scaled(1, power=2)  # without the factor N/(N−1)
        self.third = self._scaled(2, power=3)

    @property
    def step(self) -> np.ndarray:
        """What one event in each arm moves the score by, for the continuity correction."""
        return self._scaled(3, power=1)

    def divided_by(self, divisor: np.ndarray) -> "ScoreMoments":
        """Those of each score over its `divisor`."""
        return ScoreMoments(self._outputs, divisor)

    def _scaled(self, index: int, power: int) -> np.ndarray:
        values = self._outputs[index]
        return values if self._divisor is None else values / self._divisor**power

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
    return ScoreMoments(_Outputs(_moments_kernel(comparison), theta, *counts.x, *counts.n))


def crude(comparison: RateComparison, counts: CountTables) -> Crude:
    """Each table's crude estimate: NaN where the table says nothing on the contrast."""
    outputs = _Outputs(_crude_kernel(comparison), *counts.x, *counts.n)
    return Crude(outputs[0], outputs[1])


@cache
def _moments_kernel(comparison: RateComparison) -> Kernel[list[Array]]:
    return Kernel(lambda block: comparison.score_moments(block[0], *jnp.split(block[1:], 2)))


@cache
def _crude_kernel(comparison: RateComparison) -> Kernel[list[Array]]:
    return Kernel(lambda block: comparison.crude(*jnp.split(block, 2)))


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
