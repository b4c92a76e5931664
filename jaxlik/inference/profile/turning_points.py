"""More values for a scan where a statistic turns back, since it may cross +-z between two."""

from collections.abc import Callable, Sequence

Curve = Callable[[float], float]

_MOST_STEPS_TO_A_PEAK = 60
_MOST_STEPS_TO_A_NEAR_MISS = 8

# A peak has been found once its two neighbours are within this share of its height.
_SHARPNESS = 0.1


def with_peaks(values: Sequence[float], r: Curve, z: float) -> list[float]:
    """A ratio's r can peak within a tiny part of a standard error, far from any of the `values`."""

    def is_unresolved(least: float, most: float) -> bool:
        height = -least
        return 1e-5 < height < z + 2 and most - least > _SHARPNESS * height

    return _with_minima(values, lambda at: -abs(r(at)), is_unresolved, _MOST_STEPS_TO_A_PEAK)


def with_near_misses(values: Sequence[float], statistic: Curve, z: float) -> list[float]:
    """Where the `statistic` turns back by more than it falls short of a crossing."""

    def may_cross(least: float, most: float) -> bool:
        return 0 < least < most - least

    def inside(value: float) -> float:
        return z - abs(statistic(value))

    values = _with_minima(values, inside, may_cross, _MOST_STEPS_TO_A_NEAR_MISS)
    return _with_minima(values, lambda at: -inside(at), may_cross, _MOST_STEPS_TO_A_NEAR_MISS)


def _with_minima(
    values: Sequence[float], function: Curve, goes_on: Callable[[float, float], bool], steps: int
) -> list[float]:
    """Halves the longer side of each local minimum, while it and its higher neighbour `goes_on`."""
    added = []
    for a, b, c in zip(values, values[1:], values[2:], strict=False):
        for _ in range(steps):
            before, least, after = map(function, (a, b, c))
            if not (before > least < after and goes_on(least, max(before, after))):
                break
            added.append(new := (a + b) / 2 if b - a > c - b else (b + c) / 2)
            four = sorted([a, b, c, new])
            middle = four.index(new if function(new) < least else b)
            a, b, c = four[middle - 1 : middle + 2]
    return sorted({*values, *added})
