"""Turns a graph of scalars into array operations, with one array element for each problem.

XLA compiles one loop for each result, and copies into it all the cheap arithmetic that the result
depends on: thirty results of one Newton step would each repeat the step. It never copies a
division, so dividing by a one that it cannot see makes it store a shared value instead.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxlik.numerics.scalars import Scalar

_NEVER_COPIED = ("div", "log", "log1p", "exp", "expm1", "sqrt", "rsqrt", "pow", "logistic")

# Storing a value pays once it saves this many repeated operations.
_WORTH_STORING = 30

# XLA does not vectorise a sum over the units whose terms take more operations than this.
_LONGEST_SUMMAND = 12


def values_to_store(program: Sequence[Scalar], outputs: Sequence[Scalar]) -> set[Scalar]:
    """Greedily, the shared values whose storing saves most. Sets of scalars are bit masks."""
    bit = {scalar: 1 << position for position, scalar in enumerate(program)}
    stored: set[Scalar] = set()
    loops = {s for s in program if s.primitive is None or s.primitive.name in _NEVER_COPIED}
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
        best = max(program, key=saving.__getitem__)
        if saving[best] < _WORTH_STORING:
            summands = (s.operands[0] for s in program if s.primitive is None and s.operands)
            return stored | {s for s in summands if work[s].bit_count() > _LONGEST_SUMMAND}
        stored.add(best)
        loops.add(best)


def emit(
    program: Sequence[Scalar],
    stored: set[Scalar],
    inputs: Mapping[Scalar, Array],
    ones: Array,
    units: int,
) -> dict[Scalar, Array]:
    """Every scalar as an array like `ones`, with the units as a first axis where it has them."""
    values = dict(inputs)

    def spread(value: Array, per_unit: bool) -> Array:
        return lax.broadcast(value, (units,)) if per_unit and value.ndim == 1 else value

    for scalar in program:
        if scalar.constant is not None:
            values[scalar] = lax.full(ones.shape, scalar.constant, scalar.dtype)
        elif scalar.primitive is not None:
            operands = [spread(values[each], scalar.per_unit) for each in scalar.operands]
            values[scalar] = _bind(scalar.primitive, operands, scalar.params)
        elif scalar.operands:
            values[scalar] = jnp.sum(spread(values[scalar.operands[0]], True), axis=0)
        if scalar in stored:
            kept = values[scalar].astype(float) / spread(ones, scalar.per_unit)
            values[scalar] = kept.astype(scalar.dtype)
    return values


def _bind(primitive: Primitive, operands: list[Array], params: Mapping[str, Any]) -> Array:
    # The graph makes products of its own, and only `lax.mul` knows this release's parameters.
    return lax.mul(*operands) if primitive is lax.mul_p else primitive.bind(*operands, **params)
