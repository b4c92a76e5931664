"""What holds during every call from a user: 64-bit arithmetic, and a sign of life if it is slow."""

import functools
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import jax

from jaxlik.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.5

_calls = threading.local()


def user_call(activity: str | None = None) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorates an entry point. A terminal shows its `activity`, if any, while it lasts."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*arguments: P.args, **options: P.kwargs) -> T:
            if not jax.enable_x64.value and _is_traced((arguments, options)):
                raise InputError(
                    "jaxlik needs JAX's 64-bit mode, which was switched off after the import: "
                    'call jax.config.update("jax_enable_x64", True) before tracing'
                )
            with jax.enable_x64(True), _shown(activity):
                return function(*arguments, **options)

        return call

    return decorate


def _is_traced(arguments: Any) -> bool:
    if isinstance(arguments, dict):
        arguments = list(arguments.values())
    if isinstance(arguments, list | tuple):
        return any(map(_is_traced, arguments))
    return isinstance(arguments, jax.core.Tracer)


@contextmanager
def _shown(activity: str | None) -> Iterator[None]:
    """The outermost call alone has the line, so one with no `activity` keeps it for its own bar."""
    if getattr(_calls, "under_way", False):
        yield
        return
    in_front = threading.current_thread() is threading.main_thread()
    on_terminal = in_front and sys.stderr is not None and sys.stderr.isatty()
    _calls.under_way = True
    try:
        if activity and on_terminal:
            with _ticker(activity):
                yield
        else:
            yield
    finally:
        _calls.under_way = False


@contextmanager
def _ticker(activity: str) -> Iterator[None]:
    started, finished, lock = time.monotonic(), threading.Event(), threading.Lock()
    width, show_warning = 0, warnings.showwarning

    def write(line: str) -> None:
        nonlocal width
        with lock:
            if line or width:
                print(f"\r{' ' * width}\r{line}", end="", file=sys.stderr, flush=True)
            width = len(line)

    def tick() -> None:
        pause = _QUIET_SECONDS
        while not finished.wait(pause):
            write(f"{activity}: {time.monotonic() - started:.0f} s")
            pause = _TICK_SECONDS

    def on_a_clear_line(*warning: Any, **more: Any) -> None:
        write("")
        show_warning(*warning, **more)

    thread = threading.Thread(target=tick, name="jaxlik-progress", daemon=True)
    thread.start()
    warnings.showwarning = on_a_clear_line
    try:
        yield
    finally:
        warnings.showwarning = show_warning
        finished.set()
        thread.join()
        write("")
