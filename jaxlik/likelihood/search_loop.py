"""The search of one data set as one compiled loop, which closes with the expansion at its peak.

A model's loop compiles longer than all else, so it has three uses. It makes a whole search. Asked
for no climb, it only expands the log-likelihood at the start. And it takes a single step to a point
that the caller chooses, which lets it serve a constraint that it was not compiled for.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.batching import choose
from jaxlik.compiler.fusing import through_rows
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


class _Turn(NamedTuple):
    """What the loop carries."""

    again: Any
    ran: Any  # the last turn belonged to a climb; if not, it has left the `peak`
    peak: Packed
    search: Search


class _Trial(NamedTuple):
    theta: Vector
    chart: Chart
    asked: tuple[Vector, Truth]  # where to expand, and whether with the expected information


Request = tuple[Packed, Steering | None]  # the first is a `Task`


def search_loop(
    objective: Objective, interest: Interest, request: Packed, padded: Padded
) -> Packed:
    """The `Reply` to a `Request`."""
    bounds, start = objective.space.bounds, objective.space.start

    def expand(given: tuple[Array, Array], data: Data) -> Expansion:
        return objective.expand(given[0], data, given[1])

    summed = UnitSum(expand, (start, np.False_), padded, unroll=True)
    constant = UnitSum(objective.constant, start, padded)
    begin, take_in = functools.partial(_begin, start), functools.partial(_take_in, bounds)
    locate = functools.partial(_locate, interest, bounds)

    def as_one_routine(request: Request, padded: Padded) -> Reply:
        def turn(last: _Turn) -> _Turn:
            trial = locate(last, request)
            return take_in(last, trial, summed(trial.asked, padded), request)

        last = lax.while_loop(lambda last: last.again, turn, begin(request))
        return _close(last, request, _constant(constant, request, padded))

    if summed.is_one_routine and constant.is_one_routine:
        return through_rows(as_one_routine, request, padded)

    # The model's part cannot be one routine with the rest, but each of the other parts can be one.
    def turn_by_parts(last: Packed) -> Packed:
        trial = through_rows(locate, last, request)
        at = Packed.of(summed(trial.unpack().asked, padded), 0)
        return through_rows(take_in, last, trial, at, request)

    first = through_rows(begin, request)
    last = lax.while_loop(lambda last: last.unpack().again, turn_by_parts, first)
    total = Packed.of(_constant(constant, request.unpack(), padded), 0)
    return through_rows(_close, last, request, total)


def _begin(like: Vector, request: Request) -> _Turn:
    task, steering = request[0].unpack(), request[1]
    search = Packed.of(begin_search(task.start, task.effort), 0)
    if steering:
        search = choose(steering.active, steering.search, search)
    return _Turn(np.True_, np.True_, Packed.row(unsearched(like)), search.unpack())


def _locate(interest: Interest, bounds: Bounds, last: _Turn, request: Request) -> _Trial:
    task, steering, search = request[0].unpack(), request[1], last.search
    theta, chart = interest.locate(search.proposal, task.constraint)
    if steering:
        own = theta, as_steered(chart, bounds)
        theta, chart = choose(steering.active, steering.located.unpack(), own)
    climbing, closing = (theta, search.proposal.expected), (search.best.theta, task.expected)
    return _Trial(theta, chart, choose(running(search), climbing, closing))


def _take_in(bounds: Bounds, last: _Turn, trial: _Trial, at: Expansion, request: Request) -> _Turn:
    task, steering, search = request[0].unpack(), request[1], last.search
    again = ran = running(search)
    if steering:
        has_own, own = steering.own.unpack()
        at, again = choose(has_own, own, at), ran & ~steering.active
    peak = Packed.of(result(search)._replace(at=at, constant=0.0), 0)
    # After the closing expansion the search goes on in vain, which spares a branch.
    return _Turn(
        again, ran, peak, advance(search, trial.theta, trial.chart, at, task.given, bounds)
    )


def _constant(summed: UnitSum[Array], request: Request, padded: Padded) -> Array:
    """The family's constant; to save time, 0 if anything is held."""
    task, steering = request[0].unpack(), request[1]
    is_free = ~(steering.active | task.constraint.selected.any()) if steering else False
    return summed(task.start, padded._replace(units=jnp.where(is_free, padded.units, 0)))


def _close(last: _Turn, request: Request, constant: Array) -> Reply:
    rows = jnp.append(last.peak.rows[:-1], constant)  # which is a peak's last entry
    search = Packed.of(last.search, 0) if request[1] else None
    return Reply(last.ran, Packed(rows, last.peak.layout), search)
