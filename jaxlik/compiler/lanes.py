"""Runs a function of one problem on a block of them, with the problems on the last axis."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxlik.compiler import rewriting
from jaxlik.compiler.emission import AddUp, emit, values_to_store
from jaxlik.compiler.packing import Layout
from jaxlik.compiler.scalars import Graph, Scalar
from jaxlik.compiler.unrolling import CannotUnrollError, scalar_array, unroll

# Larger programs compile for too long as scalars, and gain little. Selections cost next to nothing,
# and JAX's special functions have thousands, so they do not count.
_LARGEST_PROGRAM = 7000


class Lanes:
    """`function(*arguments, data)`, unrolled into scalars if it can be, and by `vmap` if not."""

    def __init__(
        self, function: Callable[..., Any], arguments: Any, data: Any, add_up: AddUp
    ) -> None:
        self._function, self._add_up = function, add_up
        self._arguments, self._unit = Layout.of(arguments), Layout.of(data, 2)
        self.largest_array = 1
        try:
            self._program, self.result = _Program.trace(function, self._arguments, self._unit)
        except CannotUnrollError:
            self._program = _Program([], [], [], set())
            one = self._arguments.stacked(), self._unit.stacked(jax.tree.leaves(data)[0].shape[1])
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one[0], one[1])
            self.result, self.largest_array = Layout.of(shapes, 0), _largest_array(traced.jaxpr)

    @property
    def unrolled(self) -> bool:
        return bool(self._program.scalars)

    def run(
        self, columns: list[Array], observed: list[Array], rows: Array, count: Array | None = None
    ) -> list[Array]:
        """The result's columns, from the arguments' and the data's columns at `rows`.

        With a `count`, only so many units are read.
        """
        if not self.unrolled:
            arguments = self._arguments.unpack(jnp.stack(columns).T)
            results = jax.vmap(self._function)(*arguments, self._unit.unpack(jnp.stack(observed).T))
            return list(self.result.pack(results).T)
        program, ones = self._program, jnp.minimum(rows + 1, 1).astype(float)
        rewriting.current().has_unrolled |= any(scalar.is_total for scalar in program.scalars)
        given = zip(program.inputs, columns + observed, strict=True)
        inputs = [(scalar, column.astype(scalar.dtype)) for scalar, column in given]
        shared, units = dict(inputs[: len(columns)]), dict(inputs[len(columns) :])
        add_up = self._add_up if count is None else functools.partial(self._add_up, count=count)
        values = emit(program.scalars, program.stored, shared, units, ones, add_up)
        return [values[output].astype(float) for output in program.outputs]


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars]
        sizes += map(_largest_array, jaxprs_in_params(equation.params))
    return max(sizes)


@dataclass(frozen=True)
class _Program:
    inputs: list[Scalar]
    scalars: list[Scalar]
    outputs: list[Scalar]
    stored: set[Scalar]

    @staticmethod
    def trace(
        function: Callable[..., Any], arguments: Layout, unit: Layout
    ) -> tuple["_Program", Layout]:
        if not rewriting.may_unroll():
            raise CannotUnrollError("its scalars were found wrong")
        graph = Graph()
        given, one_unit = arguments.stacked(), unit.stacked(1)

        def placeholder(leaf: Any, per_unit: bool) -> np.ndarray:
            return scalar_array(leaf.shape, lambda _: graph.input(leaf.dtype, per_unit))

        leaves = [placeholder(leaf, False) for leaf in jax.tree.leaves(given)]
        leaves += [placeholder(leaf, True) for leaf in jax.tree.leaves(one_unit)]
        results, shapes = unroll(graph, function, (*given, one_unit), leaves)
        inputs = [scalar for leaf in leaves for scalar in leaf.flat]
        outputs = [scalar for result in results for scalar in result.flat]
        scalars = graph.needed_for(outputs)
        if sum(not scalar.made_by("select_n") for scalar in scalars) > _LARGEST_PROGRAM:
            raise CannotUnrollError(f"{len(scalars)} operations")
        second_pass = any(s.is_total and s.operands[0].after_total for s in scalars)
        if second_pass or any(output.per_unit for output in outputs):
            raise CannotUnrollError("more than one pass over the units")
        return _Program(inputs, scalars, outputs, values_to_store(scalars, outputs)), Layout.of(
            shapes, 0
        )
