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
from numpy.typing import DTypeLike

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
_ABSORBING = {"and": False, "or": True}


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
        # If so, 0 * x and 0 / x are 0 although x may be NaN, and a zero may lose its sign.
        self.zeros_are_structural = False

    def input(self, dtype: DTypeLike, per_unit: bool) -> Scalar:
        return self._intern(len(self._scalars), dtype, per_unit=per_unit)

    def constant(self, value: Any, dtype: DTypeLike) -> Scalar:
        typed = np.asarray(value).astype(dtype)[()]
        return self._intern((typed.dtype, typed.tobytes()), dtype, constant=typed)

    def total(self, summand: Scalar) -> Scalar:
        """The sum of `summand` over the units."""
        if summand.equals(0):
            return summand
        return self._intern(
            ("total", summand.index), summand.dtype, after_total=True, operands=(summand,)
        )

    def apply(
        self, primitive: Primitive, dtype: DTypeLike, *operands: Scalar, **params: Any
    ) -> Scalar:
        name = primitive.name
        if _can_fold(name, np.dtype(dtype), operands):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[name](*(each.constant for each in operands)), dtype)
        if name in _COMMUTATIVE:
            operands = tuple(sorted(operands, key=lambda s: (s.constant is not None, s.index)))
        settings = repr([item for item in params.items() if item[1] is not None])
        key = (name, settings, *(operand.index for operand in operands))
        if found := self._known.get(key) or self._simplify(name, dtype, operands, params):
            return found
        return self._intern(
            key,
            dtype,
            per_unit=any(operand.per_unit for operand in operands),
            after_total=any(operand.after_total for operand in operands),
            primitive=primitive,
            operands=operands,
            params=params,
        )

    def _simplify(
        self, name: str, dtype: DTypeLike, operands: Sequence[Scalar], params: Mapping[str, Any]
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
        if name == "div" and last.equals(1):
            return first
        if self.zeros_are_structural and (simpler := self._without_zero(name, operands)):
            return simpler
        if name == "neg" and first.made_by("neg"):
            return first.operands[0]
        is_arithmetic = name in ("mul", "div", "add", "sub") and dtype == np.float64
        if is_arithmetic and (signless := self._lift_sign(name, first, last)):
            return signless
        if name == "integer_pow" and params["y"] == 1:
            return first
        if name == "convert_element_type" and first.dtype == dtype:
            return first
        if name == "select_n" and first.constant in range(len(operands) - 1):
            return operands[1 + int(first.constant)]
        if name == "select_n" and all(case is last for case in operands[1:]):
            return last
        return None

    def _without_zero(self, name: str, operands: Sequence[Scalar]) -> Scalar | None:
        first, last = operands[0], operands[-1]
        if last.dtype != np.float64:
            return None
        if name == "select_n" and all(case.equals(0) for case in operands[1:]):
            return last
        if name == "mul" and last.equals(0):
            return last
        if name == "div" and first.equals(0):
            return first
        if name == "sub" and first.equals(0):
            return self.apply(lax.neg_p, last.dtype, last)
        return None

    def _lift_sign(self, name: str, first: Scalar, last: Scalar) -> Scalar | None:
        """Move a negation outwards, where it meets another or becomes a subtraction.

        Out of a sum only if a zero may lose its sign: where -a - b is 0, -(a + b) is -0.
        """
        first_negated, last_negated = first.made_by("neg"), last.made_by("neg")
        a, b = (each.operands[0] if each.made_by("neg") else each for each in (first, last))
        if name in ("mul", "div") and (first_negated or last_negated):
            result = self.arithmetic(lax.mul_p if name == "mul" else lax.div_p, a, b)
            cancel = first_negated and last_negated
            return result if cancel else self.apply(lax.neg_p, result.dtype, result)
        if self.zeros_are_structural and first_negated and last_negated == (name == "add"):
            return self.apply(lax.neg_p, a.dtype, self.arithmetic(lax.add_p, a, b))
        if last_negated:
            return self.arithmetic(lax.sub_p if name == "add" else lax.add_p, first, b)
        if first_negated and name == "add":
            return self.arithmetic(lax.sub_p, last, a)
        return None

    def arithmetic(self, primitive: Primitive, first: Scalar, last: Scalar) -> Scalar:
        """A binary operation whose result has its operands' type."""
        return self.apply(primitive, first.dtype, first, last)

    def _intern(self, key: Any, dtype: DTypeLike, **fields: Any) -> Scalar:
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


def _can_fold(name: str, dtype: np.dtype, operands: Sequence[Scalar]) -> bool:
    """Whether the operands are constants, on which NumPy does what XLA does."""
    if name not in _FOLDS or any(operand.constant is None for operand in operands):
        return False
    if name == "convert_element_type" and operands[0].dtype.kind == "f" and dtype.kind in "iu":
        # XLA takes NaN to 0 and saturates, and NumPy's result is not defined.
        return bool(np.iinfo(dtype).min <= operands[0].constant < np.iinfo(dtype).max)
    return True
