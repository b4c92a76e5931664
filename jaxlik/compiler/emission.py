"""Turns a graph of scalars into array operations, with one array element for each problem.

XLA compiles one loop for each result, and copies into it all the cheap arithmetic that the result
depends on: thirty results of one Newton step would each repeat the step. It never copies a
division, so dividing by a one that it cannot see makes it store a shared value instead.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.scalars import Scalar
from jaxlik.compiler.vmapped import EntryOfResult, VmappedEquation
from jaxlik.numerics.logarithm import log, log1p

Terms = Callable[[list[Array]], list[Array]]
AddUp = Callable[..., list[Array]]  # of the terms and the units, and perhaps of their `count`

_NEVER_COPIED = ("div", "log", "log1p", "exp", "expm1", "sqrt", "rsqrt", "pow", "logistic")

# Storing a value pays once it saves this many repeated operations.
_WORTH_STORING = 15

_UNITS_IN_A_BLOCK = 256


def values_to_store(program: Sequence[Scalar], outputs: Sequence[Scalar]) -> set[Scalar]:
    """Greedily, the shared values whose storing saves most. Sets of scalars are bit masks."""
    bit = {scalar: 1 << position for position, scalar in enumerate(program)}
    stored: set[Scalar] = set()
    loops = {s for s in program if _is_never_copied(s)}
    while True:
        work: dict[Scalar, int] = {}
        for scalar in program:
            work[scalar] = 0 if scalar in loops else bit[scalar]
            for operand in () if scalar in loops else scalar.operands:
                work[scalar] |= work[operand]
        users = dict.fromkeys(program, 0) | {output: bit[output] for output in outputs}
        for scalar in reversed(program):
            for operand in scalar.operands:
                users[operand] |= bit[scalar] if scalar in loops else users[scalar]
        saving = {s: (users[s].bit_count() - 1) * (work[s].bit_count() - 1) for s in program}
        worthy = [s for s in program if saving[s] >= _WORTH_STORING and _survives_division(s)]
        if not worthy:
            return stored
        # Storing a value changes the saving only of those that share work with it.
        contested = 0
        for scalar in sorted(worthy, key=lambda each: -saving[each]):
            if not work[scalar] & contested:
                stored.add(scalar)
                loops.add(scalar)
            contested |= work[scalar]


def emit(
    program: Sequence[Scalar],
    stored: set[Scalar],
    shared: Mapping[Scalar, Array],
    observed: Mapping[Scalar, Array],
    ones: Array,
    add_up: AddUp,
) -> dict[Scalar, Array]:
    """Every scalar that is not per unit, as an array like `ones`.

    The `observed` inputs have the units as a first axis.
    """

    def compute(scalars: Iterable[Scalar], values: dict[Scalar, Array]) -> dict[Scalar, Array]:
        for scalar in scalars:
            if scalar.constant is not None:
                values[scalar] = lax.full(ones.shape, scalar.constant, scalar.dtype)
            elif scalar.primitive is not None:
                operands = [values[operand] for operand in scalar.operands]
                values[scalar] = _bind(scalar, operands)
            if scalar in stored or _is_log(scalar):
                values[scalar] = (values[scalar].astype(float) / ones).astype(scalar.dtype)
        return values

    totals = [scalar for scalar in program if scalar.is_total]
    before = compute((s for s in program if not (s.per_unit or s.after_total)), dict(shared))

    def terms(unit: list[Array]) -> list[Array]:
        values = before | dict(zip(observed, unit, strict=True))
        compute((scalar for scalar in program if scalar.per_unit), values)
        return [values[total.operands[0]] for total in totals]

    sums = add_up(terms, list(observed.values())) if totals else []
    return compute(
        (s for s in program if s.after_total), before | dict(zip(totals, sums, strict=True))
    )


def add_up_in_a_loop(terms: Terms, units: list[Array], count: Array | None = None) -> list[Array]:
    """For a CPU, where XLA does not vectorise a reduction of long terms."""
    terms = jax.jit(terms, inline=True)  # so that it is traced once

    def add(index: Array, sums: list[Array]) -> list[Array]:
        unit = [lax.dynamic_index_in_dim(column, index, keepdims=False) for column in units]
        return [total + term for total, term in zip(sums, terms(unit), strict=True)]

    shapes = jax.eval_shape(terms, [column[0] for column in units])
    zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
    return lax.fori_loop(0, len(units[0]) if count is None else count, add, zeros)


def add_up_in_blocks(terms: Terms, units: list[Array], count: Array) -> list[Array]:
    """For one problem with many units, which then take the lanes. They come in whole blocks."""
    width, of_block = _UNITS_IN_A_BLOCK, jax.jit(jax.vmap(terms), inline=True)

    def block(index: Array | int) -> list[Array]:
        return [lax.dynamic_slice_in_dim(column, index * width, width) for column in units]

    def add(index: Array, sums: list[Array]) -> list[Array]:
        real = (index * width + jnp.arange(width) < count)[:, None]
        each = zip(sums, of_block(block(index)), strict=True)
        return [total + jnp.where(real, term, 0.0) for total, term in each]

    zeros = [jnp.zeros(each.shape, each.dtype) for each in jax.eval_shape(of_block, block(0))]
    sums = lax.fori_loop(0, lax.div(count + (width - 1), width), add, zeros)
    return [jnp.sum(each, axis=0) for each in sums]


def add_up_at_once(terms: Terms, units: list[Array]) -> list[Array]:
    """For an accelerator, where each turn of a loop is a launch."""
    return [jnp.sum(term, axis=0) for term in jax.vmap(terms)(units)]


def _is_never_copied(scalar: Scalar) -> bool:
    if scalar.primitive is None or isinstance(scalar.primitive, VmappedEquation | EntryOfResult):
        return True
    return scalar.primitive.name in _NEVER_COPIED


def _survives_division(scalar: Scalar) -> bool:
    """A float cannot hold all the digits of a long integer."""
    return scalar.dtype.kind == "f" or scalar.dtype.itemsize < 8


def _is_log(scalar: Scalar) -> bool:
    """A logarithm that jaxlik's vectorised one can stand for."""
    is_logarithm = scalar.made_by("log") or scalar.made_by("log1p")
    return is_logarithm and scalar.dtype == np.float64 and scalar.params.get("accuracy") is None


def _bind(scalar: Scalar, operands: list[Array]) -> Array:
    assert scalar.primitive is not None
    if _is_log(scalar):
        return (log if scalar.made_by("log") else log1p)(*operands)
    # The graph makes products of its own, and only `lax.mul` knows this release's parameters.
    if scalar.primitive is lax.mul_p:
        return lax.mul(*operands)
    return scalar.primitive.bind(*operands, **scalar.params)
