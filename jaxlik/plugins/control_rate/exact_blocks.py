"""Runs a function of a few numbers on many cases at once, with the cases on the last axis."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def in_blocks(function: Callable[..., T], *arguments: Any, width: int) -> T:
    """`function(*arguments)` on trees of scalars, made fast under any nesting of `jax.vmap`.

    `function` receives each scalar as a vector of cases, and returns arrays with the cases on the
    last axis, where a processor can vectorise them. A CPU takes `width` cases at a time, so that
    they stay in its cache and a loop waits only for the slowest of them. It has no derivative.
    """
    leaves, tree = jax.tree.flatten(arguments)

    def block(columns: Array) -> T:
        return function(*jax.tree.unflatten(tree, columns))

    @custom_vmap
    def run(cases: Array) -> T:
        shape, rows = cases.shape[:-1], cases.reshape(-1, len(leaves))
        size = min(len(rows), width) if jax.default_backend() == "cpu" else len(rows)
        blocks = jnp.pad(rows, ((0, -len(rows) % size), (0, 0)), "edge")
        results = lax.map(block, blocks.reshape(-1, size, len(leaves)).mT)

        def restore(result: Array) -> Array:
            each = result.shape[1:-1]
            return jnp.moveaxis(result, -1, 1).reshape(-1, *each)[: len(rows)].reshape(shape + each)

        return jax.tree.map(restore, results)

    @run.def_vmap
    def batched(_size: int, _is_batched: list[bool], cases: Array) -> tuple[T, Any]:
        results = run(cases)
        return results, jax.tree.map(lambda _: True, results)

    return run(jnp.array(leaves, float))
