"""A choice between two computations, in the form that compiles best."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax

from jaxlik.compiler.batching import choose
from jaxlik.numerics.loops import written_out
from jaxlik.numerics.shapes import Truth

T = TypeVar("T")


def either(condition: Truth, when_true: Callable[[], T], when_false: Callable[[], T]) -> T:
    """A real branch for one problem, and a selection in a batch that is written out.

    With a selection XLA copies the whole condition into the code for each array that it selects.
    """
    if written_out.get():
        return choose(condition, when_true(), when_false())
    return lax.cond(condition, when_true, when_false)


def if_needed(needed: Truth, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, which comes to `otherwise` where it is not `needed`. One problem skips it."""
    return compute() if written_out.get() else lax.cond(needed, compute, lambda: otherwise)
