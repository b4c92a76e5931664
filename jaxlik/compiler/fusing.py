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
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.typing import ArrayLike

from jaxlik.compiler.packing import Packed
from jaxlik.compiler.primitives import ELEMENTWISE, REDUCTIONS
from jaxlik.compiler.traces import shapes_of

T = TypeVar("T")

# XLA hands matrix products and sums beyond this size to a library, which one routine cannot call.
_LARGEST_SUM = 4000

_SHARED_OUT = 200

COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

_PLAIN = ELEMENTWISE | frozenset(
    """add_any argmax broadcast_in_dim concatenate cond copy custom_jvp_call custom_vjp_call
    dynamic_slice dynamic_update_slice gather iota jit pad reshape rev scan slice split squeeze
    stack stop_gradient transpose unstack while""".split()  # noqa: SIM905
)

# What the samplers are made of, besides. It pays only in a block of many small draws.
PLAIN_OR_RANDOM = _PLAIN | frozenset(
    """custom_vmap_call platform_index random_bits random_fold_in random_split random_unwrap
    random_wrap""".split()  # noqa: SIM905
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


def as_one_kernel(function: Callable[..., T], *arguments: Any, plain: frozenset[str] = _PLAIN) -> T:
    """`function(*arguments)`, as one routine if it holds nothing but small, plain arithmetic.

    The result must depend on the arguments. XLA aborts on such a routine if an operand turns out
    to be unused, so they all travel in one vector.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands, run = jax.tree.leaves(arguments), jaxpr_as_fun(traced)
    if not _can_be_one_routine(traced, plain):
        return jax.tree.unflatten(jax.tree.structure(shapes), run(*operands))

    @jax.jit
    def routine(vector: Array) -> Array:
        return _on_one_thread(_join(run(*_split(vector, traced.in_avals))), vector[0])

    results = lax.platform_dependent(
        _join(operands), cpu=lambda vector: _hinted(routine(vector)), default=routine
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), _split(results, traced.out_avals))


def through_rows(function: Callable[..., Any], *arguments: Any, as_one: bool = True) -> Packed:
    """`function` of the `arguments`, with those that are packed unpacked, and its result packed.

    It runs by `as_one_kernel` unless told otherwise.
    """

    def on_rows(*arguments: Any) -> Packed:
        opened = [each.unpack() if isinstance(each, Packed) else each for each in arguments]
        return Packed.of(function(*opened), 0)

    return as_one_kernel(on_rows, *arguments) if as_one else on_rows(*arguments)


def filled_by_one_kernel(
    fill: Callable[..., Array], shape: tuple[int, ...], *tables: Array
) -> Array:
    """`fill(zeros(shape), *tables)` as one routine, for tables that are too large to join."""

    def routine(*tables: Array) -> Array:
        corners = sum(table.reshape(-1)[0].astype(float) for table in tables)
        return fill(jnp.full(shape, _hidden_zero(corners)), *tables)  # so no operand is unused

    traced = jax.make_jaxpr(routine)(*tables)
    run = jax.jit(lambda *tables: jaxpr_as_fun(traced)(*tables)[0])
    if not _can_be_one_routine(traced, _PLAIN):
        return run(*tables)
    return lax.platform_dependent(*tables, cpu=lambda *given: _hinted(run(*given)), default=run)


def over_tables(function: Callable[[Packed, T], Packed], given: Packed, tables: T) -> Packed:
    """`function(given, tables)` as one routine, which unlike `through_rows` copies no table."""
    (leaves, tree), layouts = jax.tree.flatten(tables), []

    def fill(zero: Array, row: Array, *leaves: Array) -> Array:
        result = function(Packed(row, given.layout), jax.tree.unflatten(tree, leaves))
        layouts.append(result.layout)
        return _on_one_thread(jnp.asarray(result.rows + zero), zero)

    return Packed(filled_by_one_kernel(fill, (), jnp.asarray(given.rows), *leaves), layouts[0])


def _on_one_thread(result: Array, number: Array) -> Array:
    """XLA would share a long last operation out among threads, and then fail to call the routine.

    It leaves an update alone.
    """
    if len(result) < _SHARED_OUT:
        return result
    first = lax.dynamic_slice_in_dim(result, place := _hidden_zero(number).astype(int), 1)
    return lax.dynamic_update_slice_in_dim(result, first + place, place, 0)


def _hidden_zero(number: ArrayLike) -> Array:
    """A zero that XLA takes to depend on `number`."""
    return jnp.where(jnp.abs(number) < 0.5 * number, 1.0, 0.0)


def _can_be_one_routine(traced: ClosedJaxpr, plain: frozenset[str]) -> bool:
    closes_over_tracer = any(isinstance(each, jax.core.Tracer) for each in traced.consts)
    return not (_refused.get() or closes_over_tracer) and is_plain(traced.jaxpr, plain)


def _hinted(result: Array) -> Array:
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def _join(arrays: Sequence[Array]) -> Array:
    return lax.concatenate([jnp.asarray(array, float).reshape(-1) for array in arrays], 0)


def _split(vector: Array, shapes: Sequence[Any]) -> list[Array]:
    parts = zip(lax.split(vector, [shape.size for shape in shapes]), shapes, strict=True)
    return [part.reshape(shape.shape).astype(shape.dtype) for part, shape in parts]


def is_plain(jaxpr: Jaxpr, plain: frozenset[str] = _PLAIN) -> bool:
    """Whether a jaxpr can be one routine."""
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, jaxprs_in_params(equation.params)
        if name in REDUCTIONS:
            if shapes_of(equation.invars)[0].size > _LARGEST_SUM:
                return False
        elif name not in plain or not all(is_plain(each, plain) for each in inner):
            return False
    return True
