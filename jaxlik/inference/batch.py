"""Many data sets in; arrays of estimates, statistics and status out."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlik.display import Result, Table
from jaxlik.errors import InputError, warn
from jaxlik.inference import data as checked
from jaxlik.inference.chunk import ChunkResults, Hypothesis, analyse_chunk, chunk_size
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.flags import Flag
from jaxlik.inference.methods import METHOD_NAMES
from jaxlik.likelihood.objective import Data
from jaxlik.numerics.machine import usable_cores
from jaxlik.numerics.shapes import Vector

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class BatchFit(Result):
    """Arrays with one entry for each data set; from `model.fit_batch`.

    `params`, `se`, `on_boundary` and `unidentified` map each parameter's name to its array.
    `failed` is true where the free or the constrained fit failed; estimates are NaN where the free
    one did. With an interest, `estimate` is its estimate, `statistics` maps each method to standard
    normal statistics (NaN where undefined), and `flags[method][flag]` says where a flag was raised.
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
        return [Table(["", "data sets"], counts, f"Fits of {len(self.loglik):,} data sets")]

    def to_dict(self) -> dict[str, Any]:
        """Every array as a list."""
        return jax.tree.map(np.ndarray.tolist, dict(vars(self)))

    def to_frame(self) -> "pd.DataFrame":
        """One row for each data set: estimates, standard errors, statistics and status."""
        import pandas as pd

        columns: list[tuple[str, Any]] = []
        for prefix, arrays in (("", self.params), ("se_", self.se)):
            for name, values in arrays.items():
                if values.ndim == 1:
                    columns.append((prefix + name, values))
                else:
                    columns += [(f"{prefix}{name}[{i}]", each) for i, each in enumerate(values.T)]
        marks = [mark.reshape(len(mark), -1) for mark in self.on_boundary.values()]
        columns += [
            *self.statistics.items(),
            ("loglik", self.loglik),
            ("on_boundary", np.hstack(marks).any(axis=1)),
            ("failed", self.failed),
        ]
        return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def fit_batch(
    engine: Engine,
    y: Any,
    covariates: Any,
    shared: Any,
    interest: InterestLike | None,
    null: Any,
    thorough: bool,
    observed: Any = None,
) -> BatchFit:
    data = engine.intake.data(y, covariates, 1, observed, shared)
    y = data.y
    check_first(engine, data)
    hypothesis = None if interest is None else _hypothesis(engine, interest, null, len(y))
    rows = _analyse_all(engine, data, hypothesis, thorough)
    if rows.failed.any():
        warn(f"{rows.failed.sum():,} of {len(y):,} data sets could not be fitted; see `failed`.")

    def by_name(table: Vector) -> dict[str, np.ndarray]:
        return {name: np.asarray(table[:, place]) for name, place in engine.space.places.items()}

    kept = np.where(rows.converged, 1.0, np.nan)
    tested = METHOD_NAMES if hypothesis else ()
    return BatchFit(
        params=by_name(rows.theta * kept[:, None]),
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


def _analyse_all(
    engine: Engine, data: Data, hypothesis: Hypothesis | None, thorough: bool
) -> ChunkResults:
    """Chunks of one size, so that a batch of a new length compiles nothing."""
    count, size = len(data.y), chunk_size(engine, data.y.shape[1:])
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.local_devices() if chosen is None and jax.local_device_count() > 1 else [chosen]

    def analyse(number: int) -> ChunkResults:
        first = number * size
        rows = np.minimum(np.arange(first, first + size), count - 1)
        tested = hypothesis._replace(null=hypothesis.null[rows]) if hypothesis else None
        with jax.default_device(devices[number % len(devices)]):
            chunk = jax.device_put(jax.tree.map(lambda array: array[rows], data))
            return analyse_chunk(engine, chunk, min(size, count - first), tested, thorough)

    with ThreadPoolExecutor(max(usable_cores(), len(devices))) as threads:
        parts = list(threads.map(analyse, range(math.ceil(count / size))))
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
