"""Digests of the user's code that a pickle names but does not hold.

A function from a module travels as its name, and each worker imports its own copy of the module.
"""

import functools
import hashlib
import importlib
import inspect
import io
import sys
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from jaxlik.models.snapshot import LIBRARIES, names_in

Place = tuple[str, str]  # a module, and a dotted name in it


def pickle_with_digests(task: Any) -> tuple[bytes, dict[Place, str]]:
    """The pickled `task`, and the digest of each function and constant that it will import."""
    import cloudpickle

    met: list[Any] = []

    class Watcher(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            reduced = super().reducer_override(value)
            if isinstance(value, FunctionType | type):
                met.append((value, reduced is NotImplemented))
            return reduced

    Watcher(stream := io.BytesIO()).dump(task)
    waiting: list[Place] = []
    for value, by_name in met:
        if by_name:
            waiting.append((value.__module__, value.__qualname__))
        elif isinstance(value, FunctionType):
            waiting += _read_from_modules(value)

    digests: dict[Place, str] = {}
    while waiting:
        place = waiting.pop()
        if place not in digests and _is_the_users(place[0]):
            digests[place] = digest_at(place)
            waiting += _read_by(_value_at(place), place)
    return stream.getvalue(), digests


def digest_at(place: Place) -> str:
    """Of the function or constant there; empty for anything else."""
    parts = list(_content(_value_at(place)))
    return hashlib.sha256(repr(parts).encode()).hexdigest() if parts else ""


def _is_the_users(module: str) -> bool:
    """Installed libraries are told apart by their releases, and a script travels whole."""
    file = getattr(sys.modules.get(module), "__file__", None)
    is_ours = module.partition(".")[0] in ("jaxlik", "__main__")
    return file is not None and not is_ours and not file.startswith(LIBRARIES)


def _value_at(place: Place) -> Any:
    try:
        value = functools.reduce(getattr, place[1].split("."), importlib.import_module(place[0]))
    except (ImportError, AttributeError):
        return None
    return inspect.unwrap(value) if callable(value) else value


def _read_by(value: Any, place: Place) -> Iterator[Place]:
    if isinstance(value, type) and value.__module__ == place[0]:
        members = vars(value).items()
        yield from ((place[0], f"{place[1]}.{n}") for n, m in members if inspect.isfunction(m))
    if isinstance(value, FunctionType):
        names = names_in(value.__code__)
        yield from ((value.__module__, name) for name in names if name in value.__globals__)
        yield from _read_from_modules(value)


def _read_from_modules(function: FunctionType) -> Iterator[Place]:
    """What `function` may read as `module.name`."""
    names = names_in(function.__code__)
    for module in map(function.__globals__.get, names):
        if isinstance(module, ModuleType):
            yield from ((module.__name__, name) for name in names if name in vars(module))


def _content(value: Any) -> Iterator[Any]:
    """Lists and mappings are left out: they may be caches, which differ between processes."""
    if isinstance(value, FunctionType):
        yield from _content((value.__code__, value.__defaults__))
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, [c for c in value.co_consts if isinstance(c, str)]
        yield from _content(value.co_consts)
    elif isinstance(value, tuple):
        for item in value:
            yield from _content(item)
    elif isinstance(value, Number | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
        # In single precision, since another machine may round a computed constant differently.
        with np.errstate(over="ignore"):
            yield np.asarray(value, np.float32).tobytes()
