"""`jax.jit`, with the disk cache, and with compilation that can run beside other work."""

import gc
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxlik.compiler import cache, fusing
from jaxlik.compiler.fingerprint import Fingerprint, of_trace
from jaxlik.compiler.packing import Packed
from jaxlik.numerics.machine import current_device

T = TypeVar("T")

Identity = Callable[..., tuple[str, Fingerprint | None]]

# A kernel whose shapes follow the data must not fill the memory.
_REMEMBERED_BUILDS = 32

_this_thread = threading.local()
_rehearsing: ContextVar[bool] = ContextVar("rehearsing", default=False)


def _notice(event: str, **_details: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.jax_had_it = True


jax.monitoring.register_event_listener(_notice)


@contextmanager
def rehearsal(under_way: bool = True) -> Iterator[None]:
    """Within it a kernel only starts to compile, and gives the shapes of its result.

    So kernels that run one after another can be compiled side by side.
    """
    token = _rehearsing.set(under_way)
    try:
        yield
    finally:
        _rehearsing.reset(token)


class Kernel(Generic[T]):
    """A function of arrays, compiled once for each choice of shapes and device, in 64 bits.

    The disk cache finds it by its trace. To spare even the tracing, `identity(*arguments)` gives
    a name for the part of it that is the engine's own code, and a fresh fingerprint of the rest.
    """

    def __init__(self, function: Callable[..., T], identity: Identity | None = None) -> None:
        self._function, self._identity = function, identity
        self._builds: dict[Any, _Build] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self._function, self._identity)

    def __call__(self, *arguments: Any) -> T:
        rehearsal = _rehearsing.get()
        if (build := self._build(arguments, beside=rehearsal)) is None:
            return self._function(*arguments)
        if rehearsal:
            return build.shapes.result()
        if jax.enable_x64.value:
            return build.executable()(*arguments)
        with jax.enable_x64(True):
            return build.executable()(*arguments)

    def each(self, given: Packed, others: Iterable[Any]) -> Packed:
        """A kernel from one row to another, on each row of `given` and its one of the `others`.

        The calls are queued, so that Python does not wait for each in turn.
        """
        results, run = list[Any](), None
        with jax.enable_x64(True):
            for row, other in zip(given.rows, others, strict=False):
                arguments = Packed(row, given.layout), other
                run = run or cast(_Build, self._build(arguments, beside=False)).executable()
                results.append(run(*arguments))
        return Packed(np.array([np.asarray(each.rows) for each in results]), results[0].layout)

    def prepare(self, *arguments: Any) -> None:
        """Start compiling for these arguments, which the next call will wait for."""
        self._build(arguments, beside=True)

    def _build(self, arguments: Any, beside: bool) -> "_Build | None":
        """The compilation, begun now or before; None if the arguments are being traced."""
        leaves, tree = jax.tree.flatten(arguments)
        shapes, device = [], None
        for leaf in leaves:
            if isinstance(leaf, jax.core.Tracer):
                return None
            shapes.append((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))))
            if device is None and getattr(leaf, "committed", False):
                device = leaf.device
        device = device or current_device()
        key = (tree, device, *shapes)
        if build := self._builds.get(key):
            return build
        with self._lock:
            if key in self._builds:
                return self._builds[key]
            build = self._builds[key] = _Build()
            if len(self._builds) > _REMEMBERED_BUILDS:
                del self._builds[next(iter(self._builds))]

        def settle(work: Callable[[], Any]) -> None:
            try:
                with _timed(), jax.enable_x64(True):
                    compiled = work()
                build.settle(recipe.shapes, compiled)
            except BaseException as error:  # an interrupted build must not be waited for
                self._builds.pop(key, None)
                build.fail(error)

        recipe = _Recipe(self._function, arguments, device)
        with _without_collection(), rehearsal(False):
            settle(lambda: recipe.load_or_lower(self._identity, (str(tree), shapes)))
        if build.compiled.done():
            build.executable()
        elif beside:
            # Not a daemon: XLA aborts if Python exits under it.
            threading.Thread(target=settle, args=(recipe.compile,), name="jaxlik-compile").start()
        else:
            settle(recipe.compile)
        return build


class _Build:
    """What other threads wait for: the result's shapes, and later the executable."""

    def __init__(self) -> None:
        self.shapes, self.compiled = Future[Any](), Future[Any]()

    def settle(self, shapes: Any, compiled: Any) -> None:
        if not self.shapes.done():
            self.shapes.set_result(shapes)
        if compiled is not None:
            self.compiled.set_result(compiled)

    def fail(self, error: BaseException) -> None:
        for awaited in (self.shapes, self.compiled):
            if not awaited.done():
                awaited.set_exception(error)

    def executable(self) -> Any:
        if self.compiled.done():
            return self.compiled.result()
        with _timed():
            return self.compiled.result()


class _Recipe:
    """One compilation: the part that needs Python's lock, then the part that does not."""

    def __init__(self, function: Callable[..., Any], arguments: Any, device: Any) -> None:
        self._function, self._arguments, self._device = function, arguments, device
        self._file: Path | None = None
        self.shapes: Any = None  # of the result

    def load_or_lower(self, identity: Identity | None, signature: Any) -> Any:
        """The stored executable if there is one; otherwise make ready for `compile`."""
        traced = None if identity else self._trace()
        if cache.folder() is not None:
            name, found = identity(*self._arguments) if identity else _identify(traced)
            if found is None or found.complete:
                place = (self._device.platform, self._device.device_kind, self._device.id)
                runtime = self._device.client.platform_version
                self._file = cache.entry(name, found and found.digest, signature, place, runtime)
        if self._file and (stored := cache.read(self._file)):
            try:
                loaded = self._load(*pickle.loads(stored))
                self.shapes = _shapes(loaded)
                return loaded
            except Exception:  # whatever the cause, compiling replaces the entry
                pass
        self._lowered = (traced or self._trace()).lower()
        self.shapes = _shapes(self._lowered)
        return None

    def compile(self) -> Any:
        _this_thread.jax_had_it = False
        try:
            compiled = self._lowered.compile(fusing.COMPILER_OPTIONS)
        except jax.errors.JaxRuntimeError:
            with fusing.refused(), jax.default_device(self._device):
                compiled = self._trace().lower().compile()
        # An executable that came out of JAX's own cache would be stored without its code.
        if self._file and not _this_thread.jax_had_it:
            try:
                parts = serialize_executable.serialize(compiled)
                content = pickle.dumps((parts, "lapack" in self._lowered.as_text()))
            except Exception:  # not every executable can be stored
                return compiled
            cache.write(self._file, content)
        return compiled

    def _trace(self) -> Any:
        # A fresh lambda, so that the trace and the fingerprint see the same constants.
        return jax.jit(lambda *given: self._function(*given)).trace(*self._arguments)

    def _load(self, parts: tuple[bytes, Any, Any], calls_lapack: bool) -> Any:
        if calls_lapack:  # JAX looks up LAPACK's routines only when it lowers a call to one
            jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
        return serialize_executable.deserialize_and_load(
            *parts, backend=self._device.client, execution_devices=[self._device]
        )


def _shapes(stage: Any) -> Any:
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), stage.out_info)


@contextmanager
def _timed() -> Iterator[None]:
    """Reports a wait as JAX reports its own compilations."""
    started = time.time()
    try:
        yield
    finally:
        jax.monitoring.record_event_time_span("/jax/core/compile/jaxlik", started, time.time())


def _identify(traced: Any) -> tuple[str, Fingerprint]:
    return str(jax.tree.structure(traced.out_info)), of_trace(traced.jaxpr)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on, and looking through them is a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
