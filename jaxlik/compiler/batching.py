"""Two ways to run a function written for one problem: on one, or on a batch.

A function takes small arrays and, last, a `data` tree whose arrays have the units first.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlik.compiler.emission import AddUp, add_up_in_a_loop, add_up_in_blocks
from jaxlik.compiler.fusing import as_one_kernel
from jaxlik.compiler.lanes import Lanes, Layout, as_columns, unit_rows

T = TypeVar("T")

# From here on a lone problem gains by unrolling too, with its units as the long axis.
_MANY_UNITS = 1000


def choose(condition: Any, when_true: T, when_false: T) -> T:
    """`jnp.where` on every array of a tree."""
    return jax.tree.map(functools.partial(jnp.where, condition), when_true, when_false)


@dataclass(frozen=True)
class Single:
    """Runs one problem."""

    def map(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def apply(self, function: Callable[..., T], wanted: Any, given: Any, data: Any) -> T:
        return as_one_kernel(function, given, data)

    def iterate(
        self, step: Callable[..., T], running: Callable[[T], Any], state: T, given: Any, data: Any
    ) -> T:
        if len(jax.tree.leaves(data)[0]) >= _MANY_UNITS:
            one = jax.tree.map(lambda array: jnp.asarray(array)[None], (state, given, data))
            ended = Batch(1, add_up_in_blocks).iterate(step, running, *one)
            return jax.tree.map(lambda array: array[0], ended)

        def loop(state: T, given: Any, data: Any) -> T:
            return lax.while_loop(running, lambda state: step(state, given, data), state)

        return as_one_kernel(loop, state, given, data)


@dataclass(frozen=True)
class Batch:
    """Runs many problems, stacked on the first axis, `width` of them at a time.

    A block of that width stays in the cache, and only problems with work left enter one.
    """

    width: int
    add_up: AddUp = add_up_in_a_loop

    def map(self, function: Callable[..., T], *arguments: Any) -> T:
        return jax.vmap(function)(*arguments)

    def apply(self, function: Callable[..., T], wanted: Array, given: Any, data: Any) -> T:
        """`function(given, data)` where `wanted`; the other results are meaningless."""
        lanes = Lanes(function, (given,), data, self.add_up)
        givens, units = Layout.of(given).pack(given), unit_rows(data)

        def block(
            rows: Array, _last: Array, _results: Array, fixed: Array, observed: Array
        ) -> Array:
            return jnp.stack(lanes.run(as_columns(fixed), as_columns(observed), rows)).T

        results = jnp.zeros((len(wanted), lanes.result.size))
        return lanes.result.unpack(self._sweep(block, wanted, results, givens, units))

    def iterate(
        self, step: Callable[..., T], running: Callable[[T], Any], state: T, given: Any, data: Any
    ) -> T:
        """Repeat `step(state, given, data)` on each problem for as long as it is `running`."""

        def guarded(flagged: tuple[Array, T], given: Any, data: Any) -> tuple[Array, T]:
            state = choose(flagged[0], step(flagged[1], given, data), flagged[1])
            return flagged[0] & running(state), state

        flagged = (jax.vmap(running)(state), state)
        lanes = Lanes(guarded, (flagged, given), data, self.add_up)
        givens, units = Layout.of(given).pack(given), unit_rows(data)

        def block(rows: Array, last: Array, *tables: Array) -> Array:
            columns, fixed, observed = map(as_columns, tables)
            columns[0] = jnp.where(rows < len(givens), columns[0], 0.0)
            # Slow problems wait for the next sweep, where they fill a block together.
            stragglers = jnp.where(last, 0.0, jnp.floor(jnp.sum(columns[0]) / 3))
            columns = lax.while_loop(
                lambda columns: jnp.sum(columns[0]) > stragglers,
                lambda columns: lanes.run(columns + fixed, observed, rows),
                columns,
            )
            return jnp.stack(columns).T

        states = lax.while_loop(
            lambda states: jnp.any(states[:, 0] > 0),
            lambda states: self._sweep(block, states[:, 0] > 0, states, givens, units),
            lanes.result.pack(flagged),
        )
        return lanes.result.unpack(states)[1]

    def _sweep(
        self, block: Callable[..., Array], wanted: Array, table: Array, *others: Array
    ) -> Array:
        """Replace the `wanted` rows of `table`, a block at a time, given those of the `others`."""
        size = len(wanted)
        width = min(self.width, size)
        (order,) = jnp.nonzero(wanted, size=math.ceil(size / width) * width, fill_value=size)
        order = order.reshape(-1, width)
        blocks = (jnp.sum(wanted) + width - 1) // width

        def replace(index: Array, table: Array) -> Array:
            rows = order[index]
            taken = [each.at[rows].get(mode="clip") for each in (table, *others)]
            return table.at[rows].set(as_one_kernel(block, rows, blocks == 1, *taken), mode="drop")

        return lax.fori_loop(0, blocks, replace, table)
