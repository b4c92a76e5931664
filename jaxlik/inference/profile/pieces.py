"""The stretches inside an interval that its test rejects, and the pieces that they leave."""

import itertools
import math
from collections.abc import Callable, Sequence

from jaxlik.numerics.roots import find_root

Span = tuple[float, float]

# Two crossings this many tolerances apart are one jump, across all the values that are accepted.
_ONE_JUMP = 10


def accepted_pieces(
    statistic: Callable[[float], float],
    band: Span,
    values: Sequence[float],
    limits: Span,
    tolerance: float,
) -> list[Span]:
    """From one of the `limits` to the other, less the gaps that the ascending `values` show.

    The test rejects where the `statistic` leaves the `band`. Where that is undefined it rejects
    nothing, unless it does so on both sides.
    """

    def side(value: float) -> int:
        return (statistic(value) > band[1]) - (statistic(value) < band[0])

    def end_of_gap(rejected: int, beside: int) -> float:
        inner, outer = values[rejected], values[beside]
        sign, critical = side(inner), band[side(inner) > 0]

        def excess(value: float) -> float:
            return -1.0 if math.isnan(found := statistic(value)) else sign * (found - critical)

        if excess(outer) > 0:
            return outer
        closely = min(tolerance, 1e-8 * abs(outer - inner))
        return find_root(excess, inner, outer, closely, residual=1e-10)

    known = [k for k, value in enumerate(values) if not math.isnan(statistic(value))]
    accepted = [values[k] for k in known if side(values[k]) == 0] or [math.nan]
    lower = accepted[0] if math.isnan(limits[0]) else limits[0]
    upper = accepted[-1] if math.isnan(limits[1]) else limits[1]
    inside = [k for k in known if lower < values[k] < upper and 0 < k < len(values) - 1]
    ends = [limits[0]]
    for sign, run in itertools.groupby(inside, lambda k: side(values[k])):
        if sign:
            first, *_, last = list(run) * 2
            ends += [
                max(end_of_gap(first, first - 1), lower),
                min(end_of_gap(last, last + 1), upper),
            ]
    ends.append(limits[1])
    pieces = list(zip(ends[::2], ends[1::2], strict=True))
    return [
        (low, high)
        for k, (low, high) in enumerate(pieces)
        if k in (0, len(pieces) - 1) or high - low > _ONE_JUMP * tolerance
    ]
