"""Runs the search on one data set: as one compiled loop, or a step at a time from Python.

A new function of interest goes by steps at first, since it then needs only a small kernel of its
own; so do large units, whose arithmetic dwarfs a call's cost.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, cast

import jax
import numpy as np

from jaxlik.compiler.fusing import through_rows
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Packed
from jaxlik.likelihood.compiled_model import CompiledModel
from jaxlik.likelihood.interest import Constraint, Coordinate, Interest
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Expansion, is_large
from jaxlik.likelihood.search import Effort, Peak, advance, begin_search, result, running
from jaxlik.likelihood.search_loop import Steering, Task, as_steered, search_loop, unsearched
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Truth, Vector

Expand = Callable[[Any, Truth], Expansion]

# By then, calling from Python has cost about as much as compiling the loop does.
_STEPS_WORTH_A_LOOP = 15_000
_LONGER_WITH_MATRICES = 8


def _take_in(step: tuple[Packed, Packed, Packed, Expansion, Bounds]) -> tuple[Truth, Packed]:
    task, search, located, at, bounds = step
    trial, chart = located.unpack()
    following = advance(search.unpack(), trial, chart, at, task.unpack().given, bounds)
    return running(following), Packed.of(following, 0)


# For the steps that a model's loop cannot take. All models with as many parameters share it.
_advance = Kernel(functools.partial(through_rows, _take_in), lambda *_: ("advance", None))


class LoneSearch:
    def __init__(self, model: CompiledModel, interest: Interest) -> None:
        self._model, self._interest, self._bounds = model, interest, model.objective.space.bounds
        self._steps, self._is_new = 0, interest.is_curved
        longer = _LONGER_WITH_MATRICES if self._bounds.matrices else 1
        self._most_steps = longer * _STEPS_WORTH_A_LOOP
        self._locator = Kernel(functools.partial(through_rows, self._located))
        # The function is not part of the model's fingerprint, so this one is found by its trace.
        self._own_loop = Kernel(functools.partial(search_loop, model.objective, interest))

    def use_loop(self) -> None:
        """The interest will meet many data sets."""
        # With a covariance matrix the loop compiles for so long that the steps must earn it.
        self._is_new &= bool(self._bounds.matrices)

    def prepare(
        self, start: Vector, constraint: Constraint, effort: Effort, padded: Padded
    ) -> None:
        """Start compiling, beside whatever else is."""
        self._model.prepare(padded)
        if self._needs_advance(padded):
            task, search = self._first_step(self._task(start, constraint, effort))
            with jax.enable_x64(True):
                shape = jax.eval_shape(self._located, (task, search))
            located = Packed(np.zeros(shape.rows.shape), shape.layout)
            at = Expansion.blank(len(start))
            _advance.prepare(Packed.row((task, search, located, at, self._bounds)))

    def __call__(
        self, start: Vector, constraint: Constraint, effort: Effort, padded: Padded
    ) -> Peak:
        if not effort.least:
            return unsearched(start)
        task = self._task(start, constraint, effort)
        peak = self._run(task, padded)
        if peak.status == Status.INVALID.value and (inside := self._off_cusp(task, padded)):
            return self._run(inside, padded)
        return peak

    def each(
        self, start: Vector, constraint: Constraint, effort: Effort, data: Callable[[int], Padded]
    ) -> Peak:
        """One search for each row of `start`, on `data(row)`, where there is any effort."""
        tasks = Packed.of(self._task(start, constraint, effort))
        nothing = Packed.row(unsearched(start[0]))
        peaks = Packed(np.tile(nothing.rows, (len(start), 1)), nothing.layout)
        rows = np.flatnonzero(effort.least).tolist()
        if rows and not self._goes_by_steps(data(0)):
            peaks.rows[rows] = self._loops(tasks.part(rows), map(data, rows)).rows
            status = peaks.unpack().status
            rows = [row for row in rows if status[row] == Status.INVALID]  # perhaps on a cusp
        for row in rows:
            task = tasks.part(row).unpack()
            peak = self(task.start, task.constraint, task.effort, data(row))
            peaks.rows[row] = Packed.row(peak).rows
        return peaks.unpack()

    def steer(
        self, expand: Expand, start: Vector, constraint: Constraint, effort: Effort, padded: Padded
    ) -> Peak:
        """The search by steps, on any function that `expand(theta, expected)` expands."""
        return self._by_steps(self._task(start, constraint, effort), padded, expand)

    def _task(self, start: Vector, constraint: Constraint, effort: Effort) -> Task:
        """In one shape for all that the interest can be asked, so that one kernel serves."""
        (selected, value, scale, _), zeros = constraint, np.zeros(start.shape)
        value = value[..., None] if np.ndim(value) < start.ndim else value
        if not self._interest.is_curved or selected.any():
            value = value + zeros
        held = Constraint(selected | (zeros != 0), value, scale + zeros)
        return Task(start, held, effort, np.zeros(start.shape[:-1], bool))

    def _goes_by_steps(self, padded: Padded) -> bool:
        return self._steps < self._most_steps and (self._is_new or is_large(padded.data))

    def _run(self, task: Task, padded: Padded) -> Peak:
        if self._goes_by_steps(padded):
            if not self._steps:
                self.prepare(*task[:3], padded)
            return self._by_steps(task, padded)
        if not self._interest.is_curved:
            return self._model.search(Packed.row(task), padded).peak.unpack()
        return self._own_loop(Packed.row((Packed.row(task), None)), padded).fetch().peak.unpack()

    def _loops(self, tasks: Packed, data_sets: Iterable[Padded]) -> Packed:
        if not self._interest.is_curved:
            return self._model.search_each(tasks, data_sets)
        return self._own_loop.each(Packed.of((tasks, None)), data_sets).unpack().peak

    def _off_cusp(self, task: Task, padded: Padded) -> Task | None:
        """One last digit inside a bound, if the log-likelihood has a value there but no slope."""
        bounds, held = self._bounds, task.constraint
        if self._interest.is_curved or not np.any(held.selected):
            return None
        theta = np.where(held.selected, held.value, task.start)
        inward = held.selected * (1.0 * bounds.at_lower(theta) - bounds.at_upper(theta))
        if not inward.any() or not np.isfinite(self._model.expand(theta, padded)[0].loglik):
            return None
        return task._replace(constraint=held._replace(value=np.nextafter(theta, theta + inward)))

    def _by_steps(self, task: Task, padded: Padded, expand: Expand | None = None) -> Peak:
        if self._needs_advance(padded):
            return self._by_advance(task, padded, expand)
        (packed, search), own = self._first_step(task), self._model.idle.own
        free = self._model.unconstrained(task)
        while True:
            located = self._locate(packed, search)
            if expand and running(search.unpack()):
                own = Packed.row((np.True_, _expanded(expand, search, located)))
            steering = Steering(np.True_, search, located, own)
            reply = self._model.search(free, padded, steering)
            if not reply.running:
                return reply.peak.unpack()
            search = cast(Packed, reply.search)

    def _by_advance(self, task: Task, padded: Padded, own: Expand | None) -> Peak:
        def of_model(theta: Vector, expected: Truth) -> Expansion:
            return self._model.expand(theta, padded, expected)[0]

        (packed, search), going_on = self._first_step(task), task.effort.least > 0
        while going_on:
            located = self._locate(packed, search)
            at = _expanded(own or of_model, search, located)
            step = Packed.row((packed, search, located, at, self._bounds))
            going_on, search = _advance(step).fetch()
        peak = result(search.unpack())
        at, constant = self._model.expand(peak.theta, padded)
        return peak._replace(at=at, constant=constant)

    def _needs_advance(self, padded: Padded) -> bool:
        """The model's loop takes one bend at most, and is not compiled for large units."""
        return is_large(padded.data) or self._interest.bends > (not self._bounds.matrices)

    def _first_step(self, task: Task) -> tuple[Packed, Packed]:
        return Packed.row(task), Packed.row(begin_search(task.start, task.effort))

    def _locate(self, task: Packed, search: Packed) -> Packed:
        self._steps += 1
        if isinstance(self._interest, Coordinate):  # NumPy will do
            return self._located((task, search))
        return self._locator(Packed.row((task, search))).fetch()

    def _located(self, given: tuple[Packed, Packed]) -> Any:
        task, search = (each.unpack() for each in given)
        trial, chart = self._interest.locate(search.proposal, task.constraint)
        return Packed.of((trial, as_steered(chart, self._bounds)), 0)


def _expanded(expand: Expand, search: Packed, located: Packed) -> Expansion:
    return expand(located.unpack()[0], search.unpack().proposal.expected)
