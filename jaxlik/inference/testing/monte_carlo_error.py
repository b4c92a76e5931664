"""Notes on a Monte Carlo error that is large enough to change a verdict."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxlik.notes import Note, worded

_CODE = "monte_carlo_error"

# A test is given no level, so its verdict is judged at the customary ones.
_LEVELS = (0.05, 0.01)

# Other draws may move a statistic by this many standard errors.
_REACH = 2.0

# Of the statistic at a limit. With more, a tail of 0.025 may lie outside 0.020 to 0.031.
_TOLERATED_AT_A_LIMIT = 0.05

_REMEDY = "Raise the model's `draws`: four times as many halve the error."


class Uncertain(NamedTuple):
    value: float
    error: float


def of_test(statistics: Mapping[str, Uncertain], pvalue: Callable[[float], float]) -> list[Note]:
    """One note for the methods whose p-value might lie on either side of a customary level."""
    doubts = {}
    for method, (value, error) in statistics.items():
        if not error > 0 or math.isnan(value):
            continue
        low, high = value - _REACH * error, value + _REACH * error
        # A two-sided p-value is largest at 0.
        pvalues = [pvalue(each) for each in (low, high, min(max(0.0, low), high))]
        if crossed := [level for level in _LEVELS if min(pvalues) < level < max(pvalues)]:
            doubts[method] = (crossed[0], min(pvalues), max(pvalues))
    if not doubts:
        return []
    last, (level, least, most) = list(doubts.items())[-1]
    text = (
        f"{', '.join(doubts)}: the Monte Carlo error is large enough to change the verdict. With "
        f"other draws the p-value of {last} may lie anywhere from {least:.3g} to {most:.3g}, on "
        f"either side of {level:g}. {_REMEDY}"
    )
    return [Note(_CODE, tuple(doubts), text)]


def of_limit(method: str, name: str, which: str, limit: Uncertain, slope: float) -> list[Note]:
    """A note if the limit's tail is in doubt, or its side of 0. `slope` is the statistic's."""
    may_pass_zero = abs(limit.value) < _REACH * limit.error
    if not (may_pass_zero or limit.error * abs(slope) > _TOLERATED_AT_A_LIMIT):
        return []
    low, high = (limit.value + side * _REACH * limit.error for side in (-1, 1))
    text = (
        f"{method}: the {which} limit for {{name}} has a Monte Carlo error of {limit.error:.2g}, "
        f"so other draws may change the verdict on values from {low:.4g} to {high:.4g}. {_REMEDY}"
    )
    return [worded(_CODE, [method], text, name)]
