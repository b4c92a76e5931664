"""Runs any counting task over a grid of cells, chunk by chunk."""

import os
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from jaxlik.errors import InputError, check_count, warn
from jaxlik.simulation.chunks import Chunk, GridCell, Plan, Task, describe_software, plain, software
from jaxlik.simulation.cluster import DaskExecutor
from jaxlik.simulation.counts import RunningTotals, StudyCounts
from jaxlik.simulation.executors import Executor, LocalExecutor, run_bounded
from jaxlik.simulation.folder import Folder
from jaxlik.simulation.progress import show_progress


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
) -> StudyCounts:
    """Run `reps` replicates of each cell in chunks, and add up what `task` counts.

    `task(cell, key, count)` simulates `count` replicates, at most `chunk_size`, from a JAX
    random key and returns a flat mapping of integers. Several threads call it at once. Create
    its jitted functions outside it, so that they compile once.

    `cells` are mappings of JSON values. A chunk's key depends on `seed`, its cell's settings
    and its index alone, so the counts do not depend on where the study runs.

    `out` is a folder that keeps finished chunks, from which the same call resumes. `settings`
    records there whatever else decides the counts; a folder with other settings is refused.

    `workers` is the number of local threads, by default one for each core or device. `client`
    is a Dask client or a scheduler's address. `progress` shows progress on standard error, by
    default only on a terminal.
    """
    plan = _checked_plan(cells, reps, seed, chunk_size, settings)
    if out == "" or not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be the path of a folder; got {out!r}")
    executor = _executor(task, client, workers)
    try:
        folder = None if out is None else Folder.for_plan(out, plan)
        return _run(plan, folder, executor, progress)
    finally:
        executor.close()


def read_counts(folder: str | os.PathLike[str]) -> StudyCounts:
    """The counts in a study's folder, finished or not. Nothing is run and nothing is written."""
    stored = Folder(folder)
    tally = RunningTotals(stored.plan)
    for chunk, counts in stored.stored(stored.plan):
        tally.add(chunk, counts)
    if len(stored.releases) > 1:
        warn(f"{stored.path} mixes chunks from {_describe(stored.releases)}")
    return tally.result(resumed=tally.total, compile_seconds=0.0, run_seconds=0.0)


def _run(
    plan: Plan, folder: Folder | None, executor: Executor, progress: bool | None
) -> StudyCounts:
    started = time.perf_counter()
    tally = RunningTotals(plan)
    total = plan.reps * len(plan.distinct_cells)
    stored, witness = _resume(plan, folder, tally, total) if folder else ({}, None)
    resumed = tally.total
    missing = (chunk for chunk in plan.chunks() if chunk.index not in stored.get(chunk.cell_id, ()))
    compiling: dict[str, float] = defaultdict(float)

    with show_progress(resumed, total, progress) as advance:
        if folder and witness:
            # Settings cannot describe a user's code. One stored chunk, run again, can.
            for outcome in run_bounded(executor, [witness]):
                compiling[outcome.worker_id] += outcome.compile_seconds
                folder.save(outcome.chunk, outcome.counts)
        for outcome in run_bounded(executor, missing):
            compiling[outcome.worker_id] += outcome.compile_seconds
            tally.add(outcome.chunk, outcome.counts)
            if folder:
                folder.save(outcome.chunk, outcome.counts)
            advance(outcome.chunk.count)

    elapsed = time.perf_counter() - started
    # The processes of a cluster compile side by side.
    compile_seconds = min(elapsed, sum(compiling.values()) / max(1, len(compiling)))
    return tally.result(resumed, compile_seconds, elapsed - compile_seconds)


def _resume(
    plan: Plan, folder: Folder, tally: RunningTotals, total: int
) -> tuple[dict[str, set[int]], Chunk | None]:
    """Add the stored chunks to `tally`. Returns their indices, and one to run again as a check."""
    stored: dict[str, set[int]] = defaultdict(set)
    witness = None
    for chunk, counts in folder.stored(plan):
        # The last cell's kernels are needed anyway, and its first chunk is a full one.
        if chunk.cell_id not in stored:
            witness = chunk
        stored[chunk.cell_id].add(chunk.index)
        tally.add(chunk, counts)
    if others := [release for release in folder.releases if release != software()]:
        origin = f"{folder.path} holds chunks from {_describe(others)}"
        if tally.total == total:
            warn(f"{origin}; the counts are returned as stored, and not checked against this run")
            return stored, None
        warn(f"{origin}; this run continues them with {describe_software(software())}")
    return stored, witness


def _describe(releases: Iterable[Mapping[str, str]]) -> str:
    return " and ".join(map(describe_software, releases))


def _checked_plan(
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


def _executor(task: Task, client: Any, workers: int | None) -> Executor:
    if not callable(task):
        raise InputError(f"task must be a function of (cell, key, count); got {task!r}")
    if workers is not None:
        check_count("workers", workers)
        if client is not None:
            raise InputError("workers sets the local threads; a Dask cluster has its own workers")
    return LocalExecutor(task, workers) if client is None else DaskExecutor(task, client)
