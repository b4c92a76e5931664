"""Runs chunks on a Dask cluster."""

import contextlib
import functools
import logging
import pickle
import threading
import time
from concurrent.futures import CancelledError, Future
from typing import Any

import jax

from jaxlik.errors import InputError, warn
from jaxlik.numerics.machine import launch_memory, share_device_memory
from jaxlik.simulation.runner.chunks import describe_software, software
from jaxlik.simulation.runner.imported_code import Place, digest_at, pickle_with_digests
from jaxlik.simulation.runner.tasks import GridTask, Launch, fingerprint_of
from jaxlik.simulation.runner.worker import FinishedLaunch, Worker

_CONNECT_SECONDS = 10
_POLL_SECONDS = 1.0
_unpickling = threading.Lock()


class DaskExecutor:
    """Submits chunks to a scheduler, which reruns those of a worker that dies."""

    def __init__(self, task: GridTask, client: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "running on a Dask scheduler needs the dask extra: pip install '.[dask]' in a clone"
            ) from None
        if not isinstance(client, str | distributed.Client):
            raise InputError(f"client must be a Dask client or a scheduler address; got {client!r}")
        # The task travels with each chunk: scattered data would be lost with its worker.
        self._run = functools.partial(_run_on_worker, *_pickled(task), software())
        self._owns_client = isinstance(client, str)
        self._client: Any = _connect(client) if isinstance(client, str) else client
        if self._client.status != "running":
            raise InputError(f"the Dask client is not connected: it is {self._client.status}")
        self._address = self._client.scheduler.address
        self._submitted: set[Any] = set()
        self._threads: int | None = None
        self._counted_at = 0.0

    def slots(self) -> int:
        # Workers come and go.
        if self._threads is None or time.monotonic() - self._counted_at > _POLL_SECONDS:
            self._check_connection()
            try:
                threads = sum(self._client.nthreads().values())
            except OSError as error:
                raise self._lost() from error
            if threads == 0 and self._threads is None:
                warn(f"the Dask scheduler at {self._address} has no workers; waiting for one")
            self._threads, self._counted_at = threads, time.monotonic()
        return max(1, self._threads)

    def memory(self) -> int:
        try:
            return min(self._client.run(_memory_on_worker, on_error="ignore").values(), default=0)
        except OSError as error:
            raise self._lost() from error

    def submit(self, launch: Launch) -> Future[Any]:
        self._check_connection()
        remote = self._client.submit(self._run, _Opaque(launch), pure=False)
        self._submitted.add(remote)
        # Only the news comes this way. Fetching through `remote` survives a worker that dies
        # while it holds the result.
        finished: Future[Any] = Future()
        remote.add_done_callback(finished.set_result)
        return finished

    def outcome(self, future: Future[Any]) -> FinishedLaunch:
        import distributed

        remote = future.result()
        self._submitted.remove(remote)
        try:
            return remote.result()
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise self._lost() from error
        except distributed.KilledWorker as error:
            raise InputError(
                "Dask gave up on a chunk because each worker that ran it died, perhaps for "
                "lack of memory; see the workers' logs"
            ) from error

    def close(self) -> None:
        for remote in self._submitted:
            remote.release()
        if self._owns_client:
            _close_quietly(self._client)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> InputError:
        return InputError(f"the Dask scheduler at {self._address} went away or cancelled the study")


class _Opaque:
    """Keeps Dask from searching a chunk's settings for tasks and keys of its own."""

    def __init__(self, launch: Launch) -> None:
        self.launch = launch


def _pickled(task: GridTask) -> tuple[bytes, frozenset[tuple[Place, str]]]:
    try:
        pickled, digests = pickle_with_digests(task)
        return pickled, frozenset(digests.items())
    except Exception as error:
        raise InputError(f"the study cannot be sent to Dask's workers: {error}") from error


def _connect(address: str) -> Any:
    import distributed

    if not address.strip():
        raise InputError("the scheduler's address is empty")
    # Made in two steps: a client that failed to start and is not closed hangs Python's exit.
    client = distributed.Client.__new__(distributed.Client)
    try:
        client.__init__(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except BaseException as error:
        _close_quietly(client)
        if isinstance(error, OSError | ValueError):
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        raise
    return client


def _close_quietly(client: Any) -> None:
    """Closing a client that has no scheduler logs a traceback, which adds nothing to our error."""
    logger = logging.getLogger("distributed.client")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with contextlib.suppress(Exception):
            client.close()
    finally:
        logger.disabled = was_disabled


def _memory_on_worker() -> int:
    share_device_memory()
    return min(map(launch_memory, jax.local_devices()))


def _run_on_worker(
    pickled_task: bytes,
    imported: frozenset[tuple[Place, str]],
    expected: dict[str, str],
    job: _Opaque,
) -> FinishedLaunch:
    share_device_memory()
    if software() != expected:
        raise InputError(
            f"a Dask worker has {describe_software(software())} and the client "
            f"{describe_software(expected)}; the same counts need the same releases"
        )
    with _unpickling:
        worker = _worker_for(pickled_task, imported)
    with jax.enable_x64(True):
        if fingerprint_of(worker.task, job.launch.chunks[0].cell) != job.launch.fingerprint:
            _worker_for.cache_clear()  # the user may reload the module and try again
            raise _stale("the model or the generator")
    return worker.run(job.launch)


@functools.lru_cache(maxsize=4)
def _worker_for(pickled_task: bytes, imported: frozenset[tuple[Place, str]]) -> Worker:
    """Each unpickling makes new functions, which JAX would compile afresh, so keep the first."""
    task = pickle.loads(pickled_task)
    for place, digest in sorted(imported):
        if digest_at(place) != digest:
            raise _stale(".".join(place))
    return Worker(task)


def _stale(what: str) -> InputError:
    return InputError(
        f"a Dask worker has another version of {what} than the client, and would run other code; "
        "update the module on the workers and restart them"
    )
