"""Maximises one model's likelihood under one interest, by one driver, on data sets in turn."""

import functools

import numpy as np

from jaxlik.compiler.packing import Packed
from jaxlik.likelihood.compiled_model import CompiledModel
from jaxlik.likelihood.constraints.interest import Constraint, Coordinate, Interest, source_of
from jaxlik.likelihood.drivers.loop import Request, search_loop
from jaxlik.likelihood.drivers.stepwise import Expand, Stepwise
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.optimise import restarts
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.unit_sums import Padded, PaddedRows
from jaxlik.numerics.shapes import Matrix, Truth, Vector


class Maximiser:
    def __init__(self, model: CompiledModel, interest: Interest, is_stepwise: bool) -> None:
        self.model, self._interest, self._is_stepwise = model, interest, is_stepwise
        self._bounds = model.objective.space.bounds
        self._stepwise = Stepwise(interest, self._bounds, model.settings)
        own_loop = model.kernel(
            "search along a constraint",
            functools.partial(search_loop, model.objective, interest),
            lambda theta, data: model.objective.expanded(theta, data) + source_of(interest, theta),
        )
        self._loop = own_loop if interest.is_curved else model.loop

    def prepare(self, problem: Problem, padded: Padded) -> None:
        """Start compiling what `search` needs, side by side."""
        problem = self._in_kernel_shape(problem)
        if self._is_stepwise:
            self.model.prepare(padded)
            self._stepwise.prepare(problem)
        else:
            self._loop.prepare(Packed.row(Request(problem)), padded)

    def maximise(self, problem: Problem, padded: Padded) -> Maximum:
        """`search`, and `fall_back` if that fails."""
        return self.fall_back(self.search(problem, padded), problem, padded)

    def fall_back(self, maximum: Maximum, problem: Problem, padded: Padded) -> Maximum:
        """`maximum`; or where Newton's method failed, L-BFGS and then `search` again."""
        constraint = problem.constraint
        for _ in range(SETTINGS.most_fall_backs if isinstance(self._interest, Coordinate) else 0):
            if int(maximum.status) not in (Status.STALLED, Status.EXHAUSTED):
                break
            size = np.where(maximum.theta == 0, np.inf, np.abs(maximum.theta))
            scale = np.minimum(size, constraint.scale)
            closer = self.model.ascend(maximum.theta, constraint.selected, scale, padded)
            again = self.search(problem._replace(start=closer), padded)
            gain = again.loglik - maximum.loglik
            evaluations = again.evaluations + maximum.evaluations
            best = again if gain >= -SETTINGS.tolerated_loss else maximum
            maximum = best._replace(evaluations=evaluations)
            if not gain > 0 or evaluations > SETTINGS.most_fall_back_evaluations:
                break
        return maximum

    def reconsider(self, maximum: Maximum, start: Vector, padded: Padded) -> Maximum:
        """A free fit's `maximum`, or a better one if that is no ordinary maximum."""

        def information(theta: Vector) -> Matrix:
            return self.model.expand(theta, padded, np.True_)[0].information

        search = functools.partial(self.search, padded=padded)
        return restarts.reconsider(search, information, maximum, start, self._bounds)

    def search(self, problem: Problem, padded: Padded) -> Maximum:
        """The multistart of Newton's method. If no start is asked for, nothing is run."""
        if not problem.starts.least:
            return Maximum.unsearched(problem.start)
        problem = self._in_kernel_shape(problem).along(padded.preconditioner)
        maximum = self._run(problem, padded)
        if maximum.status == Status.INVALID.value and (inside := self._off_cusp(problem, padded)):
            return self._run(inside, padded)
        return maximum

    def search_each(self, problems: Problem, rows: PaddedRows) -> Maximum:
        """`search` for each row of `problems`, on that row's data set."""
        count, problems = len(problems.start), self._in_kernel_shape(problems)
        requests = Packed.of(Request(problems, np.zeros(count, bool)))
        nothing = Packed.row(Maximum.unsearched(problems.start[0]))
        maxima = Packed(np.tile(nothing.rows, (count, 1)), nothing.layout)
        waiting = np.flatnonzero(problems.starts.least).tolist()
        if waiting and not self._is_stepwise:
            data_sets = (rows[row] for row in waiting)
            maxima.rows[waiting] = self._loop.each(requests.part(waiting), data_sets).rows
            status = maxima.unpack().status
            waiting = [row for row in waiting if status[row] == Status.INVALID]  # perhaps on a cusp
        for row in waiting:
            maximum = self.search(requests.part(row).unpack().problem, rows[row])
            maxima.rows[row] = Packed.row(maximum).rows
        return maxima.unpack()

    def can_meet(self, problem: Problem) -> bool:
        """Whether the start can be moved onto the constraint."""
        return bool(np.isfinite(self._stepwise.first_trial(self._in_kernel_shape(problem))).all())

    def of_function(self, expand: Expand, problem: Problem, per_start: int) -> Maximum:
        """The maximum of any function that Python can `expand`, in place of the log-likelihood."""
        return self._stepwise.search(self._in_kernel_shape(problem), expand, per_start)

    def _run(self, problem: Problem, padded: Padded) -> Maximum:
        if not self._is_stepwise:
            return self._loop(Packed.row(Request(problem)), padded).fetch()

        def expand(theta: Vector, expected: Truth) -> Expansion:
            return self.model.expand(theta, padded, expected)[0]

        maximum = self._stepwise.search(problem, expand)
        at, constant = self.model.expand(maximum.theta, padded)
        return maximum._replace(at=at, constant=constant)

    def _in_kernel_shape(self, problem: Problem) -> Problem:
        """In one shape for all that the interest can be asked, so that one kernel serves."""
        (selected, value, scale, _, preconditioner), shape = problem.constraint, problem.start.shape
        if np.ndim(value) < len(shape):
            value = value[..., None]
        if not self._interest.is_curved or selected.any():  # a value for every coordinate
            value = np.full(shape, value)
        held = Constraint(np.full(shape, selected), value, np.full(shape, scale))
        return problem._replace(constraint=held).along(preconditioner)

    def _off_cusp(self, problem: Problem, padded: Padded) -> Problem | None:
        """One last digit inside a bound, if the log-likelihood has a value there but no slope."""
        bounds, held = self._bounds, problem.constraint
        if self._interest.is_curved or not np.any(held.selected):
            return None
        theta = np.where(held.selected, held.value, problem.start)
        inward = held.selected * (1.0 * bounds.at_lower(theta) - bounds.at_upper(theta))
        if not inward.any() or not np.isfinite(self.model.expand(theta, padded)[0].loglik):
            return None
        return problem._replace(constraint=held._replace(value=np.nextafter(theta, theta + inward)))
