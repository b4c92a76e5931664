"""Derivatives of a function whose constants include 0 or infinity.

With a constant y of 0 or infinity, (y / scale) ** shape is the same for all parameters nearby, so
its derivatives are 0. The chain rule gives 0 * infinity for them. This module follows, element by
element, which values such a constant has *absorbed*, and stops the derivatives there. No value
changes, and where it does not know an operation it stops nothing.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxlik.compiler.primitives import ELEMENTWISE
from jaxlik.compiler.traces import equations


def _is_infinite(value: Any) -> Array:
    return abs(value) == math.inf


def _is_zero_or_infinite(value: Any) -> Array:
    return (value == 0) | _is_infinite(value)


# For each operand, the constant values that make the result independent of the other one.
_ABSORBING: dict[str, tuple[Callable[[Any], Array] | None, ...]] = {
    "add": (_is_infinite, _is_infinite),
    "sub": (_is_infinite, _is_infinite),
    "mul": (_is_zero_or_infinite, _is_zero_or_infinite),
    "div": (_is_zero_or_infinite, _is_zero_or_infinite),
    "pow": (_is_zero_or_infinite, None),
    "igamma": (None, _is_zero_or_infinite),
    "igammac": (None, _is_zero_or_infinite),
}
_REARRANGING = frozenset(
    ["broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "split", "squeeze", "stack",
     "transpose", "unstack"]
)  # fmt: skip
_LOOPS = ("scan", "while")


class _Value(NamedTuple):
    array: Array
    is_constant: bool | Array  # for the whole array, or for each element


def with_absorption(function: Callable[[Array], Array], constant: Array) -> Array:
    """`function(constant)`, to be differentiated only in what the function closes over."""
    return _run(jax.make_jaxpr(function)(constant), [_Value(constant, True)])[0].array


def _run(trace: ClosedJaxpr, given: Sequence[_Value]) -> list[_Value]:
    jaxpr = trace.jaxpr
    known = dict(zip(jaxpr.invars, given, strict=True))
    for variable, constant in zip(jaxpr.constvars, trace.consts, strict=True):
        known[variable] = _Value(constant, not isinstance(constant, jax.core.Tracer))

    def read(atom: Any) -> _Value:
        return _Value(atom.val, True) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        scopes = source_info_util.current_name_stack() + equation.source_info.name_stack
        with source_info_util.user_context(None, name_stack=scopes):  # the unroller reads them
            results = _apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, arrays = equation.primitive.name, [each.array for each in operands]
    if all(each.is_constant is True for each in operands):
        return [_Value(result, True) for result in _evaluate(equation, arrays)]
    if name == "jit":
        return _run(equation.params["jaxpr"], operands)
    marks = _constant_results(equation, operands)
    if name in _ABSORBING:  # a derivative of 0 must not flow back through infinity either
        arrays = [a if on is True else _held(a, marks[0]) for a, on in operands]
    results = zip(_evaluate(equation, arrays), marks, strict=True)
    return [_Value(_held(result, mark), mark) for result, mark in results]


def _constant_results(equation: JaxprEqn, operands: list[_Value]) -> list[Any]:
    name, marks = equation.primitive.name, [each.is_constant for each in operands]
    unknown = [False] * len(equation.outvars)
    if all(mark is False for mark in marks):
        return unknown
    results: list[Any] = [each.aval for each in equation.outvars]
    if not all(jnp.issubdtype(each.dtype, jnp.floating) for each in results):
        return unknown
    if name == "custom_jvp_call":
        inner = equation.params["call_jaxpr"]
        if any(each.primitive.name in _LOOPS for each in equations(inner)):  # too costly to repeat
            return unknown
        plain = [_Value(lax.stop_gradient(array), mark) for array, mark in operands]
        return [each.is_constant for each in _run(inner, plain)]
    if name in _REARRANGING:
        return _evaluate(equation, [_for_each_element(each) for each in operands])
    if name == "select_n":
        return [lax.select_n(operands[0].array, *map(_for_each_element, operands[1:]))]
    if name not in ELEMENTWISE and name not in _ABSORBING:
        return unknown
    reasons = []
    if not any(mark is False for mark in marks):
        reasons.append(functools.reduce(jnp.logical_and, marks))
    for absorbs, (array, mark) in zip(_ABSORBING.get(name, ()), operands, strict=False):
        is_traced = isinstance(array, jax.core.Tracer)
        if absorbs and mark is not False and (is_traced or np.any(absorbs(np.asarray(array)))):
            reasons.append(mark & absorbs(jnp.asarray(array)))
    return [functools.reduce(jnp.logical_or, reasons)] if reasons else unknown


def _for_each_element(value: _Value) -> Array:
    return jnp.broadcast_to(value.is_constant, jnp.shape(value.array))


def _held(array: Array, is_constant: bool | Array) -> Array:
    """A selection drops a derivative that is NaN, where a product with 0 would keep it."""
    if is_constant is False:
        return array
    return jnp.where(is_constant, lax.stop_gradient(array), array)


def _evaluate(equation: JaxprEqn, arrays: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
