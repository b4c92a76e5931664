"""The compiled functions behind every fit and test, for one data set or for a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlik.compiler.batching import Batch, Single
from jaxlik.compiler.kernel import Kernel
from jaxlik.likelihood import quasi_newton, statistics
from jaxlik.likelihood.interest import Constraint, Interest
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.likelihood.search import Maximiser

Start = Callable[[Data], Array]


class Kernels:
    """Pure functions of fixed shapes. In a batch, only the `wanted` data sets cost any time."""

    def __init__(
        self, objective: Objective, interest: Interest, start: Start, run: Single | Batch
    ) -> None:
        self.objective, self.interest, self.run = objective, interest, run
        maximiser = Maximiser(objective, interest)
        self.systematic_climbs = maximiser.systematic_climbs
        self.maximise = Kernel(functools.partial(maximiser.maximise, run))
        self.start = Kernel(functools.partial(run.map, start))
        self.ascend = jax.jit(functools.partial(quasi_newton.ascend, objective))
        self.summarise = Kernel(self._summarise)
        self.compare = Kernel(self._compare)
        self.linearise = Kernel(functools.partial(run.map, self._linearise))

    def _summarise(self, wanted: Array, theta: Array, data: Data) -> statistics.FitSummary:
        summarise = functools.partial(statistics.summarise, self.objective)
        return self.run.apply(summarise, wanted, theta, data)

    def _compare(self, wanted: Array, given: tuple[Any, Array, Constraint], data: Data) -> Any:
        def compare(given: tuple[Any, Array, Constraint], data: Data) -> Any:
            comparison, diagnostics = statistics.compare(
                self.objective, self.interest, *given, data
            )
            return comparison, diagnostics if isinstance(self.run, Single) else None

        return self.run.apply(compare, wanted, given, data)

    def _linearise(self, theta: Array, selected: Array) -> tuple[Array, Array]:
        value = self.interest.value(theta, selected)
        return value, jnp.asarray(self.interest.gradient(theta, selected), float)
