"""A model's compiled side: its kernels, each made once."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxlik.compiler.batching import Batch, Single
from jaxlik.compiler.fingerprint import with_derivatives
from jaxlik.errors import InputError
from jaxlik.inference.intake import Intake, StartFunction
from jaxlik.likelihood.interest import Coordinate, Function, Interest
from jaxlik.likelihood.kernels import Kernels
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.likelihood.simulated import SimulatedKernels
from jaxlik.models.family import evaluate
from jaxlik.models.parameters import Named

InterestLike = str | Callable[[Any], Any]

_REMEMBERED_FUNCTIONS = 16


class Engine:
    def __init__(self, objective: Objective, start: StartFunction | None) -> None:
        self.objective, self.space, self._start = objective, objective.space, start
        self.expectations = objective.family.expectations
        self._kernels: dict[tuple[Interest, Single | Batch], Kernels] = {}
        self._functions: dict[object, Function] = {}
        self._lock = threading.Lock()
        self.sample_chunk = jax.jit(self._sample_chunk, static_argnums=3)
        self.intake = Intake(objective, start)

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.objective, self._start)

    @functools.cached_property
    def compiled(self) -> dict[str, Any]:
        """The objective's methods under `jax.jit`."""
        objective = self.objective
        return {
            "loglik": jax.jit(lambda *at: objective.loglik(*at) + objective.constant(*at)),
            "score": jax.jit(jax.grad(objective.loglik)),
            "observed": jax.jit(lambda *at: objective.expand(*at).information),
            "expected": jax.jit(objective.expected_information),
            "skovgaard": jax.jit(objective.skovgaard),
            "sample": jax.jit(objective.sample),
        }

    def kernels(
        self, interest: Interest | None = None, run: Single | Batch | None = None
    ) -> Kernels:
        key = (interest or Coordinate(), run or Single())
        with self._lock:
            if key not in self._kernels:
                parts = (self.objective, key[0], self._starting_point)
                self._kernels[key] = (
                    SimulatedKernels(*parts) if self.expectations.draws else Kernels(*parts, key[1])
                )
            return self._kernels[key]

    def interest(self, interest: InterestLike) -> tuple[Interest, np.ndarray, str]:
        """The interest as the kernels take it, the coordinate that it selects, and its name."""
        size = self.space.size
        if isinstance(interest, str):
            return Coordinate(), np.arange(size) == self.space.index(interest), interest
        if not callable(interest):
            raise InputError(
                f"the interest must be a parameter's name or a function of p; got {interest!r}"
            )
        # Traced afresh, since a function may read a variable that has changed since its last use.
        traced = jax.make_jaxpr(
            lambda theta: evaluate("the interest", interest, self.space.unpack(theta))
        )(self.space.start)

        def function_of(theta: Array) -> Array:
            return jaxpr_as_fun(traced)(theta)[0]

        if traced.out_avals[0].size != 1:
            raise InputError(
                f"the interest must be one number; got shape {traced.out_avals[0].shape}"
            )
        found = with_derivatives(lambda theta: function_of(theta).reshape(()), self.space.start)
        fingerprint = found.digest if found.complete else object()
        with self._lock:
            function = self._functions.pop(fingerprint, None)
            function = function or Function(function_of, self.space)
            self._functions[fingerprint] = function
            if len(self._functions) > _REMEMBERED_FUNCTIONS:
                oldest = self._functions.pop(next(iter(self._functions)))
                self._kernels = {k: v for k, v in self._kernels.items() if k[0] is not oldest}
        name = getattr(interest, "__name__", "")
        return function, np.zeros(size, bool), name if name.isidentifier() else "interest"

    def _sample_chunk(self, key: Array, theta: Array, template: Data, size: int) -> Data:
        return jax.vmap(
            lambda key: template._replace(y=self.objective.sample(key, theta, template))
        )(jax.random.split(key, size))

    def _starting_point(self, data: Data) -> Array:
        default = jnp.asarray(self.space.start)
        if self._start is None:
            return default
        suggested = self._start(data.y, Named("covariate", data.x))
        theta = self.space.pack(suggested, self.space.start)
        clipped = jnp.clip(theta, self.space.lower, self.space.upper)
        usable = jnp.isfinite(theta) & (self.space.closed | (clipped > self.space.lower))
        return jnp.where(usable, clipped, default)
