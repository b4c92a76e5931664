"""`jax.jit`, with the disk cache, and with compilation that can run beside other work."""

import gc
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np
from jax.stages import Compiled

from jaxlik.compiler.comparison import warn_of_disagreement
from jaxlik.compiler.packing import Packed
from jaxlik.compiler.recipe import Identity, Recipe
from jaxlik.numerics.machine import current_device

T = TypeVar("T")

# A kernel whose shapes follow the data must not fill the memory.
_REMEMBERED_BUILDS = 32

_compiling_ahead: ContextVar[bool] = ContextVar("compiling_ahead", default=False)


@contextmanager
def compiling_ahead(under_way: bool = True) -> Iterator[None]:
    """Within it a kernel only starts to compile, and gives the shapes of its result.

    So kernels that run one after another can be compiled side by side.
    """
    token = _compiling_ahead.set(under_way)
    try:
        yield
    finally:
        _compiling_ahead.reset(token)


class Kernel(Generic[T]):
    """A function of arrays, compiled once for each choice of shapes and device, in 64 bits.

    The disk cache finds it by its trace. To spare even the tracing, `identity(*arguments)` gives
    a name for the part of it that is the engine's own code, and a fresh fingerprint of the rest.
    A kernel whose arithmetic costs less than its call need not `optimise`, and compiles sooner.
    """

    def __init__(
        self, function: Callable[..., T], identity: Identity | None = None, optimise: bool = True
    ) -> None:
        self._function, self._identity, self._optimise = function, identity, optimise
        self._builds: dict[Any, _Build] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self._function, self._identity, self._optimise)

    def __call__(self, *arguments: Any) -> T:
        is_ahead = _compiling_ahead.get()
        if (build := self._build(arguments, beside=is_ahead)) is None:
            return self._function(*arguments)
        if is_ahead:
            return build.shapes.result()
        if jax.enable_x64.value:
            return build.checked(arguments)(*arguments)
        with jax.enable_x64(True):
            return build.checked(arguments)(*arguments)

    def each(self, given: Packed, others: Iterable[Any]) -> Packed:
        """A kernel from one row to another, on each row of `given` and its one of the `others`.

        The calls are queued, so that Python does not wait for each in turn.
        """
        results, run = list[Any](), None
        with jax.enable_x64(True):
            for row, other in zip(given.rows, others, strict=False):
                arguments = Packed(row, given.layout), other
                run = run or cast(_Build, self._build(arguments, beside=False)).checked(arguments)
                results.append(run(*arguments))
        return Packed(np.array([np.asarray(each.rows) for each in results]), results[0].layout)

    def prepare(self, *arguments: Any) -> None:
        """Start compiling for these arguments, which the next call will wait for."""
        self._build(arguments, beside=True)

    def _build(self, arguments: tuple[Any, ...], beside: bool) -> "_Build | None":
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

        def settle(work: Callable[[], Compiled | None]) -> None:
            try:
                with _timed(), jax.enable_x64(True):
                    compiled = work()
                build.settle(recipe, compiled)
            except BaseException as error:  # an interrupted build must not be waited for
                self._builds.pop(key, None)
                build.fail(error)

        recipe = Recipe(self._function, arguments, device, self._optimise)
        with _without_collection(), compiling_ahead(False):
            settle(
                lambda: recipe.load_or_lower(self._identity, (str(tree), shapes, self._optimise))
            )
        if build.compiled.done():
            build.executable()
        elif beside or recipe.needs_comparison:  # whose plain JAX compiles meanwhile
            # Not a daemon: XLA aborts if Python exits under it.
            threading.Thread(target=settle, args=(recipe.compile,), name="jaxlik-compile").start()
        else:
            settle(recipe.compile)
        return build


class _Build:
    """What other threads wait for: the result's shapes, and later the executable."""

    def __init__(self) -> None:
        self.shapes, self.compiled = Future[Any](), Future[Compiled]()
        self._unchecked: Recipe | None = None
        self._checking = threading.Lock()

    def settle(self, recipe: Recipe, compiled: Compiled | None) -> None:
        if not self.shapes.done():
            self._unchecked = recipe if recipe.needs_comparison else None
            self.shapes.set_result(recipe.shapes)
        if compiled is not None:
            self.compiled.set_result(compiled)

    def fail(self, error: BaseException) -> None:
        for awaited in (self.shapes, self.compiled):
            if not awaited.done():
                awaited.set_exception(error)

    def checked(self, arguments: tuple[Any, ...]) -> Compiled:
        """The executable. An unrolled one is first compared with plain JAX on these `arguments`."""
        if not self.shapes.done():  # another thread is tracing it
            with _timed():
                self.shapes.result()
        if self._unchecked:
            with _timed(), self._checking:
                if self._unchecked:
                    self._compare(self._unchecked, arguments)
        return self.executable()

    def _compare(self, recipe: Recipe, arguments: tuple[Any, ...]) -> None:
        with _without_collection():
            reference = recipe.reference(arguments)
        if reference.agrees_with(unrolled := self.compiled.result()):
            recipe.store(unrolled)
            self._unchecked = None
            return
        replacement = Future[Compiled]()
        try:
            replacement.set_result(recipe.compile_without_unrolling())
        except Exception as error:  # some kernels exist only unrolled, and their callers know it
            replacement.set_exception(error)
        self.compiled, self._unchecked = replacement, None
        warn_of_disagreement("unrolled code")

    def executable(self) -> Compiled:
        if self.compiled.done():
            return self.compiled.result()
        with _timed():
            return self.compiled.result()


@contextmanager
def _timed() -> Iterator[None]:
    """Reports a wait as JAX reports its own compilations."""
    started = time.time()
    try:
        yield
    finally:
        jax.monitoring.record_event_time_span("/jax/core/compile/jaxlik", started, time.time())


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
