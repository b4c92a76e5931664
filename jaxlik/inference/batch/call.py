"""Many data sets in; arrays of estimates, statistics and status out."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import jax
import numpy as np

from jaxlik.errors import InputError, check_level
from jaxlik.inference.batch import pilot
from jaxlik.inference.batch.chunk import first_maxima, fit_chunk, shape_of_one
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.intervals import Limits, interval_methods, limits
from jaxlik.inference.batch.many_fits import Hypothesis, ManyFits, rows_of
from jaxlik.inference.batch.one_by_one import joint_rows, reml_rows
from jaxlik.inference.batch.sizing import chunk_size, chunks_in_a_launch
from jaxlik.inference.data import arrays as checked
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.results.batch import BatchFit, FittedRows, TestedRows, batch_fit
from jaxlik.inference.routes import VECTORISED, Job
from jaxlik.inference.testing.joint import JointInterest, is_joint
from jaxlik.inference.testing.methods import METHOD_NAMES
from jaxlik.likelihood.objective import Data
from jaxlik.notes import Note
from jaxlik.numerics.machine import current_device, launch_memory, usable_cores

# It shows a maximum that is missed in one data set of 50, with probability 0.98.
_PILOT = 200


def fit_batch(
    engine: Engine,
    data: Data,
    interest: JointInterest | None,
    null: Any,
    *,
    intervals: bool | str | Sequence[str],
    level: float,
    thorough: bool,
    reml: str | Sequence[str] | None,
) -> BatchFit:
    check_level(level)
    measured = interval_methods(intervals)
    if measured and (reml is not None or is_joint(interest)):
        raise InputError("intervals need a single interest, and no reml")
    if measured and interest is None:
        raise InputError("intervals need an interest")
    if reml is not None and interest is not None:
        raise InputError(
            "give reml or interest, not both: tests rest on the maximum likelihood fit"
        )
    engine, notes = _check_first(engine, data)
    data = data._replace(streams=engine.expectations.streams(data.y.shape[:2]))
    if reml is not None:
        return batch_fit(engine.space, reml_rows(engine, data, reml, thorough), None, {}, notes)
    if interest is not None and is_joint(interest):
        return batch_fit(
            engine.space, *joint_rows(engine, data, interest, null, thorough), {}, notes
        )

    hypothesis = None
    if interest is not None:
        hypothesis = _hypothesis(engine, cast(InterestLike, interest), null, len(data.y))
    launches = _Launches(engine, data, hypothesis, intervals=bool(measured))
    tried, missed = (
        (0, 0) if engine.expectations.searches_thoroughly(thorough) else launches.pilot()
    )
    if missed:
        notes.append(pilot.switched(f"in {missed} of {tried} data sets of a pilot", "all were"))
    rows, ends = launches.run(bool(thorough or missed), measured, level)
    fits = FittedRows(
        rows.theta, rows.se, rows.loglik, rows.converged, rows.unidentified, rows.covariance
    )
    tests = TestedRows(
        rows.estimate,
        {method: rows.statistics[method] for method in METHOD_NAMES},
        {method: rows.flags[method] for method in METHOD_NAMES},
        rows.failed,
    )
    ends = {method: ends[method] for method in measured}
    return batch_fit(engine.space, fits, tests if hypothesis else None, ends, notes)


def _check_first(engine: Engine, data: Data) -> tuple[Engine, list[Note]]:
    """A fault of the model shows in the first data set; a fault of a later one fails its fit.

    Returns the engine that suits the model's support.
    """
    engine.intake.check_size(data, batch_axes=1)
    first = jax.tree.map(lambda array: np.asarray(array[0]), data)
    for extreme in (np.min, np.max):
        indices = {n: extreme(a, axis=0) for n, a in data.x.items() if a.dtype.kind == "i"}
        engine.intake.check_indices(engine.model.pad(first._replace(x={**first.x, **indices})))
    start = np.asarray(engine.start(first))
    engine, notes = engine.for_support(start, first)
    engine.intake.check(
        start, engine.model.pad(first), "of the first data set at the starting values"
    )
    return engine, notes


def _hypothesis(engine: Engine, interest: InterestLike, null: Any, count: int) -> Hypothesis:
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
        self, engine: Engine, data: Data, hypothesis: Hypothesis | None, intervals: bool
    ) -> None:
        self._engine, self._data, self._hypothesis = engine, data, hypothesis
        self._count, one = len(data.y), shape_of_one(data)
        self._nulls = hypothesis.null if hypothesis else np.zeros(self._count)
        self._job = Job(one, self._count, intervals)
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
                ends = limits(fits, results, results.converged, methods, level)
                return results, {method: pairs.T for method, pairs in ends.items()}

        on_cpu = not launch_memory(current_device())
        threads = max(usable_cores() if on_cpu else 2 * len(devices), len(devices))
        with ThreadPoolExecutor(threads) as pool:
            parts = list(pool.map(analyse, range(math.ceil(self._count / self._size))))
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)

    def _fit(self, rows: np.ndarray, thorough: bool) -> ManyFits:
        data = rows_of(self._data, np.resize(rows, self._size) if self._is_vectorised else rows)
        return fit_chunk(self._engine, self._job, data, len(rows), self._hypothesis, thorough)
