"""Asks XLA's CPU compiler to make one routine of a function of small arrays.

Otherwise each of the function's many tiny loops is compiled and scheduled apart, which costs
several times more than the arithmetic. The request changes no result and no other device's code.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from jaxlik.compiler.unrolling import ELEMENTWISE, REDUCTIONS

T = TypeVar("T")

# XLA hands matrix products and sums beyond this size to a library, which one routine cannot call.
_LARGEST_SUM = 4000

COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

_PLAIN = ELEMENTWISE | frozenset(
    """add_any argmax broadcast_in_dim concatenate cond copy custom_jvp_call dynamic_slice
    dynamic_update_slice gather iota jit pad reshape rev scan slice split squeeze stack
    stop_gradient transpose unstack while""".split()  # noqa: SIM905
)


_refused: ContextVar[bool] = ContextVar("refused", default=False)


@contextmanager
def refused() -> Iterator[None]:
    """Trace without the request inside this block, since the compiler would not have it."""
    token = _refused.set(True)
    try:
        yield
    finally:
        _refused.reset(token)


def as_one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, as one routine if it holds nothing but small, plain arithmetic.

    The result must depend on the arguments. XLA aborts on such a routine if an operand turns out
    to be unused, so they all travel in one vector.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands, run = jax.tree.leaves(arguments), jaxpr_as_fun(traced)
    closes_over_tracer = any(isinstance(each, jax.core.Tracer) for each in traced.consts)
    if _refused.get() or closes_over_tracer or not is_plain(traced.jaxpr):
        return jax.tree.unflatten(jax.tree.structure(shapes), run(*operands))

    @jax.jit
    def routine(vector: Array) -> Array:
        return _join(run(*_split(vector, traced.in_avals)))

    def hinted(vector: Array) -> Array:
        return set_xla_metadata(routine(vector), xla_cpu_small_call="true", inlineable="false")

    results = lax.platform_dependent(_join(operands), cpu=hinted, default=routine)
    return jax.tree.unflatten(jax.tree.structure(shapes), _split(results, traced.out_avals))


def _join(arrays: Sequence[Array]) -> Array:
    return lax.concatenate([jnp.asarray(array, float).reshape(-1) for array in arrays], 0)


def _split(vector: Array, shapes: Sequence[Any]) -> list[Array]:
    parts = zip(lax.split(vector, [shape.size for shape in shapes]), shapes, strict=True)
    return [part.reshape(shape.shape).astype(shape.dtype) for part, shape in parts]


def is_plain(jaxpr: Any) -> bool:
    """Whether a jaxpr can be one routine."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in REDUCTIONS:
            if equation.invars[0].aval.size > _LARGEST_SUM:
                return False
        elif name not in _PLAIN or not all(map(is_plain, jaxprs_in_params(equation.params))):
            return False
    return True
