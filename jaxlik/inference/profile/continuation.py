"""Reaching a constrained fit in stages, from one that is known.

With the interest moved far and the nuisance parameters left behind, the log-likelihood may not
even be finite: a fitted probability rounds to 1 where the outcome is 0, for instance. Then no
start can be used, though the profile is perfectly well defined.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik.numerics.shapes import Mask, Vector

_MOST_STAGES = 80
_MOST_FAILURES = 16


class Neighbour(NamedTuple):
    """A constrained fit that has been made at another value of the interest."""

    value: float
    theta: Vector


def continue_to(
    value: float, known: Neighbour, fit: Callable[[float, Vector], Vector | None], unbounded: Mask
) -> Vector | None:
    """The fit at `value`, or None. `fit(value, start)` is one local search, or None if it fails.

    Each stage starts on the line through the last two fits, in the `unbounded` coordinates.
    """
    stride, slope, failures = value - known.value, np.zeros(len(known.theta)), 0
    for _ in range(_MOST_STAGES):
        stage = value if abs(value - known.value) <= abs(stride) else known.value + stride
        if stage == known.value or failures == _MOST_FAILURES:
            break
        moved = stage - known.value
        theta = fit(stage, known.theta + slope * moved)
        if theta is None:
            stride, failures = moved / 4, failures + 1
        elif stage == value:
            return theta
        else:
            slope = np.where(unbounded, theta - known.theta, 0.0) / moved
            known, stride = Neighbour(stage, theta), 2 * moved
    return None
