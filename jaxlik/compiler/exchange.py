"""Moves problems between tables, where each is a row, and a block, where each is a lane.

Only the `marked` lanes need to move. A block has the lanes on its last axis.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


class AtOnce:
    """For an accelerator, which moves all lanes as soon as one."""

    @staticmethod
    def take(blocks: list[Array], tables: list[Array], rows: Array, marked: Array) -> list[Array]:
        taken = (jnp.moveaxis(table.at[rows].get(mode="clip"), 0, -1) for table in tables)
        return [jnp.where(marked, new, old) for new, old in zip(taken, blocks, strict=True)]

    @staticmethod
    def put(table: Array, block: Array, rows: Array, marked: Array) -> Array:
        return table.at[jnp.where(marked, rows, len(table))].set(block.T, mode="drop")

    @staticmethod
    def running_count(marked: Array) -> Array:
        return jnp.cumsum(marked)


class ByLane:
    """For a CPU, in loops that can be part of one routine."""

    @staticmethod
    def take(blocks: list[Array], tables: list[Array], rows: Array, marked: Array) -> list[Array]:
        def move(lane: Array, blocks: list[Array]) -> list[Array]:
            taken = (_at(table, _at(rows, lane)) for table in tables)
            return [_set(old, new, lane, -1) for new, old in zip(taken, blocks, strict=True)]

        return _for_each(marked, move, blocks)

    @staticmethod
    def put(table: Array, block: Array, rows: Array, marked: Array) -> Array:
        def move(lane: Array, table: Array) -> Array:
            return _set(table, _at(block, lane, -1), _at(rows, lane), 0)

        return _for_each(marked, move, table)

    @staticmethod
    def running_count(marked: Array) -> Array:
        return lax.scan(lambda count, mark: (count + mark,) * 2, jnp.zeros((), int), marked)[1]


def _for_each(marked: Array, body: Callable[[Array, T], T], carried: T) -> T:
    def note(lane: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        lanes, count = found
        return _set(lanes, lane, count, 0), count + _at(marked, lane)

    nothing: Any = (jnp.zeros(len(marked), int), np.int64(0))
    lanes, count = lax.fori_loop(0, len(marked), note, nothing)
    return lax.fori_loop(0, count, lambda turn, state: body(_at(lanes, turn), state), carried)


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    axis %= array.ndim
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _set(array: Array, value: Array, index: Array, axis: int) -> Array:
    axis %= array.ndim
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)
