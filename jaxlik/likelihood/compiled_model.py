"""The kernels that depend on a model, for one data set of any number of units.

They search, and give sums over the units. All that is done with those sums is the same for every
model, and runs in NumPy.
"""

import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.emission import add_up_in_a_loop
from jaxlik.compiler.fingerprint import Fingerprint, with_derivatives
from jaxlik.compiler.fusing import through_rows
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.lanes import Lanes
from jaxlik.compiler.packing import Layout, Packed
from jaxlik.likelihood.constraints.interest import Constraint, Coordinate, within
from jaxlik.likelihood.drivers.loop import Request, search_loop
from jaxlik.likelihood.objective import Data, Expansion, Objective, Sums
from jaxlik.likelihood.optimise import quasi_newton
from jaxlik.likelihood.optimise.multistart import Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.unit_sums import Padded, pad, sum_for
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector

T = TypeVar("T")

# A scalar function of (theta, data), from which a kernel derives all that it takes from the model.
Source = Callable[[Array, Data], Array]

# Picks theta out of what a kernel is given.
Point = Callable[[Any], Array]

_COPIED_IN_EACH_CALL = 2**13


class CompiledModel:
    def __init__(self, objective: Objective) -> None:
        self.objective, space = objective, objective.space
        loop = functools.partial(search_loop, objective, within(space, Coordinate()))
        self.loop = self.kernel("search", loop, objective.expanded)  # holds any coordinates
        self._expansion = self.kernel("expansion", self._expand, objective.expanded)
        self._ascend = Kernel(functools.partial(quasi_newton.ascend, objective))
        zeros = np.zeros(space.size)
        self._no_search = Problem(
            zeros, Constraint(zeros != 0, zeros, zeros + 1), Starts.exactly(0)
        )
        self._unrolls: dict[Layout, bool] = {}

    def pad(self, data: Data) -> Padded:
        """As the kernels take it: on the device, unless a call copies it sooner than that takes."""
        padded = pad(self.objective, data)
        if sum(array.size for array in jax.tree.leaves(padded)) <= _COPIED_IN_EACH_CALL:
            return padded
        with jax.enable_x64(True):
            return jax.device_put(padded)

    def prepare(self, padded: Padded) -> None:
        """Start compiling what `expand` runs on."""
        kernel, given = self._expander(self.objective.space.start, padded, np.False_)
        kernel.prepare(given, padded)

    def expand(
        self, theta: Vector, padded: Padded, expected: Truth | np.bool_ = np.False_
    ) -> tuple[Expansion, Number]:
        """The expansion at `theta`, observed unless `expected`, and the family's constant."""
        kernel, given = self._expander(theta, padded, expected)
        found = kernel(given, padded).fetch()
        return (found.at, found.constant) if kernel is self.loop else found

    def ascend(self, start: Vector, held: Mask, scale: Vector, padded: Padded) -> Vector:
        """A point nearer a maximum, by L-BFGS."""
        present = np.arange(len(padded.data.y)) < int(padded.units)
        data = padded.data._replace(present=present, preconditioner=padded.preconditioner)
        return np.asarray(self._ascend(start, held, scale, data))

    def unrolls(self, template: Data) -> bool:
        """Whether the log-density and its derivatives have a scalar form."""
        if (unit := Layout.of(template._replace(streams=None))) not in self._unrolls:
            theta = self.objective.space.start[None]
            lanes = Lanes(self.objective.expand, (theta,), unit.stacked(1, 1), add_up_in_a_loop)
            self._unrolls[unit] = lanes.unrolled
        return self._unrolls[unit]

    def kernel(self, name: str, function: Callable[..., T], source: Source) -> Kernel[T]:
        """`function`, whose last argument is padded data, found on disk without tracing it."""

        def identity(*arguments: Any) -> tuple[str, Fingerprint]:
            unit = jax.eval_shape(Padded.unit, arguments[-1])
            return name + self.settings, with_derivatives(source, self.objective.space.start, unit)

        return Kernel(function, identity)

    def summed(
        self,
        name: str,
        function: Callable[[Any, Data], Any],
        source: Source,
        point: Point | None = None,
    ) -> Kernel[Packed]:
        """The kernel of `function(given, data)`, a sum over the units, from one row to another.

        With a `point`, any first pass of the objective is made there.
        """
        return self.kernel(name, functools.partial(self._sum, function, point), source)

    @functools.cached_property
    def settings(self) -> str:
        """What a kernel depends on, beyond the traces of the model's functions."""
        bounds = [
            np.asarray(each).tolist() for each in jax.tree.leaves(self.objective.space.bounds)
        ]
        return repr(
            (bounds, self.objective.space.bounds.matrices, self.objective.family.expectations)
        )

    def _expander(
        self, theta: Vector, padded: Padded, expected: Truth | np.bool_
    ) -> tuple[Kernel[Packed], Packed]:
        """The kernel and its argument. Small units have the loop compiled in any case."""
        if self.objective.cost(padded.data).is_large:
            return self._expansion, Packed.row((theta, expected))
        problem = self._no_search._replace(start=theta).along(padded.preconditioner)
        return self.loop, Packed.row(Request(problem, expected))

    def _expand(self, given: Packed, padded: Padded) -> Packed:
        objective = self.objective

        def of_units(given: tuple[Array, Array], data: Data) -> tuple[Sums, Array]:
            theta, expected = given
            return objective.unit_sums(theta, data, expected), objective.constant(theta, data)

        sums, constant = self._sum(of_units, itemgetter(0), given, padded).unpack()
        return Packed.of((objective.expansion_from(sums, *given.unpack()), constant), 0)

    def _sum(
        self,
        function: Callable[[Any, Data], Any],
        point: Point | None,
        given: Packed,
        padded: Padded,
    ) -> Packed:
        summed = sum_for(self.objective, function, given.unpack(), padded, point)
        return through_rows(summed, given, padded, as_one=summed.is_one_routine)


def on_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)
