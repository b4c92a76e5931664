"""Draws the data sets of several chunks on the device that will fit them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.batching import Batch
from jaxlik.compiler.fingerprint import Fingerprint, fingerprint
from jaxlik.compiler.kernel import Kernel
from jaxlik.errors import InputError
from jaxlik.inference.batch.kernels import Loaded
from jaxlik.inference.batch.sizing import ON_CPU, batch_here, chunk_size
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.objective import Data
from jaxlik.simulation.coverage.source import DataSource
from jaxlik.simulation.runner.chunks import as_key
from jaxlik.simulation.sampler import shared_kernel

Comparator = Callable[[Any, Mapping[str, Any], Any], Any]


class Slot(NamedTuple):
    """What a launch needs to know of one chunk."""

    key_words: np.ndarray
    theta: np.ndarray
    nulls: np.ndarray  # the values of the interest that will be tested
    count: Any
    thorough: Any
    repeated_from: Any  # the row from which a pilot's data sets come again, to search thoroughly


class DrawnChunks(NamedTuple):
    """The data sets of all slots in turn, each slot at a chunk's full size."""

    loaded: Loaded
    nulls: tuple[Array, ...]
    compared: tuple[dict[str, Array], ...]  # at each null, by the comparators that are jitted
    wanted: Array


def is_jitted(comparator: Comparator) -> bool:
    return isinstance(comparator, jax.stages.Wrapped)


def outcomes_for_comparators(data: Data, xp: Any) -> Any:
    return data.y if data.observed is None else xp.where(data.observed, data.y, np.nan)


def checked_statistics(name: str, statistics: Any, count: int) -> Any:
    if statistics.shape != (count,):
        raise InputError(
            f"the comparator {name!r} returned shape {statistics.shape} for {count} data sets"
        )
    return statistics


class Drawer:
    """For the cells that share their settings, and differ at most in the parameters."""

    def __init__(
        self,
        engine: Engine,
        source: DataSource,
        settings: Mapping[str, Any],
        comparators: Mapping[str, Comparator],
    ) -> None:
        self._engine, self._draw = engine, functools.partial(source.sampler.draw, settings)
        self._comparators = {name: each for name, each in comparators.items() if is_jitted(each)}
        # A trace does not show the names of its arguments and results.
        self._names = [*self._comparators], [*source.template(settings).x]
        self.template = source.template(settings)
        self.size = chunk_size(engine, self.template.y.shape)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """Of the generator, the starting values and the jitted comparators."""

        def one(template: Data, key: Array, theta: Array, nulls: Array, flag: Array) -> Any:
            return self._load(ON_CPU, self._draw(key, theta, template), nulls, flag, flag)

        given = (jax.random.key(0), self._engine.space.start, np.ones(1), np.True_)
        return fingerprint(one, self.template, *given)

    def __call__(self, slots: Sequence[Slot], width: int) -> DrawnChunks:
        """With empty slots up to `width`, so that a short launch compiles nothing new."""
        filled = [*slots, *[slots[0]._replace(count=0)] * (width - len(slots))]
        stacked = Slot(*map(np.array, zip(*filled, strict=True)))
        run, found = batch_here(), self.fingerprint
        name = f"draw {width} of {self.size} {run} {self._engine.model.settings} {self._names}"
        kernel = Kernel(functools.partial(self._all, run), lambda *_: (name, found))
        # A generator may read a variable that has changed, so only its trace can identify it.
        identity = (name, found.digest if found.complete else self, len(slots[0].nulls))
        return shared_kernel(kernel, *identity)(stacked, self.template)

    def _all(self, run: Batch, slots: Slot, template: Data) -> DrawnChunks:
        def rows(slot: Slot) -> tuple[Array, ...]:
            index = jnp.arange(self.size)
            again = index >= slot.repeated_from
            keys = jax.random.key_data(jax.random.split(as_key(slot.key_words), self.size))
            return (
                keys[jnp.where(again, index - slot.repeated_from, index)],
                *(jnp.tile(each, (self.size, 1)) for each in (slot.theta, slot.nulls)),
                index < slot.count,
                slot.thorough | again,
            )

        def one(template: Data, words: Array, theta: Array, *given: Array) -> tuple[Loaded, Any]:
            return self._load(run, self._draw(as_key(words), theta, template), *given)

        columns = [each.reshape(-1, *each.shape[2:]) for each in jax.vmap(rows)(slots)]
        nulls, wanted = columns[2:4]
        loaded, compared = run.map(one, wanted, template, *columns)
        return DrawnChunks(loaded, tuple(nulls.T), compared, wanted)

    def _load(
        self, run: Batch, data: Data, nulls: Array, wanted: Array, thorough: Array
    ) -> tuple[Loaded, tuple[dict[str, Array], ...]]:
        y, x = jax.tree.map(lambda a: a[None], (outcomes_for_comparators(data, jnp), dict(data.x)))
        compared = tuple(
            {
                name: checked_statistics(name, jnp.asarray(comparator(y, x, null), float), 1)[0]
                for name, comparator in self._comparators.items()
            }
            for null in nulls
        )
        return self._engine.vectorised(run).load_one(data, wanted, thorough), compared
