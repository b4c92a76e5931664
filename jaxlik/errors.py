"""The package's error and warning, and the checks of options that every method shares."""

import inspect
import math
import os
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from types import FrameType
from typing import Any

# Each alternative, and how it reads between the interest and the null.
RELATIONS = {"two-sided": "!=", "less": "<", "greater": ">"}


class InputError(ValueError):
    """Data, a model or an option that cannot be used. The message names the cause."""


class JaxlikWarning(UserWarning):
    """A result that needs care: a failed fit, an estimate on a bound, an undefined statistic."""


def warn(message: str, category: type[JaxlikWarning] = JaxlikWarning) -> None:
    """Issue a `JaxlikWarning` that points at the caller's own line.

    Args:
        message: What needs care, in one sentence.
        category: The kind of warning.

    Example:
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     warn("Two studies share a label.")
        >>> str(caught[0].message)
        'Two studies share a label.'
    """
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise `InputError` unless the option `name` is one of `choices`.

    Args:
        name: The option's name, for the message.
        value: What the user gave.
        choices: What it may be.

    Example:
        >>> check_choice("family", "poisson", ("poisson", "binomial"))
    """
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def check_alternative(alternative: object) -> None:
    """Raise `InputError` unless `alternative` is two-sided, less or greater.

    Args:
        alternative: What the user gave.

    Example:
        >>> check_alternative("less")
    """
    check_choice("alternative", alternative, RELATIONS)


def check_level(level: object) -> None:
    """Raise `InputError` unless `level` is a confidence level strictly between 0 and 1.

    Args:
        level: What the user gave.

    Example:
        >>> check_level(95)
        Traceback (most recent call last):
        jaxlik.errors.InputError: level must be between 0 and 1; got 95 (for 95% write 0.95)
    """
    if not isinstance(level, Real) or math.isnan(level):
        raise InputError(f"level must be a number between 0 and 1; got {level!r}")
    share = float(level)
    if not 0 < share < 1:
        hint = f" (for {share:g}% write {share / 100:g})" if 1 < share < 100 else ""
        raise InputError(f"level must be between 0 and 1; got {share:g}{hint}")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Raise `InputError` unless the option `name` is a whole number of at least `minimum`.

    Args:
        name: The option's name, for the message.
        value: What the user gave.
        minimum: The least that it may be.

    Example:
        >>> check_count("seed", 0, minimum=0)
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number, {minimum} or more; got {value!r}")


def check_number(name: str, value: Any) -> float:
    """`value` as a float; raises `InputError` unless it is one finite number.

    Args:
        name: The option's name, for the message.
        value: What the user gave.

    Example:
        >>> check_number("null", 1)
        1.0
    """
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number; got {value!r}")
    return number
