"""The design of a study's data sets, for each choice of its settings."""

import functools
import json
import threading
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik.compiler.kernel import Kernel
from jaxlik.errors import InputError, check_count
from jaxlik.inference.data import arrays as checked
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data
from jaxlik.models.parameters import Named
from jaxlik.simulation.sampler import Generate, Sampler


class DataSource:
    """Data sets for each choice of the settings that are not parameters."""

    def __init__(
        self, engine: Engine, covariates: Any, observed: Any, generate: Generate | None, theta: Any
    ) -> None:
        """`theta` is any true value, at which a generator can show its shapes."""
        self._engine, self._covariates, self._observed = engine, covariates, observed
        self.generate, self._theta = generate, theta
        self.sampler = Sampler(engine, generate)
        self._templates: dict[str, Data] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        given = (self._covariates, self._observed, self.generate, self._theta)
        return DataSource, (self._engine, *given)

    @property
    def reads_settings(self) -> bool:
        return any(map(callable, (self.generate, self._covariates, self._observed)))

    def template(self, settings: Mapping[str, Any]) -> Data:
        """One data set of the right shapes; with no generator, its covariates are the real ones."""
        name = json.dumps(settings, sort_keys=True)
        with self._lock:
            if name not in self._templates:
                make = self._fixed_design if self.generate is None else self._generated_shapes
                self._templates[name] = make(Named("setting", settings))
            return self._templates[name]

    def example(self, settings: Mapping[str, Any]) -> Data:
        """One data set, drawn at the true value."""
        template, key = self.template(settings), jax.random.key(0)
        draw = Kernel(functools.partial(self.sampler.draw, settings), optimise=False)
        return on_host(draw(key, self._theta, template))

    def check(self, settings: Mapping[str, Any], theta: np.ndarray) -> None:
        engine, template = self._engine, self.template(settings)
        if self.generate is not None:
            engine.intake.check_size(template._replace(observed=None))
            return
        engine.intake.check_size(template)
        engine.intake.check_indices(engine.model.pad(template))
        try:
            engine.intake.check(theta, engine.model.pad(template), "at the true parameters")
        except InputError:  # the template's zeros may be outside the support
            y = engine.compiled["sample"](jax.random.key(0), theta, template)
            engine.intake.check(
                theta, engine.model.pad(template._replace(y=y)), "at the true parameters"
            )

    def _generated_shapes(self, settings: Named) -> Data:
        engine, arguments = self._engine, (jax.random.key(0), self._theta)
        one = functools.partial(self.sampler.call_generator, settings)
        y, x, observed = _zeros_like(jax.eval_shape(one, *arguments))
        if observed is None and engine.objective.family.mask is None:
            return engine.intake.data(y, x)
        y, x, observed = on_host(Kernel(one)(*arguments))  # a mask of zeros would be refused
        real = engine.intake.data(y, x, 0, observed)
        return _zeros_like(real)._replace(streams=real.streams, observed=np.ones(y.shape, bool))

    def _fixed_design(self, settings: Named) -> Data:
        given = (self._covariates, self._observed)
        covariates, observed = (each(settings) if callable(each) else each for each in given)
        columns = checked.columns(covariates)
        lengths = [len(each) for each in (*columns.values(), observed) if _has_rows(each)]
        if "units" not in settings and not lengths:
            raise InputError("give covariates, or the number of units as the setting 'units'")
        units = settings["units"] if "units" in settings else lengths[0]
        check_count("units", units)
        return self._engine.intake.design(columns, units, observed)


def _zeros_like(tree: Any) -> Any:
    return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), tree)


def _has_rows(column: Any) -> bool:
    return isinstance(column, list | tuple) or np.ndim(column) > 0
