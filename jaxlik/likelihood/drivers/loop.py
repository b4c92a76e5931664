"""The search of one data set as one compiled loop, which closes with the expansion at its end.

Asked for no start, the loop only expands the log-likelihood, so that needs no kernel of its own.
"""

import functools
from operator import itemgetter
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.batching import choose
from jaxlik.compiler.fusing import over_tables, through_rows
from jaxlik.compiler.packing import Packed
from jaxlik.likelihood.constraints.interest import Interest
from jaxlik.likelihood.constraints.reduction import Reduction
from jaxlik.likelihood.objective import Data, Objective, Sums
from jaxlik.likelihood.optimise.multistart import (
    Maximum,
    Problem,
    Search,
    advance,
    begin_search,
    result,
    running,
)
from jaxlik.likelihood.unit_sums import Padded, UnitSum, sum_for
from jaxlik.numerics.shapes import Truth, Vector


class Request(NamedTuple):
    problem: Problem
    expected: Truth | np.bool_ = np.False_  # whether the closing information is the expected one


class _Turn(NamedTuple):
    """What the loop carries."""

    again: Truth | np.bool_
    maximum: Maximum  # meaningful after the last turn
    search: Search


class _Trial(NamedTuple):
    theta: Vector
    reduction: Reduction
    asked: tuple[Vector, Truth | np.bool_]  # where to expand, and with which information


def search_loop(
    objective: Objective, interest: Interest, request: Packed, padded: Padded
) -> Packed:
    """The `Maximum` for a `Request`."""
    start, cost = objective.space.start, objective.cost(padded.data)

    def unit_sums(asked: tuple[Array, Array], data: Data) -> Sums:
        return objective.unit_sums(asked[0], data, asked[1])

    summed = sum_for(objective, unit_sums, (start, np.False_), padded, itemgetter(0), unroll=True)
    constant = UnitSum(objective.constant, start, padded, cost)
    begin = functools.partial(_begin, start)
    locate, take_in = functools.partial(_locate, interest), functools.partial(_take_in, objective)

    def constant_if_free(request: Request, padded: Padded) -> Array:
        problem = request.problem
        is_free = False if interest.is_curved else ~problem.constraint.selected.any()
        return constant(problem.start, padded._replace(units=jnp.where(is_free, padded.units, 0)))

    def as_one_routine(request: Request, padded: Padded) -> Maximum:
        def turn(last: _Turn) -> _Turn:
            trial = locate(last, request)
            return take_in(last, trial, summed(trial.asked, padded), request)

        last = lax.while_loop(lambda last: last.again, turn, begin(request))
        return _close(last, constant_if_free(request, padded))

    # A routine's compilation grows faster than its length, and a matrix makes the step long.
    if summed.is_one_routine and constant.is_one_routine and not objective.space.bounds.matrices:
        return through_rows(as_one_routine, request, padded)

    def sums_at(trial: Packed, padded: Padded) -> Packed:
        return Packed.of(summed(trial.unpack().asked, padded), 0)

    def turn_by_parts(last: Packed) -> Packed:
        trial = through_rows(locate, last, request)
        sums = (
            over_tables(sums_at, trial, padded) if summed.is_one_routine else sums_at(trial, padded)
        )
        return through_rows(take_in, last, trial, sums, request)

    first = through_rows(begin, request)
    last = lax.while_loop(lambda last: last.unpack().again, turn_by_parts, first)
    return through_rows(_close, last, Packed.of(constant_if_free(request.unpack(), padded), 0))


def _begin(like: Vector, request: Request) -> _Turn:
    search = begin_search(request.problem.start, request.problem.starts)
    # Packing gives every part the type that it has after a turn.
    return Packed.of(_Turn(np.True_, Maximum.unsearched(like), search), 0).unpack()


def _locate(interest: Interest, last: _Turn, request: Request) -> _Trial:
    search = last.search
    theta, reduction = interest.locate(search.proposal, request.problem.constraint)
    searching, closing = (theta, search.proposal.expected), (search.best.theta, request.expected)
    return _Trial(theta, reduction, choose(running(search), searching, closing))


def _take_in(
    objective: Objective, last: _Turn, trial: _Trial, sums: Sums, request: Request
) -> _Turn:
    search, bounds = last.search, objective.space.bounds
    at = objective.expansion_from(sums, jnp.asarray(trial.asked[0]), jnp.asarray(trial.asked[1]))
    maximum = result(search)._replace(at=at, constant=last.maximum.constant)
    # After the closing expansion the search goes on in vain, which spares a branch.
    following = advance(search, trial.theta, trial.reduction, at, request.problem, bounds)
    return _Turn(running(search), maximum, following)


def _close(last: _Turn, constant: Array) -> Maximum:
    return last.maximum._replace(constant=constant)
