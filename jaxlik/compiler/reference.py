"""An unrolled kernel's function as plain JAX, on so little of the data that it runs quickly."""

from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

import jax
import numpy as np
from jax.stages import Compiled

from jaxlik.compiler import fusing, lapack, rewriting
from jaxlik.compiler.comparison import agree, as_one_row
from jaxlik.compiler.rewriting import Mode

# Of a batch.
_PROBLEMS = 16

# It runs a few times only. The second option halves the wait, in the releases of JAX that have it.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_QUICKEST = _UNOPTIMISED | {"xla_cpu_use_fusion_emitters": False}


@runtime_checkable
class Excerptible(Protocol):
    """An argument of a kernel that holds one large data set."""

    def excerpt(self) -> Self:
        """A small part of the data, in arrays of the same shapes."""

    def trimmed(self) -> Self:
        """An excerpt, in small arrays."""


class Reference:
    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], problems: int | None
    ) -> None:
        """`problems` is the size of a batch, and so the length of each array that has a row for
        every problem. It is None if the kernel has one problem.
        """
        self._problems = problems
        self._arguments = tuple(a.excerpt() if isinstance(a, Excerptible) else a for a in arguments)
        few = self._few(self._arguments)
        try:
            self._plain = _compiled(function, few)
        except jax.errors.JaxRuntimeError:
            with fusing.refused():
                self._plain = _compiled(function, few)

    def agrees_with(self, kernel: Callable[..., Any]) -> bool:
        return agree(
            lambda arguments: self._numbers(kernel(*arguments)),
            lambda arguments: self._numbers(self._plain(*self._few(arguments))),
            self._arguments,
            drops_zeros=True,
        )

    def _few(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """The arguments as plain JAX gets them: trimmed, or for the first problems alone."""

        def first_rows(array: Any) -> Any:
            has_a_row_each = np.shape(array)[:1] == (self._problems,)
            return np.asarray(array)[:_PROBLEMS] if has_a_row_each else array

        trimmed = tuple(a.trimmed() if isinstance(a, Excerptible) else a for a in arguments)
        return jax.tree.map(first_rows, trimmed)

    def _numbers(self, results: Any) -> np.ndarray:
        if self._problems is None:
            return as_one_row(results)
        tables = [np.asarray(each)[:_PROBLEMS] for each in jax.tree.leaves(results) if each.ndim]
        return np.hstack([each.reshape(len(each), -1) for each in tables], dtype=float)


def _compiled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Compiled:
    def with_fixed_counts(*traced: Any) -> Any:
        """Plain JAX must know the number of units as it traces."""
        return function(*jax.tree.map(lambda a, b: a if _is_count(a) else b, arguments, traced))

    with rewriting.traced_as(Mode.REFERENCE):
        traced = jax.jit(with_fixed_counts).trace(*arguments)
        lowered = lapack.lower(traced, with_fixed_counts, arguments)
    try:
        return lowered.compile(_QUICKEST)
    except jax.errors.JaxRuntimeError:
        return lowered.compile(_UNOPTIMISED)


def _is_count(leaf: Any) -> bool:
    return np.ndim(leaf) == 0 and np.asarray(leaf).dtype.kind == "i"
