"""Runs launches in one process: in 64 bits, on a device, with compilation timed."""

import functools
import itertools
import threading
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxlik.errors import InputError
from jaxlik.numerics.machine import host_device
from jaxlik.simulation.runner.chunks import ChunkCounts, Histogram
from jaxlik.simulation.runner.tasks import GridTask, Launch

_this_thread = threading.local()


@dataclass(frozen=True)
class FinishedLaunch:
    """Each chunk's counts, and the seconds that the worker spent compiling since its last."""

    launch: Launch
    counts: list[ChunkCounts]
    worker_id: str
    compile_seconds: float


class Worker:
    """Runs a task's chunks from any number of threads, which share out the local devices.

    Threads need no warm-up: JAX makes the later callers of a jitted function wait for the
    compilation that the first one started.
    """

    def __init__(self, task: GridTask) -> None:
        self.task = task
        self._id = uuid.uuid4().hex
        self._clock = CompileClock()
        self._thread = threading.local()
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        if task.on_host and jax.default_backend() != "cpu":
            chosen = host_device()
        self.devices = (
            [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(None, chosen)
        )
        # Naming the only device would compile again what the caller's thread has compiled.
        self._placements = itertools.cycle(self.devices if len(self.devices) > 1 else [chosen])
        _listen_for_compilation()

    def run(self, launch: Launch) -> FinishedLaunch:
        """Call the task and wait for its counts."""
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._placements)
        _this_thread.clock = self._clock
        try:
            with jax.enable_x64(True), jax.default_device(self._thread.device):
                counts = list(map(_as_counts, self.task.run(launch.chunks, launch.width)))
        except Exception as error:
            error.add_note(f"in {launch}")
            raise
        finally:
            _this_thread.clock = None
        return FinishedLaunch(launch, counts, self._id, self._clock.finish_chunk())


class CompileClock:
    """Adds up the wall time in which the threads of a process did nothing but compile.

    Spans that nest or overlap count once. Time before a chunk finished on another thread is
    running time, so that work done during a compilation is never free.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spans: list[tuple[float, float]] = []
        self._last_finish = 0.0

    def add_span(self, start: float, end: float) -> None:
        """Record a compilation that has just ended."""
        with self._lock:
            start = max(start, self._last_finish)
            while self._spans and self._spans[-1][1] >= start:
                earlier_start, earlier_end = self._spans.pop()
                start, end = min(start, earlier_start), max(end, earlier_end)
            if end > start:
                self._spans.append((start, end))

    def finish_chunk(self) -> float:
        """The seconds of compilation since the last call."""
        with self._lock:
            spans, self._spans, self._last_finish = self._spans, [], time.time()
        return sum(end - start for start, end in spans)


@functools.cache
def _listen_for_compilation() -> None:
    def record(event: str, start_time: float, end_time: float, **_details: str | int) -> None:
        clock = getattr(_this_thread, "clock", None)
        if clock is not None and event.startswith("/jax/core/compile/"):
            clock.add_span(start_time, end_time)

    jax.monitoring.register_event_time_span_listener(record)


def _as_counts(returned: Any) -> ChunkCounts:
    if not isinstance(returned, Mapping):
        raise InputError(f"a task must return a mapping of counts; got {type(returned).__name__}")
    counts: ChunkCounts = {}
    for name, value in returned.items():
        if type(value) in (int, Histogram) and isinstance(name, str):
            counts[name] = value
            continue
        array = np.asarray(value)
        if not isinstance(name, str) or array.ndim or array.dtype.kind not in "iub":
            got = f"an array of shape {array.shape}" if array.ndim else repr(array.item())
            raise InputError(f"a task must return one integer for each name; {name!r} is {got}")
        counts[name] = int(array)
    return counts
