"""Turns each call of LAPACK on a stack of matrices into a loop over single ones.

jaxlib shares a stack out among XLA's threads, and holds one of those threads while it waits. Once
every thread waits so, the process hangs. A single matrix is factorised where it is.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxlik.compiler.traces import equations, rebuilt, shapes_of

T = TypeVar("T")

# All their operands and results begin with the axes of the stack.
_ROUTINES = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)


def has_stacked_calls(trace: ClosedJaxpr) -> bool:
    return any(map(_is_stacked_call, equations(trace)))


def lower(
    traced: jax.stages.Traced, function: Callable[..., object], arguments: Sequence[object]
) -> jax.stages.Lowered:
    """`function`, which was `traced` at these `arguments`, with no stacked call."""
    if has_stacked_calls(traced.jaxpr):
        return jax.jit(one_matrix_at_a_time(function)).lower(*arguments)
    return traced.lower()


def one_matrix_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, with loops in place of its stacked calls. Use no `vmap` on it."""

    def in_loops(*arguments: object) -> T:
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        trace = rebuilt(trace, lambda each: _as_a_loop(each) if _is_stacked_call(each) else each)
        results = jaxpr_as_fun(trace)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return in_loops


def _is_stacked_call(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _ROUTINES and math.prod(_stack_shape(equation)) > 1


def _stack_shape(equation: JaxprEqn) -> tuple[int, ...]:
    return max((operand.shape for operand in shapes_of(equation.invars)), key=len)[:-2]


def _as_a_loop(equation: JaxprEqn) -> JaxprEqn:
    stack = _stack_shape(equation)

    @jax.jit  # which makes it one equation
    def one_by_one(*operands: Array) -> list[Array]:
        listed = [each.reshape(math.prod(stack), *each.shape[len(stack) :]) for each in operands]
        results = lax.map(lambda one: equation.primitive.bind(*one, **equation.params), listed)
        return [each.reshape(*stack, *each.shape[1:]) for each in jax.tree.leaves(results)]

    (call,) = jax.make_jaxpr(lambda *given: one_by_one(*given))(*shapes_of(equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
