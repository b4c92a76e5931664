"""Writes a trace's small matrix products as products and sums, which one routine can hold."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxlik.compiler.primitives import CALLS, is_known
from jaxlik.compiler.traces import shapes_of

# Beyond this many multiplications, a library's product is worth its call.
_SMALL = 1000


def has_small_products(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    return any(
        _is_small_product(equation)
        or any(map(has_small_products, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def without_small_products(traced: ClosedJaxpr, shapes: Any) -> Callable[..., Any]:
    """The function that was `traced`, with results of these `shapes`. It has no derivative."""
    results = jax.tree.structure(shapes)
    return lambda *arguments: jax.tree.unflatten(results, _run(traced, jax.tree.leaves(arguments)))


def with_products_written_out(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, traced at each call and run `without_small_products`."""

    def rewritten(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return without_small_products(traced, shapes)(*arguments)

    return rewritten


def _run(closed: Jaxpr | ClosedJaxpr, inputs: list[Any]) -> list[Any]:
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    given = [*getattr(closed, "consts", ()), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        operands, held = [*map(read, equation.invars)], CALLS.get(equation.primitive.name)
        if _is_small_product(equation):
            results = [_written_out(equation, *operands)]
        elif held and is_known(equation) and has_small_products(equation.params[held]):
            results = _run(equation.params[held], operands)
        else:
            alone = jaxpr.replace(
                constvars=[], invars=_variables(equation), outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(alone, [], *map(read, alone.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _variables(equation: JaxprEqn) -> list[Any]:
    return list(dict.fromkeys(each for each in equation.invars if not isinstance(each, Literal)))


def _is_small_product(equation: JaxprEqn) -> bool:
    if equation.primitive is not lax.dot_general_p or not is_known(equation):
        return False
    (summed, _), _ = equation.params["dimension_numbers"]
    left, _, result = shapes_of([*equation.invars, *equation.outvars])
    return math.prod(left.shape[axis] for axis in summed) * result.size <= _SMALL


def _written_out(equation: JaxprEqn, left: Array, right: Array) -> Array:
    """The result's axes are the shared ones, then the left's own, then the right's."""
    (left_summed, right_summed), (left_shared, right_shared) = equation.params["dimension_numbers"]
    result, summed = shapes_of(equation.outvars)[0], len(left_summed)
    common = summed + len(left_shared)
    left = jnp.moveaxis(left, [*left_summed, *left_shared], range(common))
    right = jnp.moveaxis(right, [*right_summed, *right_shared], range(common))
    wide_left = jnp.expand_dims(left, range(left.ndim, summed + result.ndim))
    wide_right = jnp.expand_dims(right, range(common, left.ndim))
    return jnp.sum(wide_left * wide_right, axis=range(summed), dtype=result.dtype)
