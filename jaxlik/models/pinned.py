"""A user's function, held to what it computed when it was first used.

A model compiles many kernels, some of them long after the first. Were each to call the function
anew, a variable that had changed in between would mix two models in one result.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

from jaxlik.errors import InputError
from jaxlik.models.element_names import Element
from jaxlik.models.parameters import Named, WithElements
from jaxlik.models.recording import Address, Arguments, Recording, note_as_read, shapes_of
from jaxlik.models.snapshot import snapshot

# Starting values are traced for each number of units.
_REMEMBERED_SHAPES = 64

# JAX reuses a trace only under the same value of this.
_occasion = jax.make_user_context(None)
_occasions = itertools.count()


class _Origin(NamedTuple):
    """What a function computed in the process that pickled it."""

    shapes: Arguments
    digest: str
    jax_release: str


class Pinned:
    """It is traced once for each choice of shapes, and every call replays that trace.

    For new shapes, or for a pickle, Python's code is needed again. That is the function itself if
    it still gives the old trace, and otherwise a copy from its first use. If neither does, the
    change is an error, unless the function `may_change`.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        origin: _Origin | None = None,
        may_change: bool = False,
    ) -> None:
        self._name, self._function, self._origin = name, function, origin
        self._as_first_used, self._may_change = function, may_change
        self._recordings: list[Recording] = []
        self._largest: Recording | None = None  # which shows most of what the function does
        self._lock = threading.RLock()
        self.elements: Mapping[str, Element] = {}  # that the function can look up in `p`

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock, jax.enable_x64(True):
            function, origin = self._function, self._origin
            if known := self._largest:
                origin = _Origin(known.shapes, known.portable_digest, jax.__version__)
                function = self._unchanged(known, "be pickled")
            arguments = (self._name, function, origin, self._may_change)
            return Pinned, arguments, {"elements": self.elements}

    def __call__(self, *arguments: Any) -> Any:
        shapes = shapes_of(tuple(map(self._with_elements, arguments)))
        with self._lock:
            recording = next((each for each in self._recordings if each.serves(shapes)), None)
            if recording is None:
                read = set[Address]()
                try:
                    recording = self._record(shapes, read)
                finally:
                    note_as_read(arguments, read)
        return recording(arguments)

    def _with_elements(self, argument: Any) -> Any:
        """Differentiation rebuilds the parameters from their bare values."""
        is_bare = type(argument) is Named and argument.kind == "parameter"
        return WithElements(argument, self.elements) if is_bare and self.elements else argument

    def _record(self, shapes: Arguments, read: set[Address]) -> Recording:
        if known := self._largest:
            function = self._unchanged(known, "take data of another shape")
            recording = self._traced_anew(function, shapes, read)
        else:
            self._check_origin()
            self._as_first_used = snapshot(self._function)
            recording = Recording(self._name, self._function, shapes, read)
        if any(isinstance(each, jax.core.Tracer) for each in recording.replay.trace.consts):
            return recording  # it belongs to a transformation that is under way
        self._recordings = [recording, *self._recordings[: _REMEMBERED_SHAPES - 1]]
        if known is None or recording.size > known.size:
            self._largest = recording
        return recording

    def _unchanged(self, known: Recording, purpose: str) -> Callable[..., Any]:
        """Code that still computes what is `known`."""
        if self._gives(self._function, known):
            return self._function
        # Each use takes a new copy, since a function may change what it reads.
        if self._gives(snapshot(self._as_first_used), known):
            return snapshot(self._as_first_used)
        if self._may_change:
            return self._function
        raise InputError(
            f"something that the model's `{self._name}` reads has changed since the model was "
            f"first used, so the model cannot {purpose}. Restore the value, or make a new model; "
            "a function must not draw random numbers from NumPy either"
        )

    def _gives(self, function: Callable[..., Any], known: Recording) -> bool:
        try:
            return self._traced_anew(function, known.shapes, set()).digest == known.digest
        except Exception:  # it did not fail before, so it has changed
            return False

    def _traced_anew(
        self, function: Callable[..., Any], shapes: Arguments, read: set[Address]
    ) -> Recording:
        """A part under the user's own `jax.jit` would otherwise hide a change in JAX's cache."""
        may_be_cached = self._largest and self._largest.replay.holds_users_traces
        with _occasion(next(_occasions)) if may_be_cached else contextlib.nullcontext():
            return Recording(self._name, function, shapes, read)

    def _check_origin(self) -> None:
        """A function from a module is pickled by name, and finds that module's values here."""
        if self._may_change or self._origin is None or self._origin.jax_release != jax.__version__:
            return
        here = Recording(self._name, self._function, self._origin.shapes, set())
        if here.portable_digest != self._origin.digest:
            raise InputError(
                f"the model's `{self._name}` computes something else here than where the model was "
                "pickled: it, or a value that it reads from a module, differs. Restore that, or "
                "make a new model"
            )


def pinned(name: str, function: Callable[..., Any]) -> Pinned:
    return function if isinstance(function, Pinned) else Pinned(name, function)
