"""A copy of a user's function, with copies of the values that it reads.

It cannot see everything: not the attributes of a module or a class, nor into a library's objects.
So whoever uses a copy must check that it computes what the function did.
"""

import contextlib
import copy
import functools
import sys
import sysconfig
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import jax
import numpy as np

LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

_HOLDERS = (SimpleNamespace, jax.custom_jvp, jax.custom_vjp)

# A larger list or mapping is a store of data or results, and would take long to go through.
_MOST_ITEMS = 100_000


def snapshot(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` itself, if it cannot be copied."""
    try:
        return _Copier().copy(function)
    except Exception:  # a user's objects may refuse in any way
        return function


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that `code` may read."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_the_users(module: str | None) -> bool:
    """Neither jaxlik nor an installed library. A script or a notebook may have no file."""
    name = module or "__main__"
    if name.partition(".")[0] == "jaxlik" or name in sys.builtin_module_names:
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    return name == "__main__" or file is None or not file.startswith(LIBRARIES)


class _Copier:
    def __init__(self) -> None:
        self._copies: dict[int, Any] = {}  # so that shared and circular references stay so

    def copy(self, value: Any) -> Any:
        if id(value) not in self._copies:
            self._copies[id(value)] = value  # what a container that holds itself then finds
            self._copies[id(value)] = self._new_copy(value)
        return self._copies[id(value)]

    def _new_copy(self, value: Any) -> Any:
        kind = type(value)
        is_table = kind.__module__.partition(".")[0] == "pandas"
        if is_table or isinstance(value, np.ndarray | np.random.Generator | np.random.RandomState):
            return copy.deepcopy(value)
        if isinstance(value, list | tuple | dict):
            return self._container(value) if len(value) <= _MOST_ITEMS else value
        if isinstance(value, FunctionType):
            return (
                self._function(value) if _is_the_users(value.__globals__.get("__name__")) else value
            )
        if isinstance(value, MethodType):
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if isinstance(value, functools.partial):
            return kind(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if hasattr(kind, "__del__"):  # a copy would close what the original still holds open
            return value
        is_instance = hasattr(value, "__dict__") and not isinstance(value, type)
        if is_instance and (isinstance(value, _HOLDERS) or _is_the_users(kind.__module__)):
            new = self._copies[id(value)] = copy.copy(value)
            vars(new).update({name: self.copy(each) for name, each in vars(value).items()})
            return new
        return value

    def _container(self, value: list[Any] | tuple[Any, ...] | dict[Any, Any]) -> Any:
        if isinstance(value, dict):
            new = copy.copy(value)
            new.update({key: self.copy(each) for key, each in value.items()})
            return new
        return getattr(value, "_make", type(value))([self.copy(each) for each in value])

    def _function(self, function: FunctionType) -> FunctionType:
        code, cells = function.__code__, function.__closure__ or ()
        own_globals = {"__builtins__": __builtins__, "__name__": function.__module__}
        own_cells = tuple(CellType() for _ in cells)
        new = self._copies[id(function)] = FunctionType(code, own_globals, None, None, own_cells)
        new.__defaults__ = self.copy(function.__defaults__)
        new.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(new).update({name: self.copy(each) for name, each in vars(function).items()})
        for name in names_in(code) & function.__globals__.keys():
            own_globals[name] = self.copy(function.__globals__[name])
        for own, cell in zip(own_cells, cells, strict=True):
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                own.cell_contents = self.copy(cell.cell_contents)
        return new
