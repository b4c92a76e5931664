"""Where chunks run: the interface, and the threads of this machine."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, Protocol

from jaxlik.simulation.chunks import Chunk, Task
from jaxlik.simulation.worker import Outcome, Worker


class Executor(Protocol):
    """Runs the chunks of one task, several at a time."""

    def slots(self) -> int:
        """How many chunks can run at once just now."""

    def submit(self, chunk: Chunk) -> Any:
        """Start a chunk and return its future."""

    def collect(self, pending: set[Any]) -> Iterator[Outcome]:
        """Wait a short while, then take the finished futures out of `pending`."""

    def close(self, pending: set[Any]) -> None:
        """Cancel what is pending and give back what the executor holds."""


def run_bounded(
    executor: Executor, chunks: Iterable[Chunk], pending: set[Any]
) -> Iterator[Outcome]:
    """The outcomes as they finish, with at most two chunks a slot `pending` at any time."""
    waiting = iter(chunks)
    while True:
        room = max(0, 2 * executor.slots() - len(pending))
        pending.update(executor.submit(chunk) for chunk in itertools.islice(waiting, room))
        if not pending:
            return
        yield from executor.collect(pending)


class LocalExecutor:
    """One thread for each core or device. XLA releases the GIL, so the chunks run at once."""

    def __init__(self, task: Task, workers: int | None) -> None:
        self._worker = Worker(task)
        devices = self._worker.devices
        cores = usable_cores() if devices[0].platform == "cpu" else 1
        self._threads = workers or max(cores, len(devices))
        self._pool = futures.ThreadPoolExecutor(self._threads, thread_name_prefix="jaxlik")

    def slots(self) -> int:
        return self._threads

    def submit(self, chunk: Chunk) -> futures.Future[Outcome]:
        return self._pool.submit(self._worker.run, chunk)

    def collect(self, pending: set[Any]) -> Iterator[Outcome]:
        # On Windows, Ctrl-C does not interrupt a wait that has no time limit.
        done, _ = futures.wait(pending, timeout=1, return_when=futures.FIRST_COMPLETED)
        pending -= done
        for future in sorted(done, key=lambda future: future.exception() is not None):
            yield future.result()

    def close(self, pending: set[Any]) -> None:
        self._pool.shutdown(cancel_futures=True)


def usable_cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """The cores this process may use, within its affinity mask and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = map(int, quota_file.read_text().split())
    except (OSError, ValueError):
        return cores or 1
    return min(cores or 1, math.ceil(quota / period))
