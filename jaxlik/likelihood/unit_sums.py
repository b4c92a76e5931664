"""Sums over a data set's units, in kernels to which the number of units is only data.

The arrays are padded to one of a few capacities, and a loop runs over the real units alone. The
last block may reach into the padding. That is masked, and it repeats the first unit, so that a
user's function never sees a row that is not in the data.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.emission import add_up_in_blocks
from jaxlik.compiler.fusing import filled_by_one_kernel, is_plain
from jaxlik.compiler.lanes import Lanes
from jaxlik.compiler.packing import Layout
from jaxlik.compiler.products import has_small_products, without_small_products
from jaxlik.likelihood.objective import Data, FirstPass, Objective
from jaxlik.likelihood.preconditioner import Preconditioner
from jaxlik.models.cost import UnitCost
from jaxlik.numerics.shapes import Number, power_of_two

T = TypeVar("T")

# Beyond this capacity, unrolling repays its longer compilation.
FEW_UNITS = 512

# An unrolled kernel is compared with plain JAX on so many, which end within a block.
_UNITS_COMPARED = 500

# Padding is free up to this many numbers, and beyond them it at most doubles the data.
_FREE_NUMBERS = 2**20

# A unit that holds more numbers than this gains nothing from sharing a block.
_ALONE_BEYOND = 256


class Padded(NamedTuple):
    data: Data
    units: Number  # how many of its rows are real
    preconditioner: Preconditioner | None = None

    @property
    def unpadded(self) -> Data:
        """The real units, on the host."""
        return jax.tree.map(lambda array: np.asarray(array)[: int(self.units)], self.data)

    @property
    def outcomes(self) -> int:
        """Of the real units, with any that were not observed."""
        return int(self.units) * math.prod(self.data.y.shape[1:])

    def unit(self, index: Any = 0) -> Data:
        """One unit, as a data set."""
        return self.block(index, 1)

    def block(self, first: Any, size: int) -> Data:
        block = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, size), self.data)
        return block._replace(preconditioner=self.preconditioner)

    def excerpt(self) -> "Padded":
        """A limited number of units, from all over the data set, at the same capacity."""
        count = min(int(self.units), _UNITS_COMPARED)
        rows = np.zeros(len(self.data.y), int)
        rows[:count] = np.arange(count) * int(self.units) // count
        data = jax.tree.map(lambda array: np.asarray(array)[rows], self.data)
        return Padded(data, np.asarray(count))

    def trimmed(self) -> "Padded":
        """An `excerpt` at a capacity that is not unrolled."""
        return self._replace(data=jax.tree.map(lambda array: array[:FEW_UNITS], self.data))


def pad(objective: Objective, data: Data) -> Padded:
    """`data` in NumPy arrays of the smallest capacity that holds it."""
    (arrays, tree), count = jax.tree.flatten(data), len(data.y)
    numbers = objective.cost(data).numbers + sum(array.size for array in arrays) // count
    capacity = min(FEW_UNITS if numbers <= 32 else 64, power_of_two(_FREE_NUMBERS / numbers))
    while capacity < count:
        capacity *= 8 if capacity * numbers <= _FREE_NUMBERS else 2
    rows = np.arange(capacity)
    rows[count:] = 0
    padded = [np.asarray(array).take(rows, axis=0) for array in arrays]
    return Padded(jax.tree.unflatten(tree, padded), np.asarray(count))


class PaddedRows:
    """Many data sets, each padded when its turn comes: all at once they would fill the memory."""

    def __init__(self, objective: Objective, data: Data) -> None:
        self._objective = objective
        self._columns, self._tree = jax.tree.flatten(jax.tree.map(np.asarray, data))
        self.outcomes = math.prod(data.y.shape[1:])  # of each

    def __getitem__(self, row: int) -> Padded:
        columns = [each[row] for each in self._columns]
        return pad(self._objective, jax.tree.unflatten(self._tree, columns))


class UnitSum(Generic[T]):
    """`function(given, data)`, which must be a sum over the units, on the data `padded`.

    `unroll` lets many units go through the scalar compiler.
    """

    def __init__(
        self,
        function: Callable[[Any, Data], T],
        given: Any,
        padded: Padded,
        cost: UnitCost,
        unroll: bool = False,
    ) -> None:
        self._function = jax.jit(lambda *arguments: function(*arguments))  # so it is traced once
        capacity = len(padded.data.y)
        traced, self._shapes = jax.make_jaxpr(self._function, return_shape=True)(
            given, padded.unit()
        )
        if capacity <= FEW_UNITS and has_small_products(traced.jaxpr):
            of_one = jax.jit(without_small_products(traced, self._shapes))
            if is_plain((rewritten := jax.make_jaxpr(of_one)(given, padded.unit())).jaxpr):
                self._function, traced = of_one, rewritten
        # One routine pays nothing for a turn of its loop. Other code wants fewer, wider turns.
        self.is_one_routine = capacity <= FEW_UNITS and is_plain(traced.jaxpr)
        widest = 64 if capacity <= FEW_UNITS else 1024
        self._width = min(capacity, power_of_two(widest / max(1, cost.numbers / 16)))
        if self.is_one_routine or cost.numbers > _ALONE_BEYOND:
            self._width = 1
        self._lanes = None
        if unroll and capacity > FEW_UNITS and padded.preconditioner is None:
            batch = jax.tree.map(lambda array: array[None], (given, padded.unit()))
            lanes = Lanes(function, batch[:1], batch[1], add_up_in_blocks)
            self._lanes = lanes if lanes.unrolled else None
        if self._lanes:
            # Taken apart here, so that a caller's loop does not do it again in each turn.
            table = Layout.of(padded.data).pack(padded.data)
            self._columns = lax.optimization_barrier([column[:, None] for column in table.T])

    def __call__(self, given: Any, padded: Padded) -> T:
        if self._lanes:
            return self._unrolled(self._lanes, given, padded.units)

        def add(index: Array, total: T) -> T:
            block = padded.block(index * self._width, self._width)
            if self._width > 1:
                block = block._replace(present=_real(index, self._width, padded))
            return jax.tree.map(jnp.add, total, self._function(given, block))

        zeros = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), self._shapes)
        return lax.fori_loop(0, _blocks(self._width, padded), add, zeros)

    def _unrolled(self, lanes: Lanes, given: Any, units: Any) -> T:
        def fill(zeros: Array, row: Array, units: Array, *columns: Array) -> Array:
            lane = zeros[:1].astype(int)
            results = lanes.run(list(row[:, None]), list(columns), lane, units)
            return zeros + jnp.concatenate(results)

        row, size = Layout.of(given, 0).pack(given, 0), (lanes.result.size,)
        return lanes.result.unpack(filled_by_one_kernel(fill, size, row, units, *self._columns))


class TwoPassSum(Generic[T]):
    """A `UnitSum` whose data hold the result of a first pass, made at `point(given)`."""

    is_one_routine = False

    def __init__(
        self,
        function: Callable[[Any, Data], T],
        given: Any,
        padded: Padded,
        cost: UnitCost,
        first: FirstPass,
        point: Callable[[Any], Array],
    ) -> None:
        def second(both: tuple[Any, Any], data: Data) -> T:
            return function(both[0], data._replace(overall=both[1]))

        self._conclude = first.conclude
        self._first = UnitSum(
            lambda given, data: first.sums(point(given), data), given, padded, cost
        )
        shapes = jax.eval_shape(self._overall, given, padded)
        overall = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)
        self._second = UnitSum(second, (given, overall), padded, cost)

    def __call__(self, given: Any, padded: Padded) -> T:
        return self._second((given, self._overall(given, padded)), padded)

    def _overall(self, given: Any, padded: Padded) -> Any:
        return self._conclude(self._first(given, padded))


def sum_for(
    objective: Objective,
    function: Callable[[Any, Data], T],
    given: Any,
    padded: Padded,
    point: Callable[[Any], Array] | None,
    unroll: bool = False,
) -> UnitSum[T] | TwoPassSum[T]:
    """With the objective's first pass, if it has one and there is a `point` to make it at."""
    cost = objective.cost(padded.data)
    if point is None or objective.first_pass is None:
        return UnitSum(function, given, padded, cost, unroll)
    return TwoPassSum(function, given, padded, cost, objective.first_pass, point)


def _real(index: Array, width: int, padded: Padded) -> Array:
    return index * width + jnp.arange(width) < padded.units


def _blocks(width: int, padded: Padded) -> Number:
    return padded.units if width == 1 else lax.div(padded.units + (width - 1), width)
