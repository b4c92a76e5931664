"""Rewrites a traced function of small arrays as a graph of scalars.

`vmap` puts the batch first and keeps the 2 x 2 and 5 x 5 axes innermost, where a processor cannot
vectorise them. As scalars, the same function runs with the batch as its only inner axis.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxlik.compiler.scalars import Graph, Scalar
from jaxlik.compiler.vmapped import EntryOfResult, VmappedEquation
from jaxlik.numerics.loops import written_out

_LARGEST_ARRAY = 2048

ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le
    lgamma log log1p logistic lt max min mul ne neg not one_minus_square or polygamma pow rem
    round rsqrt select_n sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_prod": lax.mul_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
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
_BY_VMAP = ("while", "argmax")


class CannotUnrollError(Exception):
    """The function is too large, or uses an operation that has no scalar form."""


@jax.jit
def across_units(sums: Any) -> Any:
    """Marks values that are sums over the units.

    Unrolling traces a single unit and adds the units up here; otherwise this does nothing.
    """
    return jax.tree.map(jnp.copy, sums)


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
    return _Interpreter(graph).run(traced, inputs), shapes


def scalar_array(shape: Sequence[int], make: Callable[[tuple[int, ...]], Scalar]) -> np.ndarray:
    """An array of scalars, each made from its position."""
    if math.prod(shape) > _LARGEST_ARRAY:
        raise CannotUnrollError(f"an array of shape {shape}")
    scalars = np.empty(shape, dtype=object)
    for position in np.ndindex(*shape):
        scalars[position] = make(position)
    return scalars


class _Interpreter:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def run(self, closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.constvars, map(self.constants, closed.consts), strict=True))
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(variable: Any) -> np.ndarray:
            if isinstance(variable, Literal):
                return self.constants(np.asarray(variable.val, cast(Any, variable.aval).dtype))
            return known[variable]

        for equation in jaxpr.eqns:
            results = self.step(equation, [read(variable) for variable in equation.invars])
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

    def step(self, equation: Any, operands: list[np.ndarray]) -> Any:
        name, params = equation.primitive.name, equation.params
        if equation.effects:
            raise CannotUnrollError(f"{name}, which acts by side effect")
        if not equation.outvars:
            return []
        if params.get("name") == "across_units":
            return [np.frompyfunc(self.graph.total, 1, 1)(operand) for operand in operands]
        if name in ("jit", "pjit", "custom_jvp_call"):
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "custom_vmap_call":
            return self.run(params["call"], operands)
        if name == "cond" and params.get("branches_platforms"):
            return self.run(params["branches"][-1], operands[1:])
        if name == "cond":
            cases = zip(
                *(self.run(branch, operands[1:]) for branch in params["branches"]), strict=True
            )
            return [
                self.elementwise(lax.select_n_p, variable.aval.dtype, [operands[0], *case])
                for variable, case in zip(equation.outvars, cases, strict=True)
            ]
        if name in _BY_VMAP:
            return self.by_vmap(equation, operands)
        result = equation.outvars[0].aval
        if name in ("platform_index", "empty", "empty2"):
            return self.constants(np.zeros(result.shape, result.dtype))
        if name in ("stop_gradient", "copy", "copy_p"):
            return operands[0]
        if name == "add_any":
            return self.elementwise(lax.add_p, result.dtype, operands)
        if name in ELEMENTWISE:
            return self.elementwise(equation.primitive, result.dtype, operands, **params)
        if name in REDUCTIONS:
            return self.reduce(REDUCTIONS[name], operands[0], params["axes"], result.dtype)
        if name == "dot_general":
            return self.dot(operands[0], operands[1], params["dimension_numbers"], result.dtype)
        if name == "iota":
            return self.constants(np.indices(result.shape, result.dtype)[params["dimension"]])
        if name in _LINEAR:
            return self.linear(equation, operands)
        return rearrange(name, operands, params, result.shape)

    def elementwise(
        self, primitive: Any, dtype: Any, operands: Sequence[np.ndarray], /, **params: Any
    ) -> np.ndarray:
        spread = np.broadcast_arrays(*operands)
        return scalar_array(
            spread[0].shape,
            lambda at: self.graph.apply(primitive, dtype, *(each[at] for each in spread), **params),
        )

    def reduce(self, primitive: Any, terms: np.ndarray, axes: Sequence[int], dtype: Any) -> Any:
        if terms.size == 0:
            raise CannotUnrollError("an empty reduction")
        terms = np.moveaxis(terms, axes, range(len(axes)))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        combine = functools.partial(self.graph.apply, primitive, dtype)
        return scalar_array(
            terms.shape[1:], lambda at: functools.reduce(combine, terms.T[at[::-1]])
        )

    def dot(self, left: np.ndarray, right: np.ndarray, dimensions: Any, dtype: Any) -> Any:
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
        cast = {"new_dtype": dtype, "weak_type": False, "sharding": None}
        factors = [
            self.elementwise(lax.convert_element_type_p, dtype, [f], **cast) for f in factors
        ]
        products = self.elementwise(lax.mul_p, dtype, factors)
        return self.reduce(lax.add_p, products, range(len(left_summed)), dtype)

    def by_vmap(self, equation: Any, operands: list[np.ndarray]) -> Any:
        entries = [entry for operand in operands for entry in operand.flat]
        if any(entry.per_unit for entry in entries):
            raise CannotUnrollError(f"{equation.primitive.name} within a unit")
        call = self.graph.apply(cast(Any, VmappedEquation(equation)), float, *entries)
        results = [
            scalar_array(
                each.aval.shape,
                lambda at, n=n, each=each: self.graph.apply(  # type: ignore[misc]
                    cast(Any, EntryOfResult(n, at)), each.aval.dtype, call
                ),
            )
            for n, each in enumerate(equation.outvars)
        ]
        return results if equation.primitive.multiple_results else results[0]

    def linear(self, equation: Any, operands: list[np.ndarray]) -> np.ndarray:
        """A selection or sum of entries; JAX itself shows which, when given unit vectors."""
        varied = _LINEAR[equation.primitive.name] or range(len(operands))
        entries = [entry for index in varied for entry in operands[index].flat]
        fixed = {
            index: np.reshape([entry.constant for entry in operand.flat], operand.shape)
            for index, operand in enumerate(operands)
            if index not in varied
        }
        if any(indices.dtype == object for indices in fixed.values()):
            raise CannotUnrollError("an index that depends on the data")

        def probe(unit_vector: Any) -> Any:
            ends = np.cumsum([operands[index].size for index in varied])[:-1]
            parts = zip(varied, jnp.split(unit_vector, ends), strict=True)
            given = fixed | {index: part.reshape(operands[index].shape) for index, part in parts}
            return equation.primitive.bind(*(given[i] for i in sorted(given)), **equation.params)

        dtype = equation.outvars[0].aval.dtype
        zero_and_units = np.eye(len(entries) + 1, len(entries), -1, dtype)
        with jax.core.eval_context():
            probed = np.asarray(jax.jit(jax.vmap(probe))(zero_and_units))
        filled, weights = probed[0], probed[1:]
        if filled.any():
            raise CannotUnrollError("an index out of range")
        add = functools.partial(self.graph.apply, lax.add_p, dtype)

        def combine(at: tuple[int, ...]) -> Scalar:
            chosen = [entries[index] for index in np.flatnonzero(weights.T[at[::-1]])]
            return functools.reduce(add, chosen or [self.graph.constant(0, dtype)])

        return scalar_array(weights.shape[1:], combine)


def rearrange(name: str, operands: list[np.ndarray], params: Any, shape: Sequence[int]) -> Any:
    first = operands[0] if operands else np.empty(0)
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        return np.broadcast_to(first.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)
    if name == "squeeze":
        return first.reshape(shape)
    if name == "reshape":
        return first.transpose(params["dimensions"] or range(first.ndim)).reshape(shape)
    if name == "transpose":
        return first.transpose(params["permutation"])
    if name == "slice":
        strides = params["strides"] or [1] * first.ndim
        return first[*map(slice, params["start_indices"], params["limit_indices"], strides)]
    if name == "concatenate":
        return np.concatenate(operands, params["dimension"])
    if name == "stack":
        return np.stack(operands, params["axis"])
    if name == "split":
        return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return list(np.moveaxis(first, params["axis"], 0))
    raise CannotUnrollError(name)
