"""The kernels that depend on a model, for one data set of any number of units.

They search, and give sums over the units. All that is done with those sums is the same for every
model, and runs in NumPy.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.fingerprint import Fingerprint, with_derivatives
from jaxlik.compiler.fusing import through_rows
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Layout, Packed
from jaxlik.likelihood.interest import Constraint, Coordinate, within
from jaxlik.likelihood.objective import Data, Expansion, Objective, is_large
from jaxlik.likelihood.search import Effort
from jaxlik.likelihood.search_loop import Reply, Steering, Task, search_loop
from jaxlik.likelihood.unit_sums import Padded, UnitSum, pad
from jaxlik.numerics.precision import OWN_RULES
from jaxlik.numerics.shapes import Number, Vector

T = TypeVar("T")

# A scalar function of (theta, data), from which a kernel derives all that it takes from the model.
Source = Callable[[Array, Data], Array]

_COPIED_IN_EACH_CALL = 2**13


class CompiledModel:
    def __init__(self, objective: Objective) -> None:
        self.objective, space = objective, objective.space
        self.idle = Steering.idle(space.bounds)
        self._unsteered = Packed.row(self.idle)
        loop = functools.partial(search_loop, objective, within(space, Coordinate()))
        self._loop = self.kernel("search", loop, objective.expanded)
        self._expansion = self.summed("expansion", self._expand, objective.expanded)
        zeros, no_climb = np.zeros(space.size), Effort(np.zeros(()), np.zeros(()))
        self._no_search = Task(zeros, Constraint(zeros != 0, zeros, zeros + 1), no_climb)
        self._asked = Layout.of((Packed.row(self._no_search), self.idle), 0)

    def prepare(self, padded: Padded) -> None:
        """Start compiling what `expand` runs on: the search's loop, unless the units are large."""
        if is_large(padded.data):
            self._expansion.prepare(Packed.row((self._no_search.start, np.False_)), padded)
        else:
            self._loop.prepare(self._request(Packed.row(self._no_search)), padded)

    def search(self, task: Packed, padded: Padded, steering: Steering | None = None) -> Reply:
        """The whole search of a `Task` that holds coordinates, or one step of any."""
        return self._loop(self._request(task, steering), padded).fetch()

    def search_each(self, tasks: Packed, data_sets: Iterable[Padded]) -> Packed:
        """The peak of a whole search for each row of `tasks`."""
        rows = np.hstack([tasks.rows, np.tile(self._unsteered.rows, (len(tasks.rows), 1))])
        return self._loop.each(Packed(rows, self._asked), data_sets).unpack().peak

    def unconstrained(self, task: Task) -> Packed:
        """`task` as `search` takes it for a step, of whose constraint only the scale matters."""
        free = self._no_search.constraint._replace(scale=task.constraint.scale)
        return Packed.row(task._replace(constraint=free))

    def expand(
        self, theta: Vector, padded: Padded, expected: Any = np.False_
    ) -> tuple[Expansion, Number]:
        """The expansion at `theta`, observed unless `expected`, and the family's constant."""
        if is_large(padded.data):
            return self._expansion(Packed.row((theta, expected)), padded).fetch()
        task = self._no_search._replace(start=theta, expected=expected)
        peak = self.search(Packed.row(task), padded).peak.unpack()
        return peak.at, peak.constant

    def expand_each(self, thetas: Vector, padded: Padded) -> Expansion:
        """The observed expansion at each row of `thetas`."""
        if is_large(padded.data):
            given = Packed.of((thetas, np.zeros(len(thetas), bool)))
            return self._expansion.each(given, itertools.repeat(padded)).unpack()[0]
        one = Packed.row(self._no_search)
        rows = np.tile(one.rows, (len(thetas), 1))
        rows[:, : thetas.shape[1]] = thetas  # a task begins with its start
        return self.search_each(Packed(rows, one.layout), itertools.repeat(padded)).unpack().at

    def kernel(self, name: str, function: Callable[..., T], source: Source) -> Kernel[T]:
        """`function`, whose last argument is padded data, found on disk without tracing it."""

        def identity(*arguments: Any) -> tuple[str, Fingerprint]:
            unit = jax.eval_shape(Padded.unit, arguments[-1])
            return name + self.settings, with_derivatives(
                source, self.objective.space.start, unit, known=OWN_RULES
            )

        return Kernel(function, identity)

    def summed(
        self, name: str, function: Callable[[Any, Data], Any], source: Source
    ) -> Kernel[Packed]:
        """The kernel of `function(given, data)`, a sum over the units, from one row to another."""

        def total(given: Packed, padded: Padded) -> Packed:
            summed = UnitSum(function, given.unpack(), padded)
            return through_rows(summed, given, padded, as_one=summed.is_one_routine)

        return self.kernel(name, total, source)

    @functools.cached_property
    def settings(self) -> str:
        """What a kernel depends on, beyond the traces of the model's functions."""
        bounds = [
            np.asarray(each).tolist() for each in jax.tree.leaves(self.objective.space.bounds)
        ]
        return repr(
            (bounds, self.objective.space.bounds.matrices, self.objective.family.expectations)
        )

    def _request(self, task: Packed, steering: Steering | None = None) -> Packed:
        rest = Packed.row(steering) if steering else self._unsteered
        return Packed(np.concatenate([task.rows, rest.rows]), self._asked)

    def _expand(self, given: tuple[Array, Array], data: Data) -> tuple[Expansion, Array]:
        theta, expected = given
        return self.objective.expand(theta, data, expected), self.objective.constant(theta, data)


def place(data: Data | Padded) -> Padded:
    """One data set, padded; and on the device, unless a call copies it sooner than that takes."""
    if isinstance(data, Padded):
        return data
    padded = pad(data)
    if sum(array.size for array in jax.tree.leaves(padded)) <= _COPIED_IN_EACH_CALL:
        return padded
    with jax.enable_x64(True):
        return jax.device_put(padded)


def on_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)
