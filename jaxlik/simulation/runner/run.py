"""Runs any counting task over a grid of cells, chunk by chunk."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from jaxlik.errors import InputError, check_count, warn
from jaxlik.simulation.runner.chunks import Chunk, ChunkCounts, GridCell, Plan, Task, plain
from jaxlik.simulation.runner.cluster import DaskExecutor
from jaxlik.simulation.runner.counts import RunningTotals, StudyCounts
from jaxlik.simulation.runner.executors import Executor, LocalExecutor, run_bounded
from jaxlik.simulation.runner.folder import Folder
from jaxlik.simulation.runner.progress import show_progress
from jaxlik.simulation.runner.resuming import describe_releases, resume
from jaxlik.simulation.runner.tasks import FunctionTask, GridTask, fingerprint_of, launches


def run_chunks(
    task: Task,
    cells: Iterable[GridCell],
    *,
    reps: int,
    seed: int,
    chunk_size: int,
    settings: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    on_host: bool = False,
) -> StudyCounts:
    """Run `reps` replicates of each cell in chunks, and add up what `task` counts.

    Args:
        task: `task(cell, key, count)` simulates `count` replicates from a JAX random key, and
            returns a flat mapping of integers. Several threads call it at once. Create its jitted
            functions outside it, so that they compile once.
        cells: Mappings of JSON values.
        reps: The replicates in each cell.
        seed: A chunk's key depends on this, its cell's settings and its index alone, so the
            counts do not depend on where the study runs.
        chunk_size: The largest `count`.
        settings: Whatever else decides the counts. A folder with other settings is refused.
        out: A folder that keeps finished chunks. The same call resumes from it, and one with
            more `reps` extends it.
        client: A Dask client, or a scheduler's address.
        workers: The number of local threads; by default one a core, or two an accelerator.
        progress: Whether to show progress on standard error; by default only on a terminal.
        on_host: Whether the task is NumPy work, which uses every core even beside a GPU.

    Example:
        >>> def task(cell, key, count):
        ...     return {"seen": count}
        >>> run_chunks(task, [{"n": 5}], reps=250, seed=1, chunk_size=100).counts
        [{'seen': 250}]
    """
    plan = checked_plan(cells, reps, seed, chunk_size, settings)
    if not callable(task):
        raise InputError(f"task must be a function of (cell, key, count); got {task!r}")
    return run_plan(FunctionTask(task, on_host), plan, out, client, workers, progress)


def read_counts(folder: str | os.PathLike[str]) -> StudyCounts:
    """The counts in a study's folder, finished or not. Nothing is run and nothing is written.

    Args:
        folder: What a study was given as `out`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as out:
        ...     task = lambda cell, key, count: {"seen": count}
        ...     _ = run_chunks(task, [{}], reps=250, seed=1, chunk_size=100, out=out)
        ...     read_counts(out).finished
        [250]
    """
    opened = Folder(folder)
    totals = RunningTotals(opened.plan)
    for stored in opened.stored():
        totals.add(stored.chunk, stored.counts)
    if len(opened.releases) > 1:
        warn(f"{opened.path} mixes chunks from {describe_releases(opened.releases)}")
    return totals.result(resumed=totals.total, compile_seconds=0.0, run_seconds=0.0)


def run_plan(
    task: GridTask,
    plan: Plan,
    out: str | os.PathLike[str] | None,
    client: Any,
    workers: int | None,
    progress: bool | None,
) -> StudyCounts:
    if out == "" or not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be the path of a folder; got {out!r}")
    executor = _executor(task, client, workers)
    try:
        folder = None if out is None else Folder.for_plan(out, plan)
        return _run(task, plan, folder, executor, progress)
    finally:
        executor.close()


def _run(
    task: GridTask, plan: Plan, folder: Folder | None, executor: Executor, progress: bool | None
) -> StudyCounts:
    started, totals = time.perf_counter(), RunningTotals(plan)
    compiling: dict[str, float] = defaultdict(float)
    memory = executor.memory() if task.shares_launches else 0

    def run(chunks_of: Callable[[str], Iterable[Chunk]]) -> Iterator[tuple[Chunk, ChunkCounts]]:
        planned = launches(task, chunks_of, plan.distinct_cells, memory, executor.slots())
        for finished in run_bounded(executor, planned):
            compiling[finished.worker_id] += finished.compile_seconds
            yield from zip(finished.launch.chunks, finished.counts, strict=True)

    def run_again(chunks: list[Chunk]) -> Iterator[tuple[Chunk, ChunkCounts]]:
        return run(lambda cell_id: [chunk for chunk in chunks if chunk.cell_id == cell_id])

    def missing(cell_id: str) -> Iterator[Chunk]:
        return (
            chunk for chunk in plan.chunks(cell_id) if chunk.index not in stored.get(cell_id, ())
        )

    stored = resume(folder, plan, task, totals, run_again) if folder else {}
    resumed = totals.total
    if folder:
        folder.extend(plan.reps)
    with show_progress(resumed, plan.total, progress) as advance:
        for chunk, counts in run(missing):
            totals.add(chunk, counts)
            if folder:
                folder.save(chunk, counts, fingerprint_of(task, chunk.cell))
            advance(chunk.count)

    elapsed = time.perf_counter() - started
    # The processes of a cluster compile side by side.
    compile_seconds = min(elapsed, sum(compiling.values()) / max(1, len(compiling)))
    return totals.result(resumed, compile_seconds, elapsed - compile_seconds)


def checked_plan(
    cells: Iterable[GridCell],
    reps: int,
    seed: int,
    chunk_size: int,
    settings: Mapping[str, Any] | None,
) -> Plan:
    check_count("reps", reps)
    check_count("seed", seed, minimum=0)
    check_count("chunk_size", chunk_size)
    listed = list(cells) if isinstance(cells, Iterable) else []
    if not listed or not all(isinstance(cell, Mapping) for cell in listed):
        raise InputError("cells must be a list of one or more mappings of settings")
    if not isinstance(settings, Mapping | None):
        raise InputError(f"settings must be a mapping; got {settings!r}")
    return Plan(
        cells=plain(listed, "cells"),
        reps=int(reps),
        seed=int(seed),
        chunk_size=int(chunk_size),
        settings=plain(settings or {}, "settings"),
    )


def _executor(task: GridTask, client: Any, workers: int | None) -> Executor:
    if workers is not None:
        check_count("workers", workers)
        if client is not None:
            raise InputError("workers sets the local threads; a Dask cluster has its own workers")
    return LocalExecutor(task, workers) if client is None else DaskExecutor(task, client)
