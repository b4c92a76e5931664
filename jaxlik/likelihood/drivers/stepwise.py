"""The search of one data set, run a step at a time from Python.

That is slower than a compiled loop, but its costly kernel sees no model and no interest, and is
compiled once for all that have as many parameters.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxlik.compiler.fingerprint import Fingerprint, with_derivatives
from jaxlik.compiler.fusing import through_rows
from jaxlik.compiler.kernel import Kernel, compiling_ahead
from jaxlik.compiler.packing import Packed
from jaxlik.likelihood.constraints.interest import Coordinate, Interest, source_of
from jaxlik.likelihood.constraints.reduction import Reduction
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.optimise.multistart import (
    Maximum,
    Problem,
    advance,
    begin_search,
    result,
    running,
)
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Truth, Vector

# The expansion at a point, with the expected information if the second argument says so.
Expand = Callable[[Vector, Truth], Expansion]

# Up to this many, and with no covariance matrix, a step's arithmetic costs less than its call.
_FEW_PARAMETERS = 8


class Stepwise:
    """What Python only hands from one kernel to the next stays packed, to save its time."""

    def __init__(self, interest: Interest, bounds: Bounds, settings: str) -> None:
        """`settings` tell these `bounds` from any others, in the disk cache."""
        self._interest, self._bounds, self._settings = interest, bounds, settings
        optimise = len(bounds.lower) > _FEW_PARAMETERS or bool(bounds.matrices)
        self._locate_kernel = Kernel(functools.partial(through_rows, self._locate), self._identity)
        self._advance_kernel = _shared_advance(optimise)

    def prepare(self, problem: Problem) -> None:
        """Start compiling, beside whatever else is."""
        state = Packed.row(problem), Packed.row(begin_search(problem.start, problem.starts))
        if isinstance(self._interest, Coordinate):
            trial = self._locate(state)[2]
        else:
            with compiling_ahead():
                shapes = self._locate_kernel(Packed.row(state))
            trial = shapes.layout.unpack(np.zeros(shapes.rows.shape))[2]
        at, bounds = Expansion.blank(len(problem.start)), Packed.row(self._bounds)
        step = _without_value(problem), state[1], trial, at, bounds
        self._advance_kernel.prepare(Packed.row(step))

    def search(self, problem: Problem, expand: Expand, per_start: int | None = None) -> Maximum:
        """The maximum of the function that `expand` expands.

        If the starts take more evaluations than `per_start` on average, the search ends with the
        best of those that have finished.
        """
        self.prepare(problem)
        fixed, shared, bounds = (
            Packed.row(problem),
            _without_value(problem),
            Packed.row(self._bounds),
        )
        search = Packed.row(begin_search(problem.start, problem.starts))
        goes_on = problem.starts.least > 0
        while goes_on:
            theta, expected, trial = self._next_trial(fixed, search)
            step = Packed.row((shared, search, trial, expand(theta, expected), bounds))
            goes_on, search = self._advance_kernel(step).fetch()
            if per_start is not None:
                state = search.unpack()
                goes_on = goes_on and state.evaluations < per_start * (state.starts_made + 1)
        return result(search.unpack())

    def first_trial(self, problem: Problem) -> Vector:
        """The start, moved onto the constraint; NaN if that fails."""
        search = begin_search(problem.start, problem.starts)
        return self._next_trial(Packed.row(problem), Packed.row(search))[0]

    def _identity(self, _: Packed) -> tuple[str, Fingerprint]:
        source, theta = (
            functools.partial(source_of, self._interest),
            np.ones(len(self._bounds.lower)),
        )
        return "locate" + self._settings, with_derivatives(source, theta)

    def _next_trial(self, problem: Packed, search: Packed) -> tuple[Vector, Truth, Packed]:
        if isinstance(self._interest, Coordinate):  # NumPy will do
            return self._locate((problem, search))
        return self._locate_kernel(Packed.row((problem, search))).fetch()

    def _locate(self, state: tuple[Packed, Packed]) -> tuple[Vector, Truth, Packed]:
        """Where to expand and how, and that point with its reduction."""
        problem, search = (each.unpack() for each in state)
        trial: tuple[Vector, Reduction] = self._interest.locate(search.proposal, problem.constraint)
        return trial[0], search.proposal.expected, Packed.of(trial, 0)


def _without_value(problem: Problem) -> Packed:
    """A step does not read the value that is held, whose shape would cost another kernel."""
    return Packed.row(problem._replace(constraint=problem.constraint._replace(value=np.zeros(1))))


def _advance(step: tuple[Packed, Packed, Packed, Expansion, Packed]) -> tuple[Truth, Packed]:
    problem, search, trial, at, bounds = step
    theta, reduction = trial.unpack()
    following = advance(search.unpack(), theta, reduction, at, problem.unpack(), bounds.unpack())
    return running(following), Packed.of(following, 0)


@functools.cache
def _shared_advance(optimise: bool) -> Kernel[Packed]:
    return Kernel(functools.partial(through_rows, _advance), lambda *_: ("advance", None), optimise)
