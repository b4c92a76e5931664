"""Many data sets in; arrays of estimates, statistics and status out."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlik.display import Result, Table
from jaxlik.errors import InputError, check_level
from jaxlik.inference import data as checked
from jaxlik.inference import pilot
from jaxlik.inference.batch_intervals import COST_OF_AN_INTERVAL, Limits, interval_methods, limits
from jaxlik.inference.chunk import (
    chunk_size,
    chunks_in_a_launch,
    fit_chunk,
    pilot_misses,
    shape_of_one,
    tuning_pays,
)
from jaxlik.inference.chunk_results import ChunkResults
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.flags import Flag
from jaxlik.inference.many_fits import Hypothesis, ManyFits, rows_of
from jaxlik.inference.methods import METHOD_NAMES
from jaxlik.likelihood.objective import Data
from jaxlik.notes import Note, Noted, issue
from jaxlik.numerics.machine import current_device, launch_memory, usable_cores
from jaxlik.numerics.shapes import Vector

if TYPE_CHECKING:
    import pandas as pd

# It shows a maximum that is missed in one data set of 50, with probability 0.98.
_PILOT = 200


@dataclass(frozen=True, repr=False)
class BatchFit(Result, Noted):
    """Arrays with one entry for each data set; from `model.fit_batch`.

    `params`, `se`, `on_boundary` and `unidentified` map each parameter's name to its array.
    `failed` is true where the free or the constrained fit failed; estimates are NaN where the free
    one did. With an interest, `estimate` is its estimate, `statistics` maps each method to standard
    normal statistics (NaN where undefined), and `flags[method][flag]` says where a flag was raised.
    With intervals, `lower` and `upper` map each method to its limits.
    """

    params: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    loglik: np.ndarray
    converged: np.ndarray
    failed: np.ndarray
    on_boundary: dict[str, np.ndarray]
    unidentified: dict[str, np.ndarray]
    estimate: np.ndarray | None
    statistics: dict[str, np.ndarray]
    flags: dict[str, dict[str, np.ndarray]]
    lower: dict[str, np.ndarray] = field(default_factory=dict)
    upper: dict[str, np.ndarray] = field(default_factory=dict)
    notes: Sequence[Note] = field(default_factory=list)

    def blocks(self) -> list[Table | str]:
        counts = [["failed", int(self.failed.sum())]]
        for state, marks in (
            ("on its bound", self.on_boundary),
            ("unidentified", self.unidentified),
        ):
            totals = {
                name: int(m.reshape(len(m), -1).any(axis=1).sum()) for name, m in marks.items()
            }
            counts += [[f"{name} {state}", total] for name, total in totals.items() if total]
        for method, values in self.statistics.items():
            counts.append([f"{method} undefined", int((np.isnan(values) & ~self.failed).sum())])
        for method, lower in self.lower.items():
            lacking = (np.isnan(lower) | np.isnan(self.upper[method])) & ~self.failed
            counts.append([f"{method} lacks a limit", int(lacking.sum())])
        title = f"Fits of {len(self.loglik):,} data sets"
        return [Table(["", "data sets"], counts, title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """Every array as a list."""
        arrays = {name: value for name, value in vars(self).items() if name != "notes"}
        arrays["params"] = dict(self.params)
        return jax.tree.map(np.ndarray.tolist, arrays) | self._remarks()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each data set: estimates, standard errors, statistics and status."""
        import pandas as pd

        columns: list[tuple[str, Any]] = []
        for prefix, arrays in (("", self.params), ("se_", self.se)):
            for name, values in arrays.items():
                for place in np.ndindex(values.shape[1:]):
                    label = f"[{','.join(map(str, place))}]" if place else ""
                    if list(place) == sorted(place):  # a matrix is symmetric
                        columns.append((prefix + name + label, values[:, *place]))
        marks = [mark.reshape(len(mark), -1) for mark in self.on_boundary.values()]
        columns += [
            *self.statistics.items(),
            *((f"lower_{method}", each) for method, each in self.lower.items()),
            *((f"upper_{method}", each) for method, each in self.upper.items()),
            ("loglik", self.loglik),
            ("on_boundary", np.hstack(marks).any(axis=1)),
            ("failed", self.failed),
        ]
        return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def fit_batch(
    engine: Engine,
    y: Any,
    covariates: Any,
    observed: Any,
    shared: Any,
    interest: InterestLike | None,
    null: Any,
    intervals: bool | str | Sequence[str],
    level: float,
    thorough: bool,
) -> BatchFit:
    check_level(level)
    if (measured := interval_methods(intervals)) and interest is None:
        raise InputError("intervals need an interest")
    data = engine.intake.data(y, covariates, 1, observed, shared)
    check_first(engine, data)
    count, notes = len(data.y), []
    hypothesis = None if interest is None else _hypothesis(engine, interest, null, count)
    job = _Job(engine, data, hypothesis, COST_OF_AN_INTERVAL if measured else 1)
    tried, missed = (0, 0) if thorough else job.pilot()
    if missed:
        notes.append(pilot.switched(f"in {missed} of {tried} data sets of a pilot", "all were"))
    rows, ends = job.run(bool(thorough or missed), measured, level)
    if failed := rows.failed.sum():
        text = f"{failed:,} of {count:,} data sets could not be fitted; see `failed`."
        notes.append(Note("failed", (), text))
    issue(notes)

    def by_name(table: Vector) -> dict[str, np.ndarray]:
        return {name: np.asarray(table[:, place]) for name, place in engine.space.places.items()}

    kept = np.where(rows.converged, 1.0, np.nan)
    tested = METHOD_NAMES if hypothesis else ()
    return BatchFit(
        params=engine.space.with_factors(by_name(rows.theta * kept[:, None])),
        se=by_name(rows.se * kept[:, None]),
        loglik=np.asarray(rows.loglik * kept),
        converged=rows.converged,
        failed=rows.failed,
        on_boundary=by_name(engine.space.on_bound(rows.theta) & rows.converged[:, None]),
        unidentified=by_name(rows.unidentified),
        estimate=rows.estimate * kept if hypothesis else None,
        statistics={method: rows.statistics[method] for method in tested},
        flags={
            method: {str(f.name).lower(): np.asarray(f.among(rows.flags[method])) for f in Flag}
            for method in tested
        },
        lower={method: ends[method][:, 0] for method in measured},
        upper={method: ends[method][:, 1] for method in measured},
        notes=notes,
    )


def check_first(engine: Engine, data: Data) -> None:
    """A fault of the model shows in the first data set; a fault of a later one fails its fit."""
    engine.intake.check_size(data, batch_axes=1)
    first = jax.tree.map(lambda array: np.asarray(array[0]), data)
    for extreme in (np.min, np.max):
        indices = {n: extreme(a, axis=0) for n, a in data.x.items() if a.dtype.kind == "i"}
        engine.intake.check_indices(first._replace(x={**first.x, **indices}))
    start = np.asarray(engine.kernels().start(first))
    engine.intake.check(start, first, "of the first data set at the starting values")


def _hypothesis(engine: Engine, interest: InterestLike, null: Any, count: int) -> Hypothesis:
    resolved, selected, _ = engine.interest(interest)
    values = checked.covariate("null", null, (count,))
    if values.ndim > 1:
        raise InputError(f"null must be one value, or one for each data set; got {values.shape}")
    for value in (values.min(), values.max()):
        engine.space.check_inside(np.where(selected, value, engine.space.start), "the null value")
    return Hypothesis(resolved, selected, values)


class _Job:
    """A batch cut into launches of one size, so that a batch of a new length compiles nothing."""

    def __init__(
        self, engine: Engine, data: Data, hypothesis: Hypothesis | None, work: int
    ) -> None:
        self._engine, self._data, self._hypothesis = engine, data, hypothesis
        self._count, one = len(data.y), shape_of_one(data)
        self._nulls = hypothesis.null if hypothesis else np.zeros(self._count)
        self._tuned = tuning_pays(engine, hypothesis, one, work * self._count, 0)
        size = chunk_size(engine, one.y.shape)
        widest = chunks_in_a_launch(engine, one, launch_memory(current_device()))
        self._size = size * min(widest, 2 ** ((self._count - 1) // size).bit_length())

    def pilot(self) -> tuple[int, int]:
        """How many data sets were searched both ways, and on how many the two disagree."""
        # Spread over the batch, which may be sorted.
        count = min(_PILOT, self._count, self._size)
        rows = np.arange(count) * self._count // count
        rows = np.resize(rows, self._size) if self._tuned else rows
        tested = self._hypothesis._replace(null=self._nulls[rows]) if self._hypothesis else None
        return count, pilot_misses(
            self._engine, rows_of(self._data, rows), count, tested, self._tuned
        )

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
        data = rows_of(self._data, np.resize(rows, self._size) if self._tuned else rows)
        return fit_chunk(self._engine, data, len(rows), self._hypothesis, thorough, self._tuned)
