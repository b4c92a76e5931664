"""Checks a user's data against a model, and keeps the covariates that it reads."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler import lapack
from jaxlik.compiler.interpreter import Interpreted
from jaxlik.compiler.kernel import Kernel
from jaxlik.errors import InputError
from jaxlik.inference.data import arrays as checked
from jaxlik.inference.data import ragged
from jaxlik.inference.data.missing import LeakCheck, fill, with_types
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.likelihood.unit_sums import FEW_UNITS, Padded
from jaxlik.models.family import Unit
from jaxlik.models.parameters import Named
from jaxlik.notes import Note
from jaxlik.numerics.shapes import Vector

StartFunction = Callable[[Any, Any], Mapping[str, Any]]

_VERY_FEW = 64
_NUDGE = 1e-9


class Intake:
    def __init__(self, objective: Objective, start: StartFunction | None) -> None:
        self.objective, self.space, self._start = objective, objective.space, start
        self._needs: dict[Any, dict[str, type]] = {}
        self._leak_check = LeakCheck(objective)

        def describe(theta: Array, data: Data) -> Any:
            return objective.each_unit(objective.family.describe, data, theta)

        self._describe_few, self._describe = Interpreted(describe), Kernel(describe)

    def data(
        self,
        y: Any,
        covariates: Any,
        batch_axes: int = 0,
        observed: Any = None,
        shared: Any = None,
    ) -> Data:
        """Checked arrays, with only the covariates that the model reads.

        `shared` holds the covariates that all data sets of a batch have in common.
        """
        given, common = checked.columns(covariates), checked.columns(shared)
        for name in given.keys() & common.keys():
            raise InputError(f"{name!r} is in both covariates and shared")
        checked.check_same_rows(
            {"y": y, "observed": observed} | {f"the covariate {n!r}": c for n, c in given.items()}
        )
        mask = self._mask(given | common, observed)
        infinite = self.objective.family.allows_infinite_outcomes
        y, observed, present = checked.outcomes(y, mask, batch_axes, infinite)
        if observed is not None:
            self.objective.family.check_observed(observed.reshape(-1, *y.shape[batch_axes + 1 :]))
        leading = y.shape[: batch_axes + 1]
        arrays, faults, integers = {}, {}, []
        for name, column in (given | common).items():
            try:
                column = _laid_out(name, column, present, len(y) if name in common else None)
                arrays[name] = checked.covariate(name, column, leading, observed)
                integers += [name] if checked.is_whole(column, arrays[name]) else []
            except InputError as fault:
                faults[name] = fault
        whole = tuple(integers)
        shapes = tuple((name, array.shape[len(leading) :]) for name, array in arrays.items())
        signature = (y.shape[len(leading) :], shapes, tuple(faults))
        needs = self._needs.get((signature, ()), self._needs.get((signature, whole)))
        if needs is None:
            needs = self._covariates_read(signature[0], dict(shapes), whole, faults)
            self._needs[signature, whole if int in needs.values() else ()] = needs
        streams = self.objective.family.expectations.streams(leading)
        data = Data(y, {name: arrays[name] for name in needs}, streams, observed)
        if observed is not None:
            data = self._leak_check.filled(data, needs, batch_axes)
        return with_types(data, needs)

    def generated(
        self, template: Data, y: Array, x: Mapping[str, Array], observed: Array | None = None
    ) -> Data:
        """One traced data set from a generator. With no mask of its own it keeps `template`'s."""
        observed = self._mask(x, observed)
        observed = template.observed if observed is None else jnp.asarray(observed, bool)
        x = {name: jnp.broadcast_to(x[name], like.shape) for name, like in template.x.items()}
        types = {name: like.dtype for name, like in template.x.items()}
        return with_types(fill(template._replace(y=y, x=x, observed=observed)), types)

    def design(self, columns: Mapping[str, Any], units: int, observed: Any = None) -> Data:
        """Checked covariates for data that are yet to be drawn, with zeros for y."""
        if (mask := self._mask(columns, observed)) is None:
            for name, column in columns.items():
                if ragged.pad(name, column):
                    raise InputError(
                        f"{name!r} holds vectors of different lengths; give `observed`"
                    )
            return self.data(np.zeros((units, *self.outcome_shape(columns))), columns)
        if ragged.pad("observed", mask):
            return self.data([np.zeros(len(each)) for each in mask], columns, 0, observed)
        return self.data(np.zeros((units, *np.shape(mask)[1:])), columns, 0, observed)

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

    def check(self, theta: Vector, padded: Padded, where: str) -> list[Note]:
        """Raise `InputError` if the model gives no distribution for the data at `theta`.

        Returns what the family has to say short of that.
        """
        data, theta = padded.unpadded, np.asarray(theta)

        def describe(theta: Vector) -> Any:
            described = self._described(theta, padded)
            return jax.tree.map(lambda values: np.asarray(values)[: len(data.y)], described)

        def rounding_error(name: str) -> np.ndarray:
            """What the parameters' last digits change: this shows terms that cancel."""
            nearby = (describe(theta * (1 - _NUDGE * one))[name] for one in np.eye(len(theta)))
            changes = np.nan_to_num([np.abs(each - exact[name]) for each in nearby])
            return changes.sum(axis=0) * np.finfo(float).eps / _NUDGE

        exact = describe(theta)
        described = self.objective.family.without_rounding(exact, rounding_error)
        y = np.asarray(data.y) if data.observed is None else np.where(data.observed, data.y, 0.0)
        self.objective.family.check(described, y, where)
        return self.objective.family.cautions(described)

    def check_indices(self, padded: Padded) -> None:
        """JAX clamps an index that is out of range, which would fit another model silently."""
        if any(column.dtype.kind == "i" for column in padded.data.x.values()):
            fault = self._index_check(self.space.start, padded.data)[0].get()
            if fault:
                raise InputError(f"an integer covariate is no valid index: {fault}")

    def check_size(self, data: Data, batch_axes: int = 0) -> None:
        shape = data.y.shape[batch_axes:]
        count = np.prod(shape)
        if data.observed is not None:
            count = np.reshape(data.observed, (-1, count)).sum(axis=1).max()
        if count < self.space.size:
            raise InputError(
                f"too few units: {shape[0]} units give {count} outcomes, "
                f"for {self.space.size} parameters"
            )

    def _described(self, theta: Vector, padded: Padded) -> Any:
        """For a few small units NumPy is quicker than a kernel's call, and compiles nothing."""
        is_large = self.objective.cost(padded.data).is_large
        is_simple = self.objective.family.expectations.scoring and not is_large
        if is_simple and len(padded.data.y) <= FEW_UNITS:
            rows = slice(_VERY_FEW if padded.units <= _VERY_FEW else None)
            few = jax.tree.map(lambda array: np.asarray(array)[rows], padded.data)
            if self._describe_few.needs_no_kernel(theta, few):
                return self._describe_few(theta, few)
        return self._describe(theta, padded.data)

    def _mask(self, columns: Mapping[str, Any], observed: Any) -> Any:
        """The call's own mask, or else the covariate that the model names as its mask."""
        name = self.objective.family.mask
        if observed is not None or name is None:
            return observed
        return Named("covariate", columns)[name]

    @functools.cached_property
    def _index_check(self) -> Any:
        from jax.experimental import checkify

        with_checks = checkify.checkify(self.objective.loglik, errors=checkify.index_checks)
        return jax.jit(lapack.one_matrix_at_a_time(with_checks))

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
            p = self.space.unpack(theta)
            unit = Unit(y, checked.Recorder(x, read), jnp.zeros((), int))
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


def _laid_out(name: str, column: Any, present: np.ndarray | None, repeats: int | None) -> Any:
    """A covariate padded as y was, and repeated if the data sets of a batch share it."""
    if present is not None:
        like = present if repeats is None else present[0]
        column = ragged.padded_like(f"the covariate {name!r}", column, like)
    if repeats is None or ragged.pad(name, column) or not np.ndim(column):
        return column
    return np.broadcast_to(np.asarray(column), (repeats, *np.shape(column)))
