"""Public names that are imported at first use."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_names(package: str, *modules: str) -> Callable[[str], Any]:
    """A package's `__getattr__`, which finds each name of its `__all__` when it is first used.

    Every command imports every plugin's package, so a package should not import its methods.

    Args:
        package: The package's `__name__`.
        modules: The modules of the package that define or import the names.

    Example:
        >>> find = lazy_names("jaxlik.plugins.rates", "single")
        >>> find("interval").__name__
        'interval'
    """

    def attribute(name: str) -> Any:
        for module in modules if name in sys.modules[package].__all__ else ():
            if name in (defined := vars(importlib.import_module(f"{package}.{module}"))):
                return defined[name]
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute
