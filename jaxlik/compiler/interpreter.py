"""Runs a small JAX function in NumPy, for which compiling would take far longer than running."""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.unrolling import rearrange

T = TypeVar("T")
Operation = Callable[..., Any]

_REMEMBERED_SHAPES = 64

_ELEMENTWISE: dict[str, Operation] = {
    name: getattr(np, name)
    for name in "abs add ceil copy cos exp expm1 floor log log1p sign sin sqrt square tanh".split()  # noqa: SIM905
} | {
    "add_any": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}
_REARRANGEMENTS = frozenset(
    "broadcast_in_dim concatenate reshape slice split squeeze stack transpose unstack".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_and": np.logical_and,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.logical_or,
    "reduce_prod": np.multiply,
    "reduce_sum": np.add,
}


class _UnknownOperationError(Exception):
    """The function uses an operation that is not in the tables here."""


class Interpreted(Generic[T]):
    """A function of arrays that gives NumPy's. It is compiled only if NumPy cannot run it."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._kernel = function, Kernel(function)
        self._program = functools.lru_cache(_REMEMBERED_SHAPES)(self._translate)

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpreted, (self._function,)

    def __call__(self, *arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._function(*arguments)
        leaves = [np.asarray(leaf) for leaf in leaves]
        program, results = self._program(tree, *((leaf.shape, leaf.dtype) for leaf in leaves))
        if program is None:
            return jax.tree.map(np.asarray, self._kernel(*arguments))
        with np.errstate(all="ignore"):
            return jax.tree.unflatten(results, map(np.asarray, program(*leaves)))

    def _translate(self, tree: Any, *shapes: Any) -> tuple[Operation | None, Any]:
        arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
        with jax.enable_x64(True):
            trace = jax.make_jaxpr(lambda *given: self._function(*given), return_shape=True)
            traced, results = trace(*arguments)
        try:
            return _program(traced), jax.tree.structure(results)
        except _UnknownOperationError:
            return None, None


def _program(closed: Any) -> Operation:
    """A function from a jaxpr's inputs to the list of its outputs."""
    jaxpr, slots, initial = closed.jaxpr, dict[Any, int](), list[Any]()

    def slot(variable: Any, value: Any = None) -> int:
        if isinstance(variable, Literal):
            variable, value = object(), np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
        if variable not in slots:
            slots[variable] = len(initial)
            initial.append(value)
        return slots[variable]

    for variable in jaxpr.invars:
        slot(variable)
    for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
        if jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.extended):
            raise _UnknownOperationError("a random key")
        slot(variable, np.asarray(constant))
    steps = [
        (_operation(each), [*map(slot, each.invars)], [*map(slot, each.outvars)], each.primitive)
        for each in jaxpr.eqns
    ]
    outputs = [slot(variable) for variable in jaxpr.outvars]

    def run(*inputs: Any) -> list[Any]:
        values = [*inputs, *initial[len(inputs) :]]
        for operation, reads, writes, primitive in steps:
            result = operation(*[values[index] for index in reads])
            if primitive.multiple_results:
                for index, each in zip(writes, result, strict=True):
                    values[index] = each
            else:
                values[writes[0]] = result
        return [values[index] for index in outputs]

    return run


def _operation(equation: Any) -> Operation:
    name, params = equation.primitive.name, equation.params
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    if name in _REDUCTIONS:
        return functools.partial(_REDUCTIONS[name].reduce, axis=tuple(params["axes"]))
    if name in ("jit", "custom_jvp_call"):
        return _program(params.get("jaxpr") or params["call_jaxpr"])
    if not equation.outvars:
        raise _UnknownOperationError(name)
    shape, dtype = equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype
    match name:
        case "div" if np.issubdtype(dtype, np.floating):
            return np.divide
        case "integer_pow":
            return lambda x: x ** params["y"]
        case "convert_element_type":
            return lambda x: x.astype(dtype)
        case "select_n" if equation.invars[0].aval.dtype == bool:
            return lambda which, false, true: np.where(which, true, false)
        case "argmax":
            return lambda x: np.argmax(x, params["axes"][0]).astype(dtype)
        case "iota":
            return lambda: np.indices(shape, dtype)[params["dimension"]]
        case "dot_general":
            return _contraction(equation)
        case "pad" if all(min(each) >= 0 and each[2] == 0 for each in params["padding_config"]):
            widths = [each[:2] for each in params["padding_config"]]
            return lambda x, value: np.pad(x, widths, constant_values=value)
        case "broadcast_in_dim" if math.prod(shape) == equation.invars[0].aval.size:
            return lambda x: x.reshape(shape)
        case _ if name in _REARRANGEMENTS:
            return lambda *operands: rearrange(name, list(operands), params, shape)
    raise _UnknownOperationError(name)


def _contraction(equation: Any) -> Operation:
    summed, shared = equation.params["dimension_numbers"]
    sizes = [variable.aval.ndim for variable in equation.invars]
    left, right = list(range(sizes[0])), list(range(sizes[0], sum(sizes)))
    for axes in (summed, shared):
        for of_left, of_right in zip(*axes, strict=True):
            right[of_right] = of_left
    kept = [*shared[0], *(a for a in left + right if (a in left) != (a in right))]
    return lambda first, second: np.einsum(first, left, second, right, kept)
