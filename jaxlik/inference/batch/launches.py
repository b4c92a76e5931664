"""Runs a batch's data sets in launches of one size, after a pilot."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.batch import pilot
from jaxlik.inference.batch.chunk import first_maxima, fit_chunk, shape_of_one
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.intervals import Limits, limits
from jaxlik.inference.batch.many_fits import Hypothesis, ManyFits, rows_of
from jaxlik.inference.batch.sizing import chunk_size, chunks_in_a_launch
from jaxlik.inference.data import arrays as checked
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.routes import VECTORISED, Job
from jaxlik.likelihood.objective import Data
from jaxlik.notes import Note
from jaxlik.numerics.machine import current_device, launch_memory, usable_cores

# It shows a maximum that is missed in one data set of 50, with probability 0.98.
_PILOT = 200


def run_launches(
    engine: Engine,
    data: Data,
    hypothesis: Hypothesis | None,
    intervals: Sequence[str],
    level: float,
    thorough: bool,
    total: int,
) -> tuple[ChunkResults, Limits, list[Note]]:
    """For data sets that are all or part of a job of `total`. The limits have a row for each."""
    launches, notes = _Launches(engine, data, hypothesis, bool(intervals), total), []
    needs_no_pilot = engine.expectations.searches_thoroughly(thorough)
    tried, missed = (0, 0) if needs_no_pilot else launches.pilot()
    if missed:
        notes.append(pilot.switched(f"in {missed} of {tried} data sets of a pilot", "all were"))
    results, ends = launches.run(bool(thorough or missed), intervals, level)
    return results, {method: ends[method] for method in intervals}, notes


def checked_hypothesis(engine: Engine, interest: InterestLike, null: Any, count: int) -> Hypothesis:
    resolved, selected, _ = engine.interest(interest)
    values = checked.covariate("null", null, (count,))
    if values.ndim > 1:
        raise InputError(f"null must be one value, or one for each data set; got {values.shape}")
    for value in (values.min(), values.max()):
        engine.space.check_inside(np.where(selected, value, engine.space.start), "the null value")
    return Hypothesis(resolved, selected, values)


class _Launches:
    """A batch cut into launches of one size, so that a batch of a new length compiles nothing."""

    def __init__(
        self, engine: Engine, data: Data, hypothesis: Hypothesis | None, intervals: bool, total: int
    ) -> None:
        self._engine, self._data, self._hypothesis = engine, data, hypothesis
        self._count, one = len(data.y), shape_of_one(data)
        self._nulls = hypothesis.null if hypothesis else np.zeros(self._count)
        self._job = Job(one, total, intervals)
        self._is_vectorised = engine.route(self._job).name == VECTORISED
        size = chunk_size(engine, one.y.shape)
        widest = chunks_in_a_launch(engine, one, launch_memory(current_device()))
        self._size = size * min(widest, 2 ** ((self._count - 1) // size).bit_length())

    def pilot(self) -> tuple[int, int]:
        """How many data sets were searched both ways, and on how many the two disagree."""
        # Spread over the batch, which may be sorted.
        count = min(_PILOT, self._count, self._size)
        rows = np.arange(count) * self._count // count
        rows = np.resize(rows, self._size) if self._is_vectorised else rows
        tested = self._hypothesis._replace(null=self._nulls[rows]) if self._hypothesis else None
        data = rows_of(self._data, rows)
        search = functools.partial(first_maxima, self._engine, self._job, data, count, tested)
        return count, int(pilot.misses(search(False), search(True)).sum())

    def run(
        self, thorough: bool, methods: Sequence[str], level: float
    ) -> tuple[ChunkResults, Limits]:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        several = chosen is None and jax.local_device_count() > 1
        devices = jax.local_devices() if several else [chosen]

        def analyse(number: int) -> tuple[ChunkResults, Limits]:
            rows = np.arange(number * self._size, min((number + 1) * self._size, self._count))
            with jax.enable_x64(True), jax.default_device(devices[number % len(devices)]):
                fits = self._fit(rows, thorough)
                results = fits.results(self._nulls[rows])
                ends = limits(fits, results, results.converged | results.levelled, methods, level)
                return results, {method: pairs.T for method, pairs in ends.items()}

        on_cpu = not launch_memory(current_device())
        threads = max(usable_cores() if on_cpu else 2 * len(devices), len(devices))
        with ThreadPoolExecutor(threads) as pool:
            parts = list(pool.map(analyse, range(math.ceil(self._count / self._size))))
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)

    def _fit(self, rows: np.ndarray, thorough: bool) -> ManyFits:
        data = rows_of(self._data, np.resize(rows, self._size) if self._is_vectorised else rows)
        return fit_chunk(self._engine, self._job, data, len(rows), self._hypothesis, thorough)
