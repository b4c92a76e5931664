"""Root finding for a costly function of one number."""

import math
from collections.abc import Callable

_MOST_STEPS = 200


def find_root(function: Callable[[float], float], a: float, b: float, tolerance: float) -> float:
    """A sign change between `a` and `b`, by Chandrupatla's method; NaN if the function gives one.

    SciPy has this, but importing it would take longer than a whole analysis.
    """
    f_a, f_b, share = function(a), function(b), 0.5
    for _ in range(_MOST_STEPS):
        nearest, smallest = (a, f_a) if abs(f_a) < abs(f_b) else (b, f_b)
        least_share = (tolerance + 4e-16 * abs(nearest)) / abs(b - a) if a != b else 1.0
        if smallest == 0 or least_share >= 0.5:
            return nearest
        new = a + min(max(share, least_share), 1 - least_share) * (b - a)
        f_new = function(new)
        if math.isnan(f_new):
            return math.nan
        if (f_new > 0) == (f_a > 0):
            c, f_c = a, f_a
        else:
            c, f_c, b, f_b = b, f_b, a, f_a
        a, f_a = new, f_new
        spacing, rise = (a - b) / (c - b), (f_a - f_b) / (f_c - f_b)
        share = 0.5
        if rise**2 < spacing and (1 - rise) ** 2 < 1 - spacing:  # an inverse parabola is safe
            share = f_a / (f_b - f_a) * f_c / (f_b - f_c)
            share += (c - a) / (b - a) * f_a / (f_c - f_a) * f_b / (f_c - f_b)
    return math.nan
