"""The kernels that depend on a model, for one data set of any number of units.

Each gives a sum over the units. All that is done with those sums is the same for every model,
and runs in NumPy.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.fingerprint import Fingerprint, with_derivatives
from jaxlik.compiler.fusing import as_one_kernel
from jaxlik.compiler.kernel import Kernel
from jaxlik.likelihood.objective import Data, Expansion, Objective
from jaxlik.likelihood.unit_sums import Padded, UnitSum, pad
from jaxlik.numerics.precision import OWN_RULES
from jaxlik.numerics.shapes import Number, Vector

T = TypeVar("T")

# A scalar function of (theta, data), from which a kernel derives all that it takes from the model.
Source = Callable[[Array, Data], Array]


class CompiledModel:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.expansion = self.summed("expansion", self._expansion, objective.expanded)

    def expand(self, theta: Vector, padded: Padded) -> tuple[Expansion, Number]:
        """The expansion at `theta` with the observed information, and the family's constant."""
        return on_host(self.expansion((theta, np.False_), padded))

    def kernel(self, name: str, function: Callable[..., T], source: Source) -> Kernel[T]:
        """`function`, whose last argument is padded data, found on disk without tracing it."""

        def identity(*arguments: Any) -> tuple[str, Fingerprint]:
            unit = jax.eval_shape(Padded.unit, arguments[-1])
            return name + self.settings, with_derivatives(
                source, self.objective.space.start, unit, known=OWN_RULES
            )

        return Kernel(function, identity)

    def summed(self, name: str, function: Callable[[Any, Data], T], source: Source) -> Kernel[T]:
        """The kernel of `function(given, data)`, a sum over the units."""

        def total(given: Any, padded: Padded) -> T:
            summed = UnitSum(function, given, padded)
            return (
                as_one_kernel(summed, given, padded)
                if summed.is_one_routine
                else summed(given, padded)
            )

        return self.kernel(name, total, source)

    @functools.cached_property
    def settings(self) -> str:
        """What a kernel depends on, beyond the traces of the model's functions."""
        bounds = [
            np.asarray(each).tolist() for each in jax.tree.leaves(self.objective.space.bounds)
        ]
        return repr(
            (bounds, self.objective.space.bounds.matrices, self.objective.family.expectations)
        )

    def _expansion(self, given: tuple[Array, Array], data: Data) -> tuple[Expansion, Array]:
        theta, expected = given
        return self.objective.expand(theta, data, expected), self.objective.constant(theta, data)


def place(data: Data | Padded) -> Padded:
    """One data set, padded and on the device."""
    if isinstance(data, Padded):
        return data
    with jax.enable_x64(True):
        return jax.device_put(pad(data))


def on_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)
