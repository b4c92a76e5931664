"""Checks a user's data against a model, and keeps the covariates that it reads."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.errors import InputError
from jaxlik.inference import data as checked
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.models.family import Unit
from jaxlik.models.parameters import Named
from jaxlik.numerics.shapes import Vector

StartFunction = Callable[[Any, Any], Mapping[str, Any]]


class Intake:
    def __init__(self, objective: Objective, start: StartFunction | None) -> None:
        self.objective, self.space, self._start = objective, objective.space, start
        self._needs: dict[Any, dict[str, type]] = {}
        self._describe = jax.jit(
            lambda theta, data: objective.each_unit(objective.family.describe, data, theta)
        )

    def data(self, y: Any, covariates: Any, batch_axes: int = 0) -> Data:
        """Checked arrays, with only the covariates that the model reads."""
        given = checked.columns(covariates)
        checked.check_same_rows({"y": y} | {f"the covariate {n!r}": c for n, c in given.items()})
        y = checked.outcomes(y, batch_axes)
        leading = y.shape[: batch_axes + 1]
        arrays, faults = {}, {}
        for name, column in given.items():
            try:
                arrays[name] = checked.covariate(name, column, leading)
            except InputError as fault:
                faults[name] = fault
        whole = tuple(name for name in arrays if np.asarray(given[name]).dtype.kind in "iu")
        shapes = tuple((name, array.shape[len(leading) :]) for name, array in arrays.items())
        signature = (y.shape[len(leading) :], shapes, tuple(faults))
        needs = self._needs.get((signature, ()), self._needs.get((signature, whole)))
        if needs is None:
            needs = self._covariates_read(signature[0], dict(shapes), whole, faults)
            self._needs[signature, whole if int in needs.values() else ()] = needs
        x: dict[str, Any] = {
            name: arrays[name].astype(kind, copy=False) for name, kind in needs.items()
        }
        return Data(y, x, self.objective.family.expectations.streams(leading))

    def outcome_shape(self, columns: Mapping[str, Any]) -> tuple[int, ...]:
        """The shape of one unit's outcome, where there are covariates but no data yet."""
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        x: dict[str, Any] = {
            n: np.zeros(a.shape[1:], a.dtype) for n, a in arrays.items() if a.dtype.kind in "biuf"
        }
        return jax.eval_shape(
            lambda theta, x: self.objective.family.outcome(
                self.space.unpack(theta), Named("covariate", x)
            ),
            self.space.start,
            x,
        ).shape

    def check(self, theta: Vector, data: Data, where: str) -> None:
        """Raise `InputError` if the model gives no distribution for `data` at `theta`."""
        described = jax.tree.map(np.asarray, self._describe(theta, data))
        self.objective.family.check(described, np.asarray(data.y), where)

    def check_indices(self, data: Data) -> None:
        """JAX clamps an index that is out of range, which would fit another model silently."""
        if any(column.dtype.kind == "i" for column in data.x.values()):
            fault = self._index_check(self.space.start, data)[0].get()
            if fault:
                raise InputError(f"an integer covariate is no valid index: {fault}")

    def check_size(self, data: Data, batch_axes: int = 0) -> None:
        shape = data.y.shape[batch_axes:]
        if np.prod(shape) < self.space.size:
            raise InputError(
                f"too few units: {shape[0]} units give {np.prod(shape)} outcomes, "
                f"for {self.space.size} parameters"
            )

    @functools.cached_property
    def _index_check(self) -> Any:
        from jax.experimental import checkify

        return jax.jit(checkify.checkify(self.objective.loglik, errors=checkify.index_checks))

    def _covariates_read(
        self,
        outcome: tuple[int, ...],
        shapes: Mapping[str, tuple[int, ...]],
        whole: tuple[str, ...],
        faults: Mapping[str, InputError],
    ) -> dict[str, type]:
        """Trace the model on one unit. Integers become floats, unless it indexes with them."""
        family, read = self.objective.family, set[str]()

        def trace(theta: Array, y: Array, x: dict[str, Array]) -> None:
            p, unit = (
                self.space.unpack(theta),
                Unit(y, checked.Recorder(x, read), jnp.zeros((), int)),
            )
            family.touch(p, unit)
            if self._start is not None:
                self._start(y[None], checked.Recorder({n: a[None] for n, a in x.items()}, read))

        def attempt(integers: tuple[str, ...]) -> dict[str, type]:
            kinds: dict[str, type] = {
                n: int if n in integers else float for n in [*shapes, *faults]
            }
            x = {n: jax.ShapeDtypeStruct(shapes.get(n, ()), kind) for n, kind in kinds.items()}
            try:
                jax.eval_shape(lambda *a: trace(*a), self.space.start, np.zeros(outcome), x)
            finally:
                for name in sorted(read & set(faults)):
                    raise faults[name] from None
            return {name: kinds[name] for name in sorted(read)}

        try:
            return attempt(())
        except (TypeError, IndexError):
            if not whole:
                raise
            return attempt(whole)
