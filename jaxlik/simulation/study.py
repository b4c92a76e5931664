"""A coverage study of any model over a grid of settings."""

import dataclasses
import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlik.errors import InputError, check_level, warn
from jaxlik.inference.chunk import Hypothesis, analyse_chunk, chunk_size
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.flags import Flag
from jaxlik.inference.methods import METHOD_NAMES
from jaxlik.inference.model import Model
from jaxlik.models.parameters import unknown_name
from jaxlik.numerics.normal import critical_value
from jaxlik.simulation.chunks import Chunk, GridCell, Plan, digest, plain
from jaxlik.simulation.coverage import Study, count_errors, reserved_among, summarise_cell
from jaxlik.simulation.folder import Folder
from jaxlik.simulation.generation import DataSource, Generate
from jaxlik.simulation.nested import calibrated_verdicts
from jaxlik.simulation.resampling import Resampler, check_replicates
from jaxlik.simulation.runner import checked_plan, run_plan
from jaxlik.simulation.tasks import GridTask, Provenance

Comparator = Callable[[np.ndarray, Mapping[str, np.ndarray], float], Any]


def simulate(
    model: Model,
    interest: InterestLike,
    truth: Mapping[str, Any],
    *,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    covariates: Any = None,
    generate: Generate | None = None,
    comparators: Mapping[str, Comparator] | None = None,
    reps: int = 10_000,
    level: float = 0.95,
    seed: int = 0,
    thorough: bool = False,
    calibrate: int | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure each method's coverage of `interest` on `reps` data sets for each cell of `grid`.

    `grid` maps settings to lists of values, or lists the cells. A setting named as a parameter
    overrides `truth`. Data come from the model's sampler at `covariates` (a mapping, or a function
    of the other settings), with as many units as they have rows or as the setting "units" says.
    Or they come from `generate(key, p, settings)`, which returns one `(y, covariates)` in JAX.

    `comparators` adds methods: `f(y, covariates, null)` takes NumPy arrays with the data sets first
    and returns their standard normal statistics. `thorough` is as in `fit_batch`. `calibrate` adds
    the method "calibrated", with that many replicates of each data set.

    `out` is a folder that keeps finished chunks, from which the same call resumes. `client` is a
    Dask client or a scheduler's address, and `workers` a number of local threads. The same `seed`
    gives the same counts wherever the study runs.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxlik model; got {type(model).__name__}")
    if generate is not None and covariates is not None:
        raise InputError("give covariates or generate, not both: generate returns the covariates")
    if not isinstance(truth, Mapping):
        raise InputError("truth must map the parameters' names to their values")
    check_level(level)
    engine, cells, comparators = model._engine, _cells(grid), dict(comparators or {})
    nested = [] if calibrate is None else ["calibrated"]
    if calibrate is not None:
        check_replicates("calibrate", calibrate, level)
    if taken := [name for name in comparators if name in (*METHOD_NAMES, *nested)]:
        raise InputError(f"a comparator cannot be named {taken[0]!r}: a built-in method is")
    source = DataSource(engine, covariates, generate)
    name = engine.interest(interest)[2]
    task = _Coverage(
        engine, interest, dict(truth), source, comparators, critical_value(level), thorough
    )

    sizes, design = [], hashlib.sha256()
    for cell in cells:
        theta, settings = task.split(cell)
        for setting in settings if generate is None and not callable(covariates) else ():
            if setting != "units":
                raise InputError(unknown_name("setting", setting, [*engine.space.places, "units"]))
        engine.space.check_inside(theta, "the true value")
        source.check(settings, theta)
        template = source.template(settings)
        sizes.append(chunk_size(engine, template.y.shape))
        for array in (theta, np.array(template.y.shape), *template.x.values()):
            design.update(np.ascontiguousarray(array).tobytes())

    settings = {
        "study": "coverage",
        "parameters": model.names,
        "truth": {name: np.asarray(value, float).tolist() for name, value in truth.items()},
        "interest": name,
        "level": level,
        "methods": [*comparators, *METHOD_NAMES, *nested],
        "thorough": bool(thorough),
        "design": design.hexdigest(),
    }
    if calibrate is not None:
        settings["calibrate"] = calibrate
        resampler = Resampler(engine, interest, generate, thorough)
        verdicts = functools.partial(calibrated_verdicts, resampler, draws=calibrate, level=level)
        task = dataclasses.replace(task, calibrated=verdicts)
    plan = checked_plan(cells, reps, seed, min(sizes), settings)
    own = {digest(c): size for c, size in zip(cells, sizes, strict=True) if size != plan.chunk_size}
    plan = _as_begun(dataclasses.replace(plan, chunk_sizes=own), Folder.plan_in(out))
    methods = plan.settings["methods"]
    task = dataclasses.replace(task, methods=methods, traced=out is not None or client is not None)
    counted = run_plan(task, plan, out, client, workers, progress)
    results = [
        cell | summarise_cell(counts, reps, methods)
        for cell, counts in zip(cells, counted.counts, strict=True)
    ]
    if failed := sum(cell["failed"] for cell in results):
        warn(f"{failed:,} of {reps * len(cells):,} fits failed; the shares leave those out.")
    return Study(results, name, level, seed, counted.seconds)


def _as_begun(plan: Plan, stored: Plan | None) -> Plan:
    """A folder from an earlier release keeps its own chunks and methods."""
    if stored is None or stored.settings.get("study") != "coverage":
        return plan
    held, asked = stored.settings["methods"], plan.settings["methods"]
    methods = [name for name in asked if name in held or name not in METHOD_NAMES]
    settings = {**plan.settings, "methods": methods}
    return dataclasses.replace(plan, settings=settings, chunk_sizes=stored.chunk_sizes)


@dataclass(frozen=True)
class _Coverage(GridTask):
    """The task of one chunk. It is pickled for a cluster, so it holds nothing compiled."""

    engine: Engine
    interest: InterestLike
    truth: dict[str, Any]
    source: DataSource
    comparators: dict[str, Comparator]
    z: float
    thorough: bool
    methods: Sequence[str] = ()
    traced: bool = False
    calibrated: Callable[..., np.ndarray] | None = None

    def provenance(self, cell: GridCell) -> Provenance | None:
        if not self.traced:
            return None
        found = self.source.fingerprint(self.split(cell)[1], self.interest)
        return Provenance(
            found.digest, found.complete and not (self.comparators or self.calibrated)
        )

    def run(self, chunks: Sequence[Chunk]) -> Sequence[Mapping[str, Any]]:
        return [self(chunk.cell, chunk.key(), chunk.count) for chunk in chunks]

    def split(self, cell: Mapping[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        """A cell's true parameters, and its other settings."""
        space = self.engine.space
        settings = {name: value for name, value in cell.items() if name not in space.places}
        overrides = {name: value for name, value in cell.items() if name in space.places}
        return np.asarray(space.pack(self.truth | overrides, xp=np)), settings

    def __call__(self, cell: Mapping[str, Any], key: Array, count: int) -> dict[str, int]:
        engine, (theta, settings) = self.engine, self.split(cell)
        interest, selected, _ = engine.interest(self.interest)
        null = float(engine.kernels(interest).linearise(theta, selected)[0])
        size = chunk_size(engine, self.source.template(settings).y.shape)
        data = self.source.draw(key, theta, settings, size)
        rows = analyse_chunk(
            engine, data, count, Hypothesis(interest, selected, null), self.thorough
        )

        statistics = {n: s for n, s in rows.statistics.items() if n in self.methods}
        for name, comparator in self.comparators.items():
            y, x = jax.tree.map(lambda array: np.asarray(array)[:count], (data.y, dict(data.x)))
            statistics[name] = np.asarray(comparator(y, x, null), float)
            if statistics[name].shape != (count,):
                raise InputError(
                    f"the comparator {name!r} returned shape {statistics[name].shape} "
                    f"for {count} data sets"
                )
        if self.calibrated:
            statistics["calibrated"] = self.calibrated(key, data, rows, null, settings=settings)
        fitted = ~rows.failed
        return count_errors(statistics, rows.failed, self.z) | {
            "failed": int(rows.failed.sum()),
            "on_boundary": int(np.sum(fitted & engine.space.on_bound(rows.theta).any(axis=1))),
            "unidentified": int(np.sum(fitted & Flag.UNIDENTIFIED.among(rows.flags["r"]))),
        }


def _cells(grid: Any) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        axes = [
            values if np.iterable(values) and not isinstance(values, str) else [values]
            for values in grid.values()
        ]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    cells = [{}] if grid is None else list(grid)
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise InputError("grid must map settings to lists of values, or list one or more cells")
    for name in reserved_among([name for cell in cells for name in cell]):
        raise InputError(f"a setting cannot be named {name!r}: the results use that name")
    return plain(cells, "grid")
