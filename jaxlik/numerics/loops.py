"""Counted loops that a caller can have written out."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxlik.numerics.shapes import namespace

T = TypeVar("T")
R = TypeVar("R")

written_out: ContextVar[bool] = ContextVar("written_out", default=False)


def repeat(count: int, body: Callable[[Any, T], T], initial: T) -> T:
    """A counted loop: compiled once as a rule, written out while `written_out` is set."""
    if written_out.get() or count <= 1:
        return functools.reduce(lambda carry, step: body(step, carry), range(count), initial)
    return lax.fori_loop(0, count, body, initial)


def collect(body: Callable[[T, Any], tuple[T, R]], initial: T, rows: Any) -> R:
    """What `body(state, row)` gives beside the next state, stacked over the `rows`.

    It runs in NumPy if the state is NumPy's.
    """
    xp = namespace(*jax.tree.leaves(initial))
    if xp is not np and not written_out.get() and len(rows) > 2:
        return lax.scan(body, initial, rows)[1]
    state, found = initial, []
    for row in rows:
        state, result = body(state, row)
        found.append(result)
    return jax.tree.map(lambda *each: xp.stack(each), *found)
