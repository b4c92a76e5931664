"""Draws a chunk of data sets, from the model's own sampler or from a user's generator."""

import functools
import json
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.fingerprint import fingerprint, with_derivatives
from jaxlik.errors import InputError, check_count
from jaxlik.inference import data as checked
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.likelihood.objective import Data
from jaxlik.models.parameters import Named
from jaxlik.simulation.chunks import digest
from jaxlik.simulation.tasks import Provenance

Generate = Callable[[Array, Any, Any], tuple[Any, Any]]


def call_generator(
    engine: Engine, generate: Generate, key: Array, theta: Array, settings: Named
) -> tuple[Array, dict[str, Array]]:
    """One data set from a user's generator."""
    try:
        drawn = generate(key, engine.space.unpack(theta), settings)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError("generate must be written with jax.numpy and jax.random") from error
    if not isinstance(drawn, tuple) or len(drawn) != 2:
        raise InputError("generate(key, p, settings) must return the pair (y, covariates)")
    x = {name: jnp.asarray(column) for name, column in checked.columns(drawn[1]).items()}
    return jnp.asarray(drawn[0], float), x


class DataSource:
    """Data sets for each choice of the settings that are not parameters."""

    def __init__(self, engine: Engine, covariates: Any, generate: Generate | None) -> None:
        self._engine, self._covariates, self._generate = engine, covariates, generate
        self._templates: dict[str, Data] = {}
        self._samplers: dict[str, Callable[..., Data]] = {}
        self._fingerprints: dict[str, Provenance] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return DataSource, (self._engine, self._covariates, self._generate)

    def template(self, settings: Mapping[str, Any]) -> Data:
        """One data set of the right shapes; with no generator, its covariates are the real ones."""
        name = json.dumps(settings, sort_keys=True)
        with self._lock:
            if name not in self._templates:
                make = self._fixed_design if self._generate is None else self._generated_shapes
                self._templates[name] = make(Named("setting", settings))
            return self._templates[name]

    def check(self, settings: Mapping[str, Any], theta: np.ndarray) -> None:
        template = self.template(settings)
        self._engine.intake.check_size(template)
        if self._generate is None:
            self._engine.intake.check_indices(template)
            self._engine.intake.check(theta, template, "at the true parameters")

    def fingerprint(self, settings: Mapping[str, Any], interest: InterestLike) -> Provenance:
        """Of the generator, the covariates, the model and the interest, with their constants."""
        name = digest(settings)
        with self._lock:
            if name not in self._fingerprints:
                self._fingerprints[name] = self._trace(settings, interest)
            return self._fingerprints[name]

    def _trace(self, settings: Mapping[str, Any], interest: InterestLike) -> Provenance:
        engine, template = self._engine, self.template(settings)
        objective, space = engine.objective, engine.space
        resolved, selected, _ = engine.interest(interest)

        def drawn(key: Array, theta: Array) -> Any:
            if self._generate is None:
                data = template._replace(y=objective.sample(key, theta, template))
            else:
                data = self._chunk(settings, 1, key, theta)
                data = jax.tree.map(lambda array: array[0], data)
            return data, engine._starting_point(data), space.lower, space.upper, space.closed

        def model(theta: Array, data: Data) -> Array:
            likelihood = objective.loglik(theta, data) + objective.expected_loglik(
                theta, theta, data
            )
            return likelihood + resolved.value(theta, jnp.asarray(selected))

        parts = (
            fingerprint(drawn, jax.random.key(0), space.start),
            with_derivatives(model, space.start, template),
        )
        digests = [digest(settings), *(part.digest for part in parts)]
        return Provenance(digest(digests), all(part.complete for part in parts))

    def draw(self, key: Array, theta: np.ndarray, settings: Mapping[str, Any], size: int) -> Data:
        engine, template = self._engine, self.template(settings)
        if self._generate is None:
            return engine.sample_chunk(key, theta, template, size)
        name = json.dumps([settings, size], sort_keys=True)
        with self._lock:
            if name not in self._samplers:
                self._samplers[name] = jax.jit(functools.partial(self._chunk, settings, size))
        return self._samplers[name](key, theta)

    def _chunk(self, settings: Mapping[str, Any], size: int, key: Array, theta: Array) -> Data:
        template = self.template(settings)

        def one(key: Array) -> Data:
            y, x = self._one(key, theta, Named("setting", settings))
            x = {n: jnp.broadcast_to(x[n], a.shape).astype(a.dtype) for n, a in template.x.items()}
            return Data(y, x, template.streams)

        return jax.vmap(one)(jax.random.split(key, size))

    def _one(self, key: Array, theta: Array, settings: Named) -> tuple[Array, dict[str, Array]]:
        assert self._generate is not None
        return call_generator(self._engine, self._generate, key, theta, settings)

    def _generated_shapes(self, settings: Named) -> Data:
        one = functools.partial(self._one, settings=settings)
        shapes = jax.eval_shape(one, jax.random.key(0), self._engine.space.start)
        return self._engine.intake.data(*jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes))

    def _fixed_design(self, settings: Named) -> Data:
        engine, given = self._engine, self._covariates
        columns = checked.columns(given(settings) if callable(given) else given)
        lengths = [len(column) for column in columns.values() if np.ndim(column)]
        if "units" not in settings and not lengths:
            raise InputError("give covariates, or the number of units as the setting 'units'")
        units = settings["units"] if "units" in settings else lengths[0]
        check_count("units", units)
        return engine.intake.data(np.zeros((units, *engine.intake.outcome_shape(columns))), columns)
