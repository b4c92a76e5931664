"""The one sampler of data sets, for coverage studies and for resampling.

Data set i of a chunk is drawn with the i-th of `jax.random.split(key, size)`. Stored folders and
seeded results depend on that rule.
"""

import functools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel
from jaxlik.errors import InputError
from jaxlik.inference.data import arrays as checked
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data
from jaxlik.models.parameters import Named

T = TypeVar("T")

Generate = Callable[[Array, Any, Any], tuple[Any, ...]]

_FEWEST_UNITS = 16  # that the model's sampler is compiled for


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws from a user's `generate`, or without one from the model."""

    engine: Engine
    generate: Generate | None = None

    def __post_init__(self) -> None:
        if not (self.generate is None or callable(self.generate)):
            raise InputError(
                f"generate must be a function of (key, p, settings); got {self.generate!r}"
            )

    def draw(self, settings: Mapping[str, Any], key: Array, theta: Array, like: Data) -> Data:
        """One traced data set. What is not drawn stays as it is in `like`."""
        if self.generate is None:
            return like._replace(y=self.engine.objective.sample(key, theta, like))
        y, x, observed = self.call_generator(settings, key, theta)
        _check_shape("y", y, like.y)
        for name in like.x.keys() & {name for name in x if x[name].ndim}:
            _check_shape(f"the covariate {name!r}", x[name], like.x[name])
        return self.engine.intake.generated(like, y, {**like.x, **x}, observed)

    def replicates(
        self,
        settings: Mapping[str, Any],
        key: Array,
        thetas: np.ndarray,
        originals: Data,
        size: int,
    ) -> Data:
        """A chunk of `size` data sets, each drawn at its row of `thetas` and like its original.

        If there is only one row, it serves them all.
        """
        text, units = json.dumps(settings, sort_keys=True), originals.y.shape[1]
        kernel = Kernel(functools.partial(self._replicates, text, size))
        if self.generate is not None:
            # A generator may read a variable that has changed, so its kernel is this sampler's own.
            return shared_kernel(kernel, self, text, size)(key, thetas, originals)
        # Each unit has its own random stream, so spare units change no other's draw. With them one
        # kernel serves many numbers of units.
        rows = np.arange(max(_FEWEST_UNITS, 2 ** (units - 1).bit_length())) % units
        padded = jax.tree.map(lambda array: array[:, rows], originals)
        drawn = shared_kernel(kernel, self.engine, size)(key, thetas, padded)
        return jax.tree.map(lambda array: array[:, :units], on_host(drawn))

    def call_generator(
        self, settings: Mapping[str, Any], key: Array, theta: Array
    ) -> tuple[Array, dict[str, Array], Array | None]:
        """What the user's generator gives: y, the covariates, and which of y was observed."""
        assert self.generate is not None
        try:
            drawn = self.generate(key, self.engine.space.unpack(theta), Named("setting", settings))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError("generate must be written with jax.numpy and jax.random") from error
        if not isinstance(drawn, tuple) or len(drawn) not in (2, 3):
            raise InputError(
                "generate(key, p, settings) must return the pair (y, covariates), "
                "or (y, covariates, observed)"
            )
        y, covariates, observed = (*drawn, None)[:3]
        x = {name: jnp.asarray(column) for name, column in checked.columns(covariates).items()}
        return jnp.asarray(y, float), x, None if observed is None else jnp.asarray(observed)

    def _replicates(
        self, settings: str, size: int, key: Array, thetas: Array, originals: Data
    ) -> Data:
        def one(key: Array, theta: Array, original: Data) -> Data:
            observed = (original.y, Named("covariate", original.x))
            return self.draw(json.loads(settings) | {"observed": observed}, key, theta, original)

        def for_each(array: Array) -> Array:
            return jnp.broadcast_to(array, (size, *array.shape[1:]))

        keys = jax.random.split(key, size)
        return jax.vmap(one)(keys, *jax.tree.map(for_each, (thetas, originals)))


def shared_kernel(kernel: Kernel[T], *identity: object) -> Kernel[T]:
    """`kernel`, or the one that an earlier call compiled under the same `identity`."""
    return _holder(*identity).setdefault("kernel", kernel)


@functools.lru_cache(maxsize=64)
def _holder(*_identity: object) -> dict[str, Kernel[Any]]:
    return {}


def _check_shape(name: str, drawn: Array, observed: Array) -> None:
    if drawn.shape != observed.shape:
        raise InputError(
            f"generate returned {name} with shape {drawn.shape}, but the data's is {observed.shape}"
        )
