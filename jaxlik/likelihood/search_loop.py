"""The search of one data set as one compiled loop, which closes with the expansion at its peak.

A model's loop compiles longer than all else, so it has three uses. It makes a whole search. Asked
for no climb, it only expands the log-likelihood at the start. And it takes a single step to a point
that the caller chooses, which lets it serve a constraint that it was not compiled for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.batching import choose
from jaxlik.compiler.fusing import as_one_kernel, through_rows
from jaxlik.compiler.packing import Packed
from jaxlik.likelihood.charts import Chart
from jaxlik.likelihood.interest import Constraint, Interest
from jaxlik.likelihood.objective import Data, Expansion, Objective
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
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Truth, Vector


class Task(NamedTuple):
    start: Vector
    constraint: Constraint
    effort: Effort
    expected: Any = np.False_  # whether the closing expansion has the expected information

    @property
    def given(self) -> Given:
        return Given(self.start, self.constraint.scale, self.effort.most)


class Steering(NamedTuple):
    """One step that the caller directs. Its parts stay packed, since it only hands them on."""

    active: Any
    search: Packed
    located: Packed  # the trial point, and the chart there
    own: Packed  # whether to climb on the caller's expansion there, and that expansion

    @staticmethod
    def idle(bounds: Bounds) -> "Steering":
        """What a whole search passes, so that it has the shapes of a step."""
        point = np.zeros(len(bounds.lower))
        search = begin_search(point, Effort(np.zeros(()), np.zeros(())))
        located = (point, as_steered(Chart(point != 0), bounds))
        own = (np.False_, Expansion.blank(len(point)))
        return Steering(np.False_, *map(Packed.row, (search, located, own)))


class Reply(NamedTuple):
    running: Truth  # if so, `peak` means nothing yet
    peak: Packed
    search: Packed | None


def unsearched(start: Vector) -> Peak:
    """What stands for the peak of a search that was not run."""
    nothing = begin_search(start, Effort(np.zeros(()), np.zeros(())))
    return result(nothing)._replace(at=Expansion.blank(len(start)), constant=np.float64(0))


def as_steered(chart: Chart, bounds: Bounds) -> Chart:
    """In the shape that the loop takes. With covariance matrices a bend needs another planner."""
    return chart if bounds.matrices else chart.with_bend()


def search_loop(
    objective: Objective, interest: Interest, request: Packed, padded: Padded
) -> Packed:
    """The `Reply` to a `request` of a packed `Task`, and a `Steering` or None."""
    bounds, start = objective.space.bounds, objective.space.start

    def expand(given: tuple[Array, Array], data: Data) -> Expansion:
        return objective.expand(given[0], data, given[1])

    summed = UnitSum(expand, (start, np.False_), padded, unroll=True)
    constant = UnitSum(objective.constant, start, padded)
    is_one_routine = summed.is_one_routine and constant.is_one_routine
    # If the model's part cannot be one routine with the rest, the rest still can.
    inner = _plainly if is_one_routine else as_one_kernel

    def loop(request: tuple[Packed, Steering | None], padded: Padded) -> Reply:
        task, steering = request[0].unpack(), request[1]

        def take_in(search: Search, trial: Array, chart: Chart, at: Expansion, given: Given) -> Any:
            # After the closing expansion the search goes on in vain, which spares a branch.
            peak = Packed.of(result(search)._replace(at=at, constant=0.0), 0)
            return running(search), peak, advance(search, trial, chart, at, given, bounds)

        def turn(carried: tuple[Any, Packed, Search]) -> tuple[Any, Packed, Search]:
            search = carried[2]
            trial, chart = interest.locate(search.proposal, task.constraint)
            if steering:
                located = trial, as_steered(chart, bounds)
                trial, chart = choose(steering.active, steering.located.unpack(), located)
            wanted = trial, search.proposal.expected
            at = summed(choose(running(search), wanted, (search.best.theta, task.expected)), padded)
            if steering:
                at = choose(*steering.own.unpack(), at)
            return inner(take_in, search, trial, chart, at, task.given)

        def goes_on(carried: tuple[Any, Packed, Search]) -> Any:
            has_stepped = steering.active & (carried[2].evaluations > taken) if steering else False
            return carried[0] & ~jnp.asarray(has_stepped)

        first = Packed.of(begin_search(task.start, task.effort), 0)
        search = (choose(steering.active, steering.search, first) if steering else first).unpack()
        taken, no_peak = search.evaluations, Packed.row(unsearched(start))
        ran, peak, search = lax.while_loop(goes_on, turn, (jnp.ones((), bool), no_peak, search))
        if not steering:
            return Reply(ran, peak, None)
        is_free = ~(steering.active | task.constraint.selected.any())
        total = constant(task.start, padded._replace(units=jnp.where(is_free, padded.units, 0)))
        peak = Packed(jnp.append(peak.rows[:-1], total), peak.layout)  # it is a peak's last entry
        return Reply(ran, peak, Packed.of(search, 0))

    return through_rows(loop, request, padded, as_one=is_one_routine)


def _plainly(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
