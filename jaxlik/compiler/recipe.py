"""One kernel's compilation, or its loading from the disk cache."""

import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxlik.compiler import cache, fusing, lapack
from jaxlik.compiler.fingerprint import Fingerprint, of_trace

Identity = Callable[..., tuple[str, Fingerprint | None]]

_this_thread = threading.local()


def _notice(event: str, **_details: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.jax_had_it = True


jax.monitoring.register_event_listener(_notice)


class Recipe:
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
        self._lowered = self._lower(traced or self._trace())
        self.shapes = _shapes(self._lowered)
        return None

    def compile(self) -> Any:
        _this_thread.jax_had_it = False
        try:
            compiled = self._lowered.compile(fusing.COMPILER_OPTIONS)
        except jax.errors.JaxRuntimeError:
            with fusing.refused(), jax.default_device(self._device):
                compiled = self._lower(self._trace()).compile()
        # An executable that came out of JAX's own cache would be stored without its code.
        if self._file and not _this_thread.jax_had_it:
            try:
                parts = serialize_executable.serialize(compiled)
                content = pickle.dumps((parts, "lapack" in self._lowered.as_text()))
            except Exception:  # not every executable can be stored
                return compiled
            cache.write(self._file, content)
        return compiled

    def _trace(self) -> jax.stages.Traced:
        # A fresh lambda, so that the trace and the fingerprint see the same constants.
        return jax.jit(lambda *given: self._function(*given)).trace(*self._arguments)

    def _lower(self, traced: jax.stages.Traced) -> jax.stages.Lowered:
        if self._device.platform != "cpu" or not lapack.has_stacked_calls(traced.jaxpr):
            return traced.lower()
        return jax.jit(lapack.one_matrix_at_a_time(self._function)).lower(*self._arguments)

    def _load(self, parts: tuple[bytes, Any, Any], calls_lapack: bool) -> Any:
        if calls_lapack:  # JAX looks up LAPACK's routines only when it lowers a call to one
            jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
        return serialize_executable.deserialize_and_load(
            *parts, backend=self._device.client, execution_devices=[self._device]
        )


def _shapes(stage: Any) -> Any:
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), stage.out_info)


def _identify(traced: Any) -> tuple[str, Fingerprint]:
    return str(jax.tree.structure(traced.out_info)), of_trace(traced.jaxpr)
