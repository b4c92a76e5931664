"""A graph of scalar operations that simplifies itself as it is built.

Derivatives of a small model are mostly zeros, ones and repeats. Folding them here, before XLA
sees the program, leaves about the arithmetic that a careful hand derivation would.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive

_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "max": np.maximum,
    "min": np.minimum,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "is_finite": np.isfinite,
    "convert_element_type": lambda value: value,
}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "eq", "ne"}
_NEUTRAL = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf, "and": True, "or": False}
_ABSORBING = {"mul": 0, "and": False, "or": True}


@dataclass(eq=False, slots=True)
class Scalar:
    """One number of one problem: an input, a constant, an operation, or a total over units."""

    index: int
    dtype: np.dtype
    per_unit: bool = False
    after_total: bool = False  # is a total, or depends on one
    constant: Any = None
    primitive: Primitive | None = None
    operands: tuple["Scalar", ...] = ()
    params: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_total(self) -> bool:
        return self.primitive is None and bool(self.operands)

    def equals(self, value: Any) -> bool:
        return self.constant is not None and bool(self.constant == value)

    def made_by(self, name: str) -> bool:
        return self.primitive is not None and self.primitive.name == name


class Graph:
    """Scalars in the order of their making, each distinct expression once."""

    def __init__(self) -> None:
        self._scalars: list[Scalar] = []
        self._known: dict[Any, Scalar] = {}

    def input(self, dtype: Any, per_unit: bool) -> Scalar:
        return self._intern(len(self._scalars), dtype, per_unit=per_unit)

    def constant(self, value: Any, dtype: Any) -> Scalar:
        typed = np.asarray(value).astype(dtype)[()]
        return self._intern((typed.dtype, typed.tobytes()), dtype, constant=typed)

    def total(self, summand: Scalar) -> Scalar:
        """The sum of `summand` over the units."""
        if summand.equals(0):
            return summand
        return self._intern(
            ("total", summand.index), summand.dtype, after_total=True, operands=(summand,)
        )

    def apply(self, primitive: Primitive, dtype: Any, *operands: Scalar, **params: Any) -> Scalar:
        name = primitive.name
        if name in _FOLDS and all(operand.constant is not None for operand in operands):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[name](*(each.constant for each in operands)), dtype)
        if name in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=lambda s: (s.constant is not None, s.index)))
        if simpler := self._simplify(name, dtype, operands, params):
            return simpler
        settings = repr([item for item in params.items() if item[1] is not None])
        return self._intern(
            (name, settings, *(operand.index for operand in operands)),
            dtype,
            per_unit=any(operand.per_unit for operand in operands),
            after_total=any(operand.after_total for operand in operands),
            primitive=primitive,
            operands=operands,
            params=params,
        )

    def _simplify(
        self, name: str, dtype: Any, operands: Sequence[Scalar], params: Mapping[str, Any]
    ) -> Scalar | None:
        first, last = operands[0], operands[-1]
        if name in ("and", "or") and dtype != np.bool_:
            return None
        if name in _NEUTRAL and last.equals(_NEUTRAL[name]):
            return first
        if name in _ABSORBING and last.equals(_ABSORBING[name]):
            return last
        if name == "sub" and last.equals(0):
            return first
        if name == "sub" and first.equals(0):
            return self.apply(lax.neg_p, dtype, last)
        if name == "div" and (first.equals(0) or last.equals(1)):
            return first
        if name == "neg" and first.made_by("neg"):
            return first.operands[0]
        if name in ("mul", "div", "add", "sub") and (
            signless := self._lift_sign(name, first, last)
        ):
            return signless
        if name == "integer_pow" and params["y"] == 1:
            return first
        if name == "convert_element_type" and first.dtype == dtype:
            return first
        if name == "select_n" and first.constant is not None:
            return operands[1 + int(first.constant)]
        if name == "select_n" and all(case is last for case in operands[1:]):
            return last
        return None

    def _lift_sign(self, name: str, first: Scalar, last: Scalar) -> Scalar | None:
        """Move a negation outwards, where it meets another or becomes a subtraction."""
        flips = first.made_by("neg"), last.made_by("neg")
        if not any(flips):
            return None
        first, last = (s.operands[0] if s.made_by("neg") else s for s in (first, last))
        if name in ("mul", "div"):
            primitive, negated = lax.mul_p if name == "mul" else lax.div_p, flips[0] != flips[1]
        else:
            agree = (flips[0] == flips[1]) == (name == "add")
            primitive, negated = lax.add_p if agree else lax.sub_p, flips[0]
        result = self.arithmetic(primitive, first, last)
        return self.apply(lax.neg_p, result.dtype, result) if negated else result

    def arithmetic(self, primitive: Primitive, first: Scalar, last: Scalar) -> Scalar:
        """A binary operation whose result has its operands' type."""
        return self.apply(primitive, first.dtype, first, last)

    def _intern(self, key: Any, dtype: Any, **fields: Any) -> Scalar:
        if key not in self._known:
            self._known[key] = Scalar(len(self._scalars), np.dtype(dtype), **fields)
            self._scalars.append(self._known[key])
        return self._known[key]

    def needed_for(self, outputs: Sequence[Scalar]) -> list[Scalar]:
        """The scalars that `outputs` depend on, operands first."""
        live = {output.index for output in outputs}
        for scalar in reversed(self._scalars):
            if scalar.index in live:
                live.update(operand.index for operand in scalar.operands)
        return [scalar for scalar in self._scalars if scalar.index in live]
