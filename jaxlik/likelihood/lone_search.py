"""Runs the search on one data set: as one compiled loop, or a step at a time from Python.

Both compose the same three pieces. A new function of interest goes by steps at first, since it
then needs only a small kernel of its own; so do large units, whose arithmetic dwarfs a call's cost.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxlik.compiler.fusing import as_one_kernel
from jaxlik.compiler.kernel import Kernel
from jaxlik.likelihood.compiled_model import CompiledModel, on_host
from jaxlik.likelihood.interest import Constraint, Coordinate, Interest
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Data, Expansion
from jaxlik.likelihood.search import (
    Effort,
    Given,
    Peak,
    Search,
    advance,
    begin_search,
    result,
    running,
)
from jaxlik.likelihood.unit_sums import Padded, UnitSum
from jaxlik.numerics.linalg import LARGEST_SMALL
from jaxlik.numerics.shapes import Vector

# By then, calling from Python has cost about as much as compiling the loop does.
_STEPS_WORTH_A_LOOP = 15_000

# It sees no model, so all those with as many parameters share it.
_advance: Kernel[Search] = Kernel(
    functools.partial(as_one_kernel, advance), lambda *_: ("advance", None)
)


class LoneSearch:
    def __init__(self, model: CompiledModel, interest: Interest) -> None:
        self._model, self._interest = model, interest
        self._steps_left, self._is_new = _STEPS_WORTH_A_LOOP, interest.is_curved
        self._locate: Callable[..., Any] = interest.locate
        if not isinstance(interest, Coordinate):
            self._locate = Kernel(functools.partial(as_one_kernel, interest.locate))
        if interest.is_curved:  # the function is not part of the model's fingerprint
            self._loop = Kernel(self._search)
        else:
            self._loop = model.kernel("search", self._search, model.objective.expanded)

    def use_loop(self) -> None:
        """The interest will meet many data sets."""
        # With a covariance matrix the loop compiles for so long that the steps must earn it.
        self._is_new &= bool(self._model.objective.space.matrices)

    def prepare(
        self, start: Vector, constraint: Constraint, effort: Effort, padded: Padded
    ) -> None:
        """Start compiling, beside whatever else is."""
        if not self._goes_by_steps(padded):
            self._loop.prepare(start, constraint, effort, padded)
            return
        search, bounds = on_host(begin_search(start, effort)), self._model.objective.space.bounds
        with jax.enable_x64(True):
            located = jax.eval_shape(self._interest.locate, search.proposal, constraint)
        zeros = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), located)
        at = on_host(Expansion._make((0.0, start, np.eye(len(start)))))
        _advance.prepare(search, *zeros, at, Given(start, constraint.scale, effort.most), bounds)

    def __call__(
        self, start: Vector, constraint: Constraint, effort: Effort, padded: Padded
    ) -> Peak:
        if not effort.least:
            return on_host(result(begin_search(start, effort)))
        constraint = constraint._replace(estimate=None)  # no search reads it, so one kernel serves
        run = self._by_steps if self._goes_by_steps(padded) else self._loop
        peak = on_host(run(start, constraint, effort, padded))
        if peak.status == Status.INVALID and (inside := self._off_cusp(start, constraint, padded)):
            return on_host(run(start, inside, effort, padded))
        return peak

    def _off_cusp(self, start: Vector, held: Constraint, padded: Padded) -> Constraint | None:
        """One last digit inside a bound, if the log-likelihood has a value there but no slope."""
        bounds = self._model.objective.space.bounds
        if self._interest.is_curved or not np.any(held.selected):
            return None
        theta = np.where(held.selected, held.value, start)
        inward = held.selected * (1.0 * bounds.at_lower(theta) - bounds.at_upper(theta))
        if not inward.any() or not np.isfinite(self._model.expand(theta, padded)[0].loglik):
            return None
        inside = np.nextafter(theta, theta + inward)
        return held._replace(
            value=inside if np.ndim(held.value) else inside[inward != 0][:1].reshape(())
        )

    def _goes_by_steps(self, padded: Padded) -> bool:
        is_large = math.prod(padded.data.y.shape[1:]) > LARGEST_SMALL
        return self._steps_left > 0 and (self._is_new or is_large)

    def _by_steps(
        self, start: Vector, constraint: Constraint, effort: Effort, padded: Padded
    ) -> Peak:
        if self._steps_left == _STEPS_WORTH_A_LOOP:
            self.prepare(start, constraint, effort, padded)
        return self.steer(
            lambda *at: self._model.expansion(at, padded)[0], start, constraint, effort
        )

    def steer(
        self,
        expand: Callable[..., Expansion],
        start: Vector,
        constraint: Constraint,
        effort: Effort,
    ) -> Peak:
        """The search by steps, on any function that `expand(theta, expected)` expands."""
        search, bounds = on_host(begin_search(start, effort)), self._model.objective.space.bounds
        with jax.enable_x64(True):
            given, constraint = Given(start, constraint.scale, effort.most), on_host(constraint)
            given, bounds = jax.device_put((given, bounds))
            while running(search):
                proposal = search.proposal
                trial, chart = self._locate(proposal, constraint)
                at = expand(trial, proposal.expected)
                search = on_host(_advance(search, trial, chart, at, given, bounds))
                self._steps_left -= 1
        return result(search)

    def _search(self, start: Array, constraint: Constraint, effort: Effort, padded: Padded) -> Peak:
        objective = self._model.objective

        def expand(given: tuple[Array, Array], data: Data) -> Expansion:
            return objective.expand(given[0], data, given[1])

        summed = UnitSum(expand, (start, effort.most > 0), padded, unroll=True)
        # If the model's part cannot be one routine with the rest, the rest still can.
        inner = _plainly if summed.is_one_routine else as_one_kernel

        def loop(start: Array, constraint: Constraint, effort: Effort, padded: Padded) -> Peak:
            given = Given(start, constraint.scale, effort.most)

            def take_in(*arguments: Any) -> Search:
                return advance(*arguments, objective.space.bounds)  # type: ignore[call-arg]

            def step(search: Search) -> Search:
                trial, chart = self._interest.locate(search.proposal, constraint)
                at = summed((trial, search.proposal.expected), padded)
                return inner(take_in, search, trial, chart, at, given)

            return result(lax.while_loop(running, step, begin_search(start, effort)))

        outer = as_one_kernel if summed.is_one_routine else _plainly
        return outer(loop, start, constraint, effort, padded)


def _plainly(function: Any, *arguments: Any) -> Any:
    return function(*arguments)
