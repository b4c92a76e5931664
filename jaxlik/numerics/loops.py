"""A counted loop that a caller can have written out."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from jax import lax

T = TypeVar("T")

written_out: ContextVar[bool] = ContextVar("written_out", default=False)


def repeat(count: int, body: Callable[[Any, T], T], initial: T) -> T:
    """A counted loop: compiled once as a rule, written out while `written_out` is set."""
    if written_out.get() or count <= 1:
        return functools.reduce(lambda carry, step: body(step, carry), range(count), initial)
    return lax.fori_loop(0, count, body, initial)
