"""Runs a small JAX function in NumPy, for which compiling would take far longer than running."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxlik.compiler.comparison import agree, as_one_row, warn_of_disagreement
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.primitives import CALLS, REARRANGEMENTS, dtypes_of, is_known, rearrange
from jaxlik.compiler.traces import shapes_of

T = TypeVar("T")
Operation = Callable[..., Any]

_REMEMBERED_SHAPES = 64

# So few numbers are copied sooner than NumPy makes a view that repeats them.
_COPIED = 2048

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
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}
_REDUCTIONS = {
    "reduce_and": np.bitwise_and,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.bitwise_or,
    "reduce_prod": np.multiply,
    "reduce_sum": np.add,
}

# In doubles, IEEE 754 or plain indexing decides these, so both libraries must give the same.
_ARITHMETIC = REARRANGEMENTS.union(
    """abs add add_any and argmax convert_element_type copy div dot_general eq ge gt integer_pow
    iota is_finite le lt max min mul ne neg not or pad reduce_and reduce_max reduce_or reduce_sum
    select_n sign sqrt square stop_gradient sub""".split()  # noqa: SIM905
)
_ON_POSITIONS = ("add", "argmax", "convert_element_type", "iota", "select_n")


class _UnknownOperationError(Exception):
    """The function uses an operation that is not in the tables here."""


class Interpreted(Generic[T]):
    """A function of arrays that gives NumPy's.

    One that is more than plain arithmetic is compiled once, to compare the two. It runs compiled
    only if they differ, or if NumPy cannot run it.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._kernel = function, Kernel(function)
        self._program = functools.lru_cache(_REMEMBERED_SHAPES)(self._translate)
        self._compared, self._was_wrong = set[str](), False

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpreted, (self._function,)

    def __call__(self, *arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._function(*arguments)
        leaves = [np.asarray(leaf) for leaf in leaves]
        program, results = self._program(tree, *[(leaf.shape, leaf.dtype) for leaf in leaves])
        if program and not (self._was_wrong or program.beyond_arithmetic <= self._compared):
            self._compare(program, jax.tree.unflatten(tree, leaves))
        if program is None or self._was_wrong:
            return jax.tree.map(np.asarray, self._kernel(*arguments))
        return jax.tree.unflatten(results, program(*leaves))

    def needs_no_kernel(self, *arguments: Any) -> bool:
        leaves, tree = jax.tree.flatten(arguments)
        program, _ = self._program(tree, *[(leaf.shape, leaf.dtype) for leaf in leaves])
        return program is not None and not self._was_wrong

    def _compare(self, program: "_Program", arguments: tuple[Any, ...]) -> None:
        if agree(
            lambda given: as_one_row(program(*jax.tree.leaves(given))),
            lambda given: as_one_row(self._kernel(*given)),
            arguments,
        ):
            self._compared |= program.beyond_arithmetic
        else:
            self._was_wrong = True
            warn_of_disagreement("NumPy code")

    def _translate(self, tree: Any, *shapes: Any) -> tuple["_Program | None", Any]:
        arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
        with jax.enable_x64(True):
            trace = jax.make_jaxpr(lambda *given: self._function(*given), return_shape=True)
            traced, results = trace(*arguments)
        try:
            return _Program(traced), jax.tree.structure(results)
        except _UnknownOperationError:
            return None, None


class _Step(NamedTuple):
    operation: Operation
    reads: list[int]  # places in the list of values
    write: int


class _Program:
    """A jaxpr as one list of steps, less those on constants and those that no result needs."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self._inputs = len(closed.in_avals)
        self._values: list[Any] = [None] * self._inputs  # None where it is not a constant
        self._steps: list[_Step] = []
        self.beyond_arithmetic = set[str]()  # the names of such operations in it
        with np.errstate(all="ignore"):
            self._outputs = self._inline(closed, list(range(self._inputs)))
        needed = set(self._outputs)
        for step in reversed(self._steps):
            needed.update(step.reads if step.write in needed else ())
        self._steps = [step for step in self._steps if step.write in needed]

    @np.errstate(all="ignore")
    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self._values[self._inputs :]]
        read = values.__getitem__
        for operation, reads, write in self._steps:
            values[write] = operation(*map(read, reads))
        return [np.array(values[place]) for place in self._outputs]

    def _inline(self, closed: ClosedJaxpr, inputs: list[int]) -> list[int]:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            if jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.extended):
                raise _UnknownOperationError("a random key")
            places[variable] = self._add(np.asarray(constant))

        def place(variable: Any) -> int:
            if isinstance(variable, Literal):
                return self._add(np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
            return places[variable]

        for equation in jaxpr.eqns:
            reads, params = [*map(place, equation.invars)], equation.params
            if not is_known(equation):
                raise _UnknownOperationError(equation.primitive.name)
            if equation.primitive.name in CALLS:
                writes = self._inline(params[CALLS[equation.primitive.name]], reads)
            else:
                writes = [self._apply(_operation(equation), reads)]
                if not _is_arithmetic(equation):
                    self.beyond_arithmetic.add(equation.primitive.name)
                if equation.primitive.multiple_results:
                    parts = map(operator.itemgetter, range(len(equation.outvars)))
                    writes = [self._apply(part, writes) for part in parts]
            places.update(zip(equation.outvars, writes, strict=True))
        return [*map(place, jaxpr.outvars)]

    def _apply(self, operation: Operation, reads: list[int]) -> int:
        operands = [self._values[place] for place in reads]
        if all(operand is not None for operand in operands):
            return self._add(operation(*operands))
        self._steps.append(_Step(operation, reads, len(self._values)))
        return self._add(None)

    def _add(self, value: Any) -> int:
        self._values.append(value)
        return len(self._values) - 1


def _is_arithmetic(equation: JaxprEqn) -> bool:
    """Integers count only as positions, which are made, moved, offset and compared."""
    name, result = equation.primitive.name, dtypes_of(equation)[-1]
    if result.kind in "iu":
        return name in REARRANGEMENTS or name in _ON_POSITIONS
    return name in _ARITHMETIC


def _operation(equation: JaxprEqn) -> Operation:
    name, params, types = equation.primitive.name, equation.params, dtypes_of(equation)
    # NumPy has other rules for the result of arithmetic in a shorter float.
    is_usual = [isinstance(t, np.dtype) and (t == np.float64 or t.kind in "biu") for t in types]
    widens = name == "convert_element_type" and types == [np.float32, np.float64]
    if not equation.outvars or not (all(is_usual) or widens):
        raise _UnknownOperationError(name)
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    shapes = [each.shape for each in shapes_of([*equation.invars, *equation.outvars])]
    shape, dtype = shapes[-1], types[-1]
    if name in _REDUCTIONS and 0 not in shapes[0]:
        return functools.partial(_REDUCTIONS[name].reduce, axis=tuple(params["axes"]), dtype=dtype)
    match name:
        case "div" if dtype == np.float64:
            return np.divide
        case "pow" if types[0] == types[1] == np.float64:
            # For an exponent of 0.5 `np.power` takes a square root, which differs at -inf.
            return np.float_power
        case "integer_pow" if dtype == np.float64:
            return lambda x: x ** params["y"]
        # XLA takes NaN to the integer 0 and saturates, and NumPy's result is not defined.
        case "convert_element_type" if not (types[0].kind == "f" and dtype.kind in "iu"):
            return lambda x: x.astype(dtype)
        case "select_n" if types[0] == np.bool_:
            return lambda which, false, true: np.where(which, true, false)
        case "argmax":
            return lambda x: np.argmax(x, params["axes"][0]).astype(dtype)
        case "iota":
            return lambda: np.indices(shape, dtype)[params["dimension"]]
        case "dot_general":
            return _contraction(equation)
        case "pad" if all(min(each) >= 0 and each[2] == 0 for each in params["padding_config"]):
            widths = [each[:2] for each in params["padding_config"]]
            return lambda x, value: np.pad(x, widths, constant_values=value) if widths else x
        case "squeeze":
            return lambda x: x.reshape(shape)
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            spans = map(slice, params["start_indices"], params["limit_indices"], strides)
            return operator.itemgetter(tuple(spans))
        case "broadcast_in_dim":
            return _broadcast(shapes[0], params["broadcast_dimensions"], shape)
        case _ if name in REARRANGEMENTS:
            return lambda *operands: rearrange(equation, operands)
    raise _UnknownOperationError(name)


def _broadcast(sizes: Sequence[int], axes: Sequence[int], shape: tuple[int, ...]) -> Operation:
    placed = dict(zip(axes, sizes, strict=True))
    aligned = tuple(placed.get(axis, 1) for axis in range(len(shape)))

    def broadcast(x: np.ndarray) -> np.ndarray:
        if math.prod(shape) > _COPIED:
            return np.broadcast_to(x.reshape(aligned), shape)
        spread = np.empty(shape, x.dtype)
        spread[...] = x.reshape(aligned)
        return spread

    return (lambda x: x.reshape(shape)) if aligned == shape else broadcast


def _contraction(equation: JaxprEqn) -> Operation:
    summed, shared = equation.params["dimension_numbers"]
    sizes = [each.ndim for each in shapes_of(equation.invars)]
    left, right = list(range(sizes[0])), list(range(sizes[0], sum(sizes)))
    for axes in (summed, shared):
        for of_left, of_right in zip(*axes, strict=True):
            right[of_right] = of_left
    kept = [*shared[0], *(a for a in left + right if (a in left) != (a in right))]
    return lambda first, second: np.einsum(first, left, second, right, kept)
