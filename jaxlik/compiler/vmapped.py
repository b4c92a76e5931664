"""An operation that has no scalar form, as a part of a graph of scalars.

One node runs it by `vmap`, and others pick the entries of its results. Both act as primitives.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxlik.compiler.traces import shapes_of


class VmappedEquation:
    def __init__(self, equation: JaxprEqn) -> None:
        self._equation, self.name = equation, f"vmapped {id(self)}"

    def bind(self, *columns: Array) -> list[Array]:
        equation, operands, first = self._equation, [], 0
        for each in shapes_of(equation.invars):
            shape, size = each.shape, math.prod(each.shape)
            part = jnp.array(columns[first : first + size], each.dtype)
            operands.append(part.reshape(*shape, len(columns[0])))
            first += size
        run = jax.vmap(lambda *given: equation.primitive.bind(*given, **equation.params), -1, -1)
        return jax.tree.leaves(run(*operands))


@dataclass(frozen=True)
class EntryOfResult:
    result: int
    position: tuple[int, ...]

    @property
    def name(self) -> str:
        return repr(self)

    def bind(self, results: list[Array]) -> Array:
        return results[self.result][self.position]
