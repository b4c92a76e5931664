"""Reads and rebuilds JAX's traces, with all the traces that are nested in them."""

import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_JAXLIK = os.path.dirname(os.path.dirname(__file__)) + os.sep
_JAX = os.path.dirname(jax.__file__) + os.sep


class Place(NamedTuple):
    """Where a function is defined. A name alone would not do, since a user may choose the same."""

    file: str | None
    line: int | None

    @property
    def is_in_jaxlik(self) -> bool:
        return (self.file or "").startswith(_JAXLIK)

    @property
    def is_the_users(self) -> bool:
        return not (self.file or "").startswith((_JAXLIK, _JAX))

    @staticmethod
    def of(function: Callable[..., object]) -> "Place":
        code = inspect.unwrap(function).__code__
        return Place(code.co_filename, code.co_firstlineno)

    @staticmethod
    def of_traced(traced: Any) -> "Place":
        """Of the function behind a trace, or behind a derivative rule that is yet to be traced."""
        described = getattr(traced, "jaxpr", traced).debug_info
        return Place(described.func_filename, described.func_lineno)


def shapes_of(variables: Sequence[Var | Literal]) -> list[jax.ShapeDtypeStruct]:
    """Of an equation's operands or results, which must be arrays."""
    arrays = [cast(ShapedArray, each.aval) for each in variables]
    return [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arrays]


def equations(trace: ClosedJaxpr) -> Iterator[JaxprEqn]:
    """At any depth. Those of a trace that is called in several places come once."""
    waiting, seen = [trace.jaxpr], set[int]()
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def rebuilt(
    trace: ClosedJaxpr,
    equation: Callable[[JaxprEqn], JaxprEqn] = lambda same: same,
    constant: Callable[[Any], Any] = lambda same: same,
) -> ClosedJaxpr:
    """`trace`, with these functions applied to every equation and every constant, at any depth.

    A part in which nothing changes stays the same object, so that JAX's caches still know it.
    """

    def operand(old: Any) -> Any:
        if not isinstance(old, Literal) or (value := constant(old.val)) is old.val:
            return old
        return Literal(value, old.aval)

    def step(old: JaxprEqn) -> JaxprEqn:
        operands = _mapped(operand, old.invars)
        params = _mapped(parameter, values := list(old.params.values()))
        if operands is old.invars and params is values:
            return equation(old)
        named = dict(zip(old.params, params, strict=True))
        return equation(old.replace(invars=operands, params=named))

    def parameter(old: Any) -> Any:
        if isinstance(old, tuple):
            items = _mapped(parameter, old)
            return old if items is old else getattr(old, "_make", tuple)(items)
        if isinstance(old, ClosedJaxpr):
            body, constants = open_trace(old.jaxpr), _mapped(constant, given := old.consts)
            is_same = body is old.jaxpr and constants is given
            return old if is_same else old.replace(jaxpr=body, consts=constants)
        return open_trace(old) if isinstance(old, Jaxpr) else old

    def open_trace(old: Jaxpr) -> Jaxpr:
        steps, results = _mapped(step, old.eqns), _mapped(operand, old.outvars)
        is_same = steps is old.eqns and results is old.outvars
        return old if is_same else old.replace(eqns=steps, outvars=results)

    return parameter(trace)


def _mapped(function: Callable[[Any], Any], items: Any) -> Any:
    """A list of the results; or `items` itself, if `function` changes none of them."""
    results = [function(item) for item in items]
    return items if all(new is old for new, old in zip(results, items, strict=True)) else results
