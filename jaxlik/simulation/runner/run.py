"""Runs any counting task over a grid of cells, chunk by chunk."""

import functools
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxlik.errors import InputError, check_count, warn
from jaxlik.simulation.runner.chunks import Chunk, ChunkCounts, GridCell, Plan, Task, plain
from jaxlik.simulation.runner.cluster import DaskExecutor
from jaxlik.simulation.runner.counts import RunningTotals, StudyCounts
from jaxlik.simulation.runner.executors import Executor, LocalExecutor, run_bounded
from jaxlik.simulation.runner.folder import Folder, StoredChunk
from jaxlik.simulation.runner.progress import show_progress
from jaxlik.simulation.runner.recounting import begin_again, is_affected
from jaxlik.simulation.runner.resuming import describe_releases, resume
from jaxlik.simulation.runner.rules import folder_for, folders_by_rule, rule_of, under_rule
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


def read_counts(folder: str | os.PathLike[str], *, rule: int | None = None) -> StudyCounts:
    """The counts in a study's folder, finished or not. Nothing is run and nothing is written.

    Args:
        folder: What a study was given as `out`.
        rule: For a coverage study that was counted again under a later rule of the default method,
            the rule whose counts are wanted. By default it is the latest.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as out:
        ...     task = lambda cell, key, count: {"seen": count}
        ...     _ = run_chunks(task, [{}], reps=250, seed=1, chunk_size=100, out=out)
        ...     read_counts(out).finished
        [250]
    """
    by_rule = folders_by_rule(folder)
    *earlier, latest = by_rule
    if rule is not None and rule not in by_rule:
        held = f"rule {' and '.join(map(str, by_rule))}" if latest else "a study that has no rules"
        raise InputError(f"{folder} has no counts under rule {rule!r}; it holds those of {held}")
    opened = by_rule.pop(latest if rule is None else rule)
    totals = RunningTotals(opened.plan)
    for stored in opened.stored():
        totals.add(stored.chunk, stored.counts)
    if len(opened.releases) > 1:
        warn(f"{opened.path} mixes chunks from {describe_releases(opened.releases)}")
    if earlier and rule is None:
        warn(
            f"{folder} mixes chunks from several rules of the default method, but never their "
            f"counts: these are all from rule {latest}, and `rule={earlier[-1]}` reads earlier ones"
        )
    counts = totals.result(resumed=totals.total, compile_seconds=0.0, run_seconds=0.0)
    return replace(counts, other_rules=[each for each in by_rule if each])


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
        run = _Run(task, plan, executor, progress)
        return run.count(None, []) if out is None else run.in_folder(Path(out).expanduser())
    finally:
        executor.close()


class _Run:
    def __init__(
        self, task: GridTask, plan: Plan, executor: Executor, progress: bool | None
    ) -> None:
        self._task, self._plan, self._executor, self._progress = task, plan, executor, progress
        self._started, self._compiling = time.perf_counter(), defaultdict[str, float](float)
        self._memory = functools.cache(lambda: executor.memory() if task.shares_launches else 0)
        self._checked: dict[tuple[str, int, int], ChunkCounts] = {}  # so none is run twice

    def in_folder(self, path: Path) -> StudyCounts:
        folder, earlier = folder_for(path, self._plan)
        stored, rule = list(folder.stored()), rule_of(folder.plan.settings)
        if not rule or rule == rule_of(self._plan.settings):
            return replace(self.count(folder, stored), other_rules=earlier)
        affected = is_affected(folder, stored, self._task, self._run_again)
        is_finished = sum(each.chunk.count for each in stored) == self._plan.total
        if affected and not is_finished:
            counts = self.count(begin_again(folder, path, self._plan), [])
            return replace(counts, other_rules=[*earlier, rule])
        self._plan = under_rule(self._plan, rule)
        if not affected:
            return replace(self.count(folder, stored), other_rules=earlier)
        totals = RunningTotals(self._plan)
        for each in stored:
            totals.add(each.chunk, each.counts)
        return replace(self._result(totals, totals.total), other_rules=earlier)

    def count(self, folder: Folder | None, stored: list[StoredChunk]) -> StudyCounts:
        """Add the chunks that are missing to those `stored`."""
        task, plan, totals = self._task, self._plan, RunningTotals(self._plan)
        usable = resume(folder, stored, plan, task, totals, self._run_again) if folder else {}
        resumed = totals.total
        if folder:
            folder.extend(plan.reps)

        def missing(cell_id: str) -> Iterator[Chunk]:
            return (c for c in plan.chunks(cell_id) if c.index not in usable.get(cell_id, ()))

        with show_progress(resumed, plan.total, self._progress) as advance:
            for chunk, counts in self._run(missing):
                totals.add(chunk, counts)
                if folder:
                    folder.save(chunk, counts, fingerprint_of(task, chunk.cell))
                advance(chunk.count)
        return self._result(totals, resumed)

    def _run(
        self, chunks_of: Callable[[str], Iterable[Chunk]]
    ) -> Iterator[tuple[Chunk, ChunkCounts]]:
        cells, executor, checked = self._plan.distinct_cells, self._executor, dict(self._checked)
        for cell_id in cells if checked else ():
            yield from ((c, checked[_place(c)]) for c in chunks_of(cell_id) if _place(c) in checked)

        def unknown(cell_id: str) -> Iterator[Chunk]:
            return (chunk for chunk in chunks_of(cell_id) if _place(chunk) not in checked)

        planned = launches(self._task, unknown, cells, self._memory(), executor.slots())
        for finished in run_bounded(executor, planned):
            self._compiling[finished.worker_id] += finished.compile_seconds
            yield from zip(finished.launch.chunks, finished.counts, strict=True)

    def _run_again(self, chunks: list[Chunk]) -> Iterator[tuple[Chunk, ChunkCounts]]:
        for chunk, counts in self._run(lambda cell_id: [c for c in chunks if c.cell_id == cell_id]):
            self._checked[_place(chunk)] = counts
            yield chunk, counts

    def _result(self, totals: RunningTotals, resumed: int) -> StudyCounts:
        elapsed, compiling = time.perf_counter() - self._started, self._compiling
        # The processes of a cluster compile side by side.
        compile_seconds = min(elapsed, sum(compiling.values()) / max(1, len(compiling)))
        return totals.result(resumed, compile_seconds, elapsed - compile_seconds)


def _place(chunk: Chunk) -> tuple[str, int, int]:
    return chunk.cell_id, chunk.index, chunk.count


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
