"""The tuned kernels for a batch, which take long to compile and then run fastest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlik.compiler.batching import Batch
from jaxlik.compiler.kernel import Kernel
from jaxlik.likelihood import statistics
from jaxlik.likelihood.interest import Constraint, Interest
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.likelihood.search import Maximiser
from jaxlik.likelihood.statistics import Comparison, FitSummary


class BatchKernels:
    """As `Kernels`, with the data sets first. Only the `wanted` ones cost any time."""

    def __init__(
        self, objective: Objective, interest: Interest, start: Callable[[Data], Array], run: Batch
    ) -> None:
        self.objective, self.interest, self.run = objective, interest, run
        self.maximise = Kernel(functools.partial(Maximiser(objective, interest).maximise, run))
        self.start = Kernel(jax.vmap(start))
        self.summarise = Kernel(functools.partial(run.apply, self._summarise))
        self._compare_all = Kernel(functools.partial(run.apply, self._compare))
        self.linearise = Kernel(jax.vmap(self._linearise))

    def place(self, data: Data, batched: bool = True) -> Data:
        return data

    def compare(self, wanted: Array, given: Any, data: Data, diagnose: bool = False) -> Comparison:
        return self._compare_all(wanted, given, data)

    def _summarise(self, theta: Array, data: Data) -> FitSummary:
        objective = self.objective
        at, constant = objective.expand(theta, data), objective.constant(theta, data)
        expected = objective.expected_information(theta, data)
        return statistics.summarise(objective.space.bounds, theta, at, expected, constant)

    def _compare(self, given: tuple[FitSummary, Array, Constraint], data: Data) -> Comparison:
        (fit, tilde, constraint), objective = given, self.objective
        chart = self.interest.chart(tilde, constraint, jnp.asarray(fit.left_out))
        covariances = objective.skovgaard(jnp.asarray(fit.theta), tilde, data)
        held = statistics.in_chart(chart, objective.expand(tilde, data), *covariances)
        expected = chart.information(objective.expected_information(tilde, data))
        return statistics.compare(fit, held, lambda _: expected)

    def _linearise(self, theta: Array, selected: Array) -> tuple[Array, Any]:
        value = self.interest.value(theta, selected)
        return value, jnp.asarray(self.interest.gradient(theta, selected), float)
