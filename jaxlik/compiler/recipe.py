"""One kernel's compilation, or its loading from the disk cache."""

import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered, Traced

from jaxlik.compiler import cache, fusing, lapack, rewriting
from jaxlik.compiler.fingerprint import Fingerprint, of_trace
from jaxlik.compiler.reference import Reference
from jaxlik.compiler.rewriting import Mode, Rewriting

Identity = Callable[..., tuple[str, Fingerprint | None]]

_WITHOUT_OPTIMISATION: dict[str, Any] = {"xla_backend_optimization_level": 0}

_this_thread = threading.local()


def _notice(event: str, **_details: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.jax_had_it = True


jax.monitoring.register_event_listener(_notice)


class Recipe:
    """One compilation: the part that needs Python's lock, then the part that does not."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        device: Any,
        optimise: bool = True,
    ) -> None:
        self._function, self._arguments, self._device = function, arguments, device
        self._options = fusing.COMPILER_OPTIONS | ({} if optimise else _WITHOUT_OPTIMISATION)
        self._file: Path | None = None
        self._rewriting = Rewriting(Mode.UNROLLED)
        self.shapes: Any = None  # of the result

    @property
    def needs_comparison(self) -> bool:
        """Whether it was unrolled here. Such a kernel is stored only once it agrees with JAX."""
        return self._rewriting.has_unrolled

    def load_or_lower(self, identity: Identity | None, signature: object) -> Compiled | None:
        """The stored executable if there is one; otherwise make ready for `compile`."""
        traced = None if identity else self._trace()
        if cache.folder() is not None:
            name, found = (
                identity(*self._arguments) if identity else _identify(cast(Traced, traced))
            )
            if found is None or found.complete:
                place = (self._device.platform, self._device.device_kind, self._device.id)
                runtime = self._device.client.platform_version
                self._file = cache.entry(name, found and found.digest, signature, place, runtime)
        if self._file and (stored := cache.read(self._file)):
            try:
                loaded = self._load(*pickle.loads(stored))
                self.shapes, self._rewriting = _shapes(loaded), Rewriting(Mode.UNROLLED)
                return loaded
            except Exception:  # whatever the cause, compiling replaces the entry
                pass
        self._lowered = self._lower(traced or self._trace())
        self.shapes = _shapes(self._lowered)
        return None

    def compile(self) -> Compiled:
        _this_thread.jax_had_it = False
        try:
            compiled = self._lowered.compile(self._options)
        except jax.errors.JaxRuntimeError:
            with fusing.refused(), jax.default_device(self._device):
                compiled = self._lower(self._trace()).compile()
        # An executable that came out of JAX's own cache would be stored without its code.
        if _this_thread.jax_had_it:
            self._file = None
        if not self.needs_comparison:
            self.store(compiled)
        return compiled

    def store(self, compiled: Compiled) -> None:
        if self._file is None:
            return
        try:
            parts = serialize_executable.serialize(compiled)
            content = pickle.dumps((parts, "lapack" in self._lowered.as_text()))
        except Exception:  # not every executable can be stored
            return
        cache.write(self._file, content)

    def reference(self, arguments: tuple[Any, ...]) -> Reference:
        """Plain JAX on the `arguments` of a real call, since the first may have been shapes."""
        problems = len(jax.tree.leaves(self.shapes)[0]) if self._rewriting.has_batch else None
        with jax.default_device(self._device):
            return Reference(self._function, arguments, problems)

    def compile_without_unrolling(self) -> Compiled:
        """It is not stored, so that every process finds the fault and tells of it."""
        plain = Recipe(self._function, self._arguments, self._device)
        plain._rewriting = Rewriting(Mode.VMAPPED)
        with jax.default_device(self._device):
            plain._lowered = plain._lower(plain._trace())
        return plain.compile()

    def _trace(self) -> Traced:
        with rewriting.traced_as(self._rewriting.mode) as record:
            # A fresh lambda, so that the trace and the fingerprint see the same constants.
            traced = jax.jit(lambda *given: self._function(*given)).trace(*self._arguments)
        self._rewriting = record
        return traced

    def _lower(self, traced: Traced) -> Lowered:
        if self._device.platform != "cpu":
            return traced.lower()
        with rewriting.traced_as(self._rewriting.mode):
            return lapack.lower(traced, lambda *given: self._function(*given), self._arguments)

    def _load(self, parts: tuple[bytes, Any, Any], calls_lapack: bool) -> Compiled:
        if calls_lapack:  # JAX looks up LAPACK's routines only when it lowers a call to one
            jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
        return serialize_executable.deserialize_and_load(
            *parts, backend=self._device.client, execution_devices=[self._device]
        )


def _shapes(stage: Compiled | Lowered) -> Any:
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), stage.out_info)


def _identify(traced: Traced) -> tuple[str, Fingerprint]:
    return str(jax.tree.structure(traced.out_info)), of_trace(traced.jaxpr)
