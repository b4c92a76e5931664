"""Tests the fits of a launch at one null, and counts each chunk's outcomes."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Packed
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.intervals import limits
from jaxlik.inference.batch.many_fits import ManyFits, VectorisedFits, data_in, fetch_rows, rows_of
from jaxlik.inference.engine import Engine
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data
from jaxlik.numerics.normal import critical_value
from jaxlik.simulation.coverage.drawing import Drawer, DrawnChunks, Slot
from jaxlik.simulation.coverage.tallies import length_histogram, tally
from jaxlik.simulation.runner.chunks import ChunkCounts
from jaxlik.simulation.sampler import shared_kernel

# The statistics that only the host can compute, from (slot, data, results, null).
OnHost = Callable[[int, Data, ChunkResults, float], Mapping[str, np.ndarray]]


class FittedLaunch(NamedTuple):
    """A launch, up to its free fits."""

    drawer: Drawer
    slots: Sequence[Slot]
    drawn: DrawnChunks
    fits: ManyFits


class LaunchCounter:
    def __init__(self, engine: Engine, methods: Sequence[str], level: float) -> None:
        self._engine, self._methods, self._level = engine, methods, level
        self._z = critical_value(level)

    def on_device(self, launch: FittedLaunch, place: int) -> list[ChunkCounts]:
        """Only the counts come back, and the few data sets that need a refit."""
        drawer, slots, drawn, fits = launch
        assert isinstance(fits, VectorisedFits)
        table, compared = fits.launch(drawn.nulls[place]), drawn.compared[place]
        name = f"tally {drawer.size} {self._methods} {self._engine.model.settings}"
        each_slot = functools.partial(self._tally, drawer.size)
        kernel = shared_kernel(Kernel(each_slot, lambda *_: (name, None)), name)
        sums, unfinished = kernel(table, compared, drawn.wanted, np.float64(self._z))
        totals, left_over = on_host(sums).unpack()
        for row in np.flatnonzero(on_host(unfinished)).tolist() if left_over.any() else ():
            slot, (first, others) = row // drawer.size, fetch_rows((table, compared), row)
            again = fits.refit(row, first.unpack(), slots[slot].nulls[place])
            for count, mark in self._marks(again, others, np.True_, self._z).items():
                totals[count][slot] += mark
        columns = {count: column.tolist() for count, column in totals.items()}
        return [{n: each[slot] for n, each in columns.items()} for slot in range(len(slots))]

    def on_host(
        self, launch: FittedLaunch, place: int, more: OnHost, intervals: Sequence[str]
    ) -> list[ChunkCounts]:
        drawer, slots, drawn, fits = launch
        fetched: Any = (drawn.nulls[place], drawn.compared[place], drawn.wanted, drawn.loaded.units)
        nulls, compared, wanted, units = on_host(fetched)
        everything = fits.results(nulls[: fits.count])
        fitted = wanted[: fits.count] & ~everything.failed
        ends, counts = limits(fits, everything, fitted, intervals, self._level), []
        for number, slot in enumerate(slots):
            first = number * drawer.size
            rows, whole = slice(first, first + slot.count), slice(first, first + drawer.size)
            data = data_in(self._engine, rows_of(units, whole), len(drawer.template.y))
            results, others = rows_of((everything, compared), rows)
            others |= more(number, data, results, float(nulls[first]))
            marks = self._marks(results, others, np.True_, self._z)
            with np.errstate(invalid="ignore"):
                lengths = {method: pair[1, rows] - pair[0, rows] for method, pair in ends.items()}
            counts.append(
                {count: int(mark.sum()) for count, mark in marks.items()}
                | {f"{method}/length": length_histogram(each) for method, each in lengths.items()}
            )
        return counts

    def _tally(
        self, size: int, table: Packed, compared: dict[str, Array], wanted: Array, z: Array
    ) -> tuple[Packed, Array]:
        """Each slot's counts without the data sets that need a refit, and how many those are."""
        results = table.unpack()
        unfinished = wanted & results.worth_retrying
        marks, tree = jax.tree.flatten(
            (self._marks(results, compared, wanted & ~unfinished, z), unfinished)
        )
        sums = jnp.stack(marks).reshape(len(marks), -1, size).sum(axis=-1)
        return Packed.of(jax.tree.unflatten(tree, list(sums))), unfinished

    def _marks(
        self, results: ChunkResults, others: Mapping[str, Any], counted: Any, z: Any
    ) -> dict[str, Any]:
        statistics = {**results.statistics, **others}
        kept = {name: statistics[name] for name in self._methods}
        return tally(self._engine.space.bounds, results, kept, counted, z)
