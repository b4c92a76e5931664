"""What can happen to a statistic."""

import functools
from enum import IntFlag, auto
from typing import NamedTuple, cast

import numpy as np

from jaxlik.numerics.shapes import Number, Truth

_integer = functools.cache(np.int64)


class Flag(IntFlag):
    """What happened to one statistic at one value of the interest."""

    FIT_FAILED = auto()
    CONSTRAINED_FIT_FAILED = auto()
    UNATTAINABLE = auto()
    HIGHER_MAXIMUM = auto()
    UNIDENTIFIED = auto()
    SINGULAR_INFORMATION = auto()
    ESTIMATE_ON_BOUND = auto()
    INTEREST_ON_BOUND = auto()
    CONSTRAINED_ON_BOUND = auto()
    EXPECTED_INFORMATION = auto()
    RATIO_NOT_POSITIVE = auto()
    LARGE_ADJUSTMENT = auto()
    BRIDGED = auto()
    IRREGULAR = auto()
    GUARDED = auto()
    ZERO_OVER_ZERO = auto()
    NO_EXPECTATIONS = auto()
    INFINITE_ESTIMATE = auto()
    LOST_DIGITS = auto()
    UNBOUNDED_LIKELIHOOD = auto()
    MOVING_SUPPORT = auto()
    MANY_NUISANCE = auto()

    def where(self, happened: Truth) -> Number:
        """These flags as integers where they `happened`, and 0 elsewhere."""
        if isinstance(happened, np.bool_):  # multiplying it is ten times slower
            return cast(Number, _integer(self._value_ if happened else 0))
        return happened * self._value_

    def among(self, flags: Number) -> Truth:
        """Where any of these flags is raised in `flags`."""
        return (flags & self._value_) != 0


FAILED = Flag.FIT_FAILED | Flag.CONSTRAINED_FIT_FAILED | Flag.UNATTAINABLE | Flag.HIGHER_MAXIMUM


class Flagged(NamedTuple):
    """A number, NaN where undefined, and the `Flag`s raised on the way to it."""

    value: Number
    flags: Number


def flag_names(flags: Number | int) -> tuple[str, ...]:
    return _names(int(flags))


@functools.lru_cache
def _names(flags: int) -> tuple[str, ...]:
    return tuple(str(flag.name).lower() for flag in Flag(flags))
