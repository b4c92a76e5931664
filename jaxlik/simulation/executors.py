"""Where chunks run: the interface, and the threads of this machine."""

import itertools
from collections.abc import Iterable, Iterator
from concurrent import futures
from typing import Any, Protocol

from jaxlik.numerics.machine import usable_cores
from jaxlik.simulation.chunks import Chunk, Task
from jaxlik.simulation.worker import FinishedChunk, Worker


class Executor(Protocol):
    """Runs the chunks of one task, several at a time."""

    def slots(self) -> int:
        """How many chunks can run at once just now."""

    def submit(self, chunk: Chunk) -> futures.Future[Any]:
        """Start a chunk."""

    def outcome(self, future: futures.Future[Any]) -> FinishedChunk:
        """What a finished future holds, or its error."""

    def close(self) -> None:
        """Cancel the chunks that are left and give back what the executor holds."""


def run_bounded(executor: Executor, chunks: Iterable[Chunk]) -> Iterator[FinishedChunk]:
    """The outcomes as they finish, with at most two chunks a slot under way at any time."""
    waiting = iter(chunks)
    pending: set[futures.Future[Any]] = set()
    while True:
        room = max(0, 2 * executor.slots() - len(pending))
        pending.update(executor.submit(chunk) for chunk in itertools.islice(waiting, room))
        if not pending:
            return
        # The time limit lets a cluster's slots change, and Ctrl-C through on Windows.
        done, pending = futures.wait(pending, timeout=1, return_when=futures.FIRST_COMPLETED)
        # Failures come last, so that the finished chunks are saved.
        for future in sorted(done, key=lambda each: each.exception() is not None):
            yield executor.outcome(future)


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

    def submit(self, chunk: Chunk) -> futures.Future[Any]:
        return self._pool.submit(self._worker.run, chunk)

    def outcome(self, future: futures.Future[Any]) -> FinishedChunk:
        return future.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
