"""Rewrites a traced function of small arrays as a graph of scalars.

`vmap` puts the batch first and keeps the 2 x 2 and 5 x 5 axes innermost, where a processor cannot
vectorise them. As scalars, the same function runs with the batch as its only inner axis.

The scalars give what JAX gives, up to rounding, with one exception. In a derivative, and in the
engine's own algebra, a constant zero times anything is zero, as it is for JAX's symbolic zeros. So
where one parameter's slope is infinite, JAX may give NaN for the others too, and the scalars give
their true values. The value of a user's function is never changed so.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive

from jaxlik.compiler.primitives import (
    CALLS,
    ELEMENTWISE,
    ELEMENTWISE_SERIES,
    REARRANGEMENTS,
    REDUCTIONS,
    dtypes_of,
    is_known,
    rearrange,
)
from jaxlik.compiler.scalars import Graph, Scalar
from jaxlik.compiler.traces import Place, shapes_of
from jaxlik.compiler.vmapped import EntryOfResult, VmappedEquation
from jaxlik.numerics.loops import written_out

_LARGEST_ARRAY = 2048

# Linear in the operands listed (all of them where None); the other operands are indices.
_LINEAR: dict[str, tuple[int, ...] | None] = {
    "cumsum": None,
    "pad": None,
    "rev": None,
    "tile": None,
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
}

# These have no scalar form. Outside the sums over the units, they run by `vmap` among the scalars.
_BY_VMAP = ("while", "argmax", "argmin")

# Arithmetic in a shorter float depends on how it is fused, but such a number can be converted.
_EXACT_IN_ANY_TYPE = REARRANGEMENTS | {"convert_element_type", "copy", "select_n", "stop_gradient"}

# Names for `jax.named_scope`. The first is for algebra whose constant zeros stand for "no term".
STRUCTURAL_ZEROS = "structural_zeros"
_AS_WRITTEN = "as_written"


class CannotUnrollError(Exception):
    """The function is too large, or uses an operation that has no scalar form."""


@jax.jit
def across_units(sums: Any) -> Any:
    """Marks values that are sums over the units.

    Unrolling traces a single unit and adds the units up here; otherwise this does nothing.
    """
    return jax.tree.map(jnp.copy, sums)


def keep_products_with_zero(function: Callable[..., object], *operands: Array) -> None:
    """Call this before `function(*operands)`, so that its own 0 * NaN is NaN in any scope.

    The graph makes these products as they are written, and finds them again in the real call.
    """
    if written_out.get():
        with jax.named_scope(_AS_WRITTEN):
            function(*lax.stop_gradient(operands))


def unroll(
    graph: Graph, function: Callable[..., Any], arguments: Any, inputs: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], Any]:
    """Add `function` to `graph`; return its outputs as arrays of scalars, and their shapes.

    `arguments` gives the shapes to trace with, and `inputs` the scalars of each of its leaves.
    """
    token = written_out.set(True)
    try:
        # A fresh lambda, so that JAX does not reuse a trace made with compiled loops.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    finally:
        written_out.reset(token)
    return _Unroller(graph).run(traced, inputs, frozenset()), shapes


def scalar_array(shape: Sequence[int], make: Callable[[tuple[int, ...]], Scalar]) -> np.ndarray:
    """An array of scalars, each made from its position."""
    if math.prod(shape) > _LARGEST_ARRAY:
        raise CannotUnrollError(f"an array of shape {shape}")
    scalars = np.empty(shape, dtype=object)
    for position in np.ndindex(*shape):
        scalars[position] = make(position)
    return scalars


class _Unroller:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def run(
        self, trace: ClosedJaxpr, inputs: Sequence[np.ndarray], outer_scopes: frozenset[str]
    ) -> list[np.ndarray]:
        """The scopes are the transformations and named blocks within which `trace` is called."""
        jaxpr, constants = getattr(trace, "jaxpr", trace), getattr(trace, "consts", ())
        known = dict(zip(jaxpr.constvars, map(self.constants, constants), strict=True))
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(variable: Any) -> np.ndarray:
            if isinstance(variable, Literal):
                return self.constants(np.asarray(variable.val, cast(Any, variable.aval).dtype))
            return known[variable]

        for equation in jaxpr.eqns:
            scopes = outer_scopes.union(each.name for each in equation.source_info.name_stack.stack)
            is_sparse = "jvp" in scopes or STRUCTURAL_ZEROS in scopes
            self.graph.zeros_are_structural = is_sparse and _AS_WRITTEN not in scopes
            results = self.step(equation, [*map(read, equation.invars)], scopes)
            results = results if equation.primitive.multiple_results else [results]
            for variable, result in zip(equation.outvars, results, strict=True):
                known[variable] = np.asarray(result, dtype=object)
        return [read(variable) for variable in jaxpr.outvars]

    def constants(self, values: Any) -> np.ndarray:
        try:
            values = np.asarray(values)
        except TypeError as error:
            raise CannotUnrollError("a random key or an outer tracer") from error
        return scalar_array(values.shape, lambda at: self.graph.constant(values[at], values.dtype))

    def step(self, equation: JaxprEqn, operands: list[np.ndarray], scopes: frozenset[str]) -> Any:
        name, params = equation.primitive.name, equation.params
        if not is_known(equation):
            raise CannotUnrollError(f"{name}, or one of its settings")
        if not equation.outvars:
            return []
        if name == "jit" and Place.of_traced(params["jaxpr"]) == Place.of(across_units):
            return [np.frompyfunc(self.graph.total, 1, 1)(operand) for operand in operands]
        if name in CALLS:
            return self.run(params[CALLS[name]], operands, scopes)
        if not all(_is_exact_in(dtype, name) for dtype in dtypes_of(equation)):
            raise CannotUnrollError(f"{name} in one of the types {dtypes_of(equation)}")
        if name == "cond":
            return self.branch(equation, operands, scopes)
        if name in _BY_VMAP:
            return self.by_vmap(equation, operands)
        result = shapes_of(equation.outvars)[0]
        if name in ("empty", "empty2"):
            return self.constants(np.zeros(result.shape, result.dtype))
        if name == "platform_index":
            return self.constants(np.asarray(_default_branch(params["platforms"]), result.dtype))
        if name in ("stop_gradient", "copy"):
            return operands[0]
        if name == "add_any":
            return self.elementwise(lax.add_p, result.dtype, operands)
        if name in ELEMENTWISE or name in ELEMENTWISE_SERIES:
            return self.elementwise(equation.primitive, result.dtype, operands, **params)
        if name in REDUCTIONS:
            return self.reduce(REDUCTIONS[name], operands[0], params["axes"], result.dtype)
        if name == "dot_general":
            return self.dot(operands[0], operands[1], params["dimension_numbers"], result.dtype)
        if name == "iota":
            return self.constants(np.indices(result.shape, result.dtype)[params["dimension"]])
        if name in _LINEAR:
            return self.linear(equation, operands)
        if name in REARRANGEMENTS:
            return rearrange(equation, operands)
        raise CannotUnrollError(name)

    def branch(
        self, equation: JaxprEqn, operands: list[np.ndarray], scopes: frozenset[str]
    ) -> list[np.ndarray]:
        """Every branch is computed, and each problem selects the results of its own."""
        (index, *given), branches = operands, equation.params["branches"]
        if platforms := equation.params.get("branches_platforms"):
            return self.run(branches[_default_branch(platforms)], given, scopes)
        cases = zip(*(self.run(each, given, scopes) for each in branches), strict=True)
        return [
            self.elementwise(lax.select_n_p, result.dtype, [index, *case])
            for result, case in zip(shapes_of(equation.outvars), cases, strict=True)
        ]

    def elementwise(
        self,
        primitive: Primitive,
        dtype: np.dtype,
        operands: Sequence[np.ndarray],
        /,
        **params: Any,
    ) -> np.ndarray:
        spread = np.broadcast_arrays(*operands)
        return scalar_array(
            spread[0].shape,
            lambda at: self.graph.apply(primitive, dtype, *(each[at] for each in spread), **params),
        )

    def reduce(
        self, primitive: Primitive, terms: np.ndarray, axes: Sequence[int], dtype: np.dtype
    ) -> np.ndarray:
        if terms.size == 0:
            raise CannotUnrollError("an empty reduction")
        terms = np.moveaxis(terms, axes, range(len(axes)))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        combine = functools.partial(self.graph.apply, primitive, dtype)
        return scalar_array(
            terms.shape[1:], lambda at: functools.reduce(combine, terms.T[at[::-1]])
        )

    def dot(
        self,
        left: np.ndarray,
        right: np.ndarray,
        dimensions: lax.DotDimensionNumbers,
        dtype: np.dtype,
    ) -> np.ndarray:
        (left_summed, right_summed), (left_batch, right_batch) = dimensions
        shared = len(left_summed) + len(left_batch)
        left = np.moveaxis(left, [*left_summed, *left_batch], range(shared))
        right = np.moveaxis(right, [*right_summed, *right_batch], range(shared))
        factors = [
            left.reshape(left.shape + (1,) * (right.ndim - shared)),
            right.reshape(
                right.shape[:shared] + (1,) * (left.ndim - shared) + right.shape[shared:]
            ),
        ]
        products = self.elementwise(lax.mul_p, dtype, factors)
        return self.reduce(lax.add_p, products, range(len(left_summed)), dtype)

    def by_vmap(self, equation: JaxprEqn, operands: list[np.ndarray]) -> Any:
        entries = [entry for operand in operands for entry in operand.flat]
        if not entries or any(entry.per_unit for entry in entries):
            raise CannotUnrollError(f"{equation.primitive.name} within a unit")
        call = self.graph.apply(cast(Any, VmappedEquation(equation)), float, *entries)
        results = [
            scalar_array(
                each.shape,
                lambda at, n=n, each=each: self.graph.apply(  # type: ignore[misc]
                    cast(Any, EntryOfResult(n, at)), each.dtype, call
                ),
            )
            for n, each in enumerate(shapes_of(equation.outvars))
        ]
        return results if equation.primitive.multiple_results else results[0]

    def linear(self, equation: JaxprEqn, operands: list[np.ndarray]) -> np.ndarray:
        """A selection or sum of entries; JAX itself shows which, when given unit vectors."""
        varied = _LINEAR[equation.primitive.name] or range(len(operands))
        entries = [entry for index in varied for entry in operands[index].flat]
        fixed = {
            index: np.reshape([entry.constant for entry in operand.flat], operand.shape)
            for index, operand in enumerate(operands)
            if index not in varied
        }
        if len(entries) > _LARGEST_ARRAY:
            raise CannotUnrollError(f"a selection from {len(entries)} entries")
        if any(indices.dtype == object for indices in fixed.values()):
            raise CannotUnrollError("an index that depends on the data")

        types = dtypes_of(equation)
        fixed = {index: indices.astype(types[index]) for index, indices in fixed.items()}

        def probe(unit_vector: Array) -> Array:
            ends = np.cumsum([operands[index].size for index in varied])[:-1]
            parts = zip(varied, jnp.split(unit_vector, ends), strict=True)
            given = fixed | {index: part.reshape(operands[index].shape) for index, part in parts}
            return equation.primitive.bind(*(given[i] for i in sorted(given)), **equation.params)

        dtype = types[-1]
        zero_and_units = np.eye(len(entries) + 1, len(entries), -1, dtype)
        with jax.core.eval_context():
            probed = np.asarray(jax.jit(jax.vmap(probe))(zero_and_units))
        filled, weights = probed[0], probed[1:]
        if filled.any():
            raise CannotUnrollError("an index out of range")
        if equation.primitive.name == "scatter":
            updates = weights[operands[0].size :]
            if not all(update.any() for update in updates):  # XLA does not say which one stays
                raise CannotUnrollError("an index that is repeated, or out of range")
        add = functools.partial(self.graph.apply, lax.add_p, dtype)

        def combine(at: tuple[int, ...]) -> Scalar:
            chosen = [entries[index] for index in np.flatnonzero(weights.T[at[::-1]])]
            return functools.reduce(add, chosen or [self.graph.constant(0, dtype)])

        return scalar_array(weights.shape[1:], combine)


def _is_exact_in(dtype: Any, operation: str) -> bool:
    if not isinstance(dtype, np.dtype):  # a random key
        return False
    if dtype == np.float32:
        return operation in _EXACT_IN_ANY_TYPE
    return dtype == np.float64 or dtype.kind in "biu"


def _default_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    """Of `lax.platform_dependent`, if its other branches are for no device that runs a kernel."""
    *special, default = platforms
    if default is not None or any(tuple(names or ()) != ("mosaic",) for names in special):
        raise CannotUnrollError("code that depends on the device")
    return len(special)
