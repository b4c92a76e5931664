"""Where chunks run: the interface, and the threads of this machine."""

import itertools
from collections.abc import Iterable, Iterator
from concurrent import futures
from typing import Any, Protocol

from jaxlik.numerics.machine import launch_memory, usable_cores
from jaxlik.simulation.runner.tasks import GridTask, Launch
from jaxlik.simulation.runner.worker import FinishedLaunch, Worker


class Executor(Protocol):
    """Runs the launches of one task, several at a time."""

    def slots(self) -> int:
        """How many launches can run at once just now."""

    def memory(self) -> int:
        """The bytes that a launch may take on an accelerator; 0 on a CPU."""

    def submit(self, launch: Launch) -> futures.Future[Any]:
        """Start a launch."""

    def outcome(self, future: futures.Future[Any]) -> FinishedLaunch:
        """What a finished future holds, or its error."""

    def close(self) -> None:
        """Cancel the launches that are left and give back what the executor holds."""


def run_bounded(executor: Executor, launches: Iterable[Launch]) -> Iterator[FinishedLaunch]:
    """The outcomes as they finish, with at most two launches a slot under way at any time."""
    waiting = iter(launches)
    pending: set[futures.Future[Any]] = set()
    while True:
        room = max(0, 2 * executor.slots() - len(pending))
        pending.update(map(executor.submit, itertools.islice(waiting, room)))
        if not pending:
            return
        # The time limit lets a cluster's slots change, and Ctrl-C through on Windows.
        done, pending = futures.wait(pending, timeout=1, return_when=futures.FIRST_COMPLETED)
        # Failures come last, so that the finished chunks are saved.
        for future in sorted(done, key=lambda each: each.exception() is not None):
            yield executor.outcome(future)


class LocalExecutor:
    """A thread for each core, since XLA releases the GIL, or two for each accelerator.

    While one of those two refits its rare failures on the CPU, the other keeps the device busy.
    """

    def __init__(self, task: GridTask, workers: int | None) -> None:
        self._worker = Worker(task)
        devices = self._worker.devices
        on_cores = task.on_host or devices[0].platform == "cpu"
        self._threads = workers or max(
            usable_cores() if on_cores else 2 * len(devices), len(devices)
        )
        self._pool = futures.ThreadPoolExecutor(self._threads, thread_name_prefix="jaxlik")

    def slots(self) -> int:
        return self._threads

    def memory(self) -> int:
        return min(map(launch_memory, self._worker.devices))

    def submit(self, launch: Launch) -> futures.Future[Any]:
        return self._pool.submit(self._worker.run, launch)

    def outcome(self, future: futures.Future[Any]) -> FinishedLaunch:
        return future.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
