"""The one root finder: Chandrupatla's (1997) method, for one bracket or for many at once.

It bisects where a function is not smooth, so it also finds jumps. SciPy has it, but importing
SciPy's would take longer than a whole analysis.
"""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 400


def find_root(
    function: Callable[[float], float], a: float, b: float, tolerance: float, residual: float = 0.0
) -> float:
    """A sign change between `a` and `b`, as by `find_roots`; NaN if the function gives one."""
    ends = np.array([[a], [function(a)], [b], [function(b)]], float)
    (root,) = find_roots(
        lambda x, _: np.array([function(float(x[0]))]),
        *ends,
        tolerance=tolerance,
        residual=residual,
    )
    return float(root)


@np.errstate(all="ignore")
def find_roots(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    a: np.ndarray,
    fa: np.ndarray,
    b: np.ndarray,
    fb: np.ndarray,
    *,
    tolerance: float = 0.0,
    residual: float = 0.0,
) -> np.ndarray:
    """A sign change in each bracket from `a` to `b`, where the function is `fa` and `fb`.

    Args:
        function: `function(x, which)` takes one point for each of the brackets numbered in `which`.
        a, fa: One end of each bracket, and the function there.
        b, fb: The other end, and the function there.
        tolerance: A search ends within this of its root.
        residual: It also ends where the function is within this of 0.

    Example:
        >>> squares, a, b = np.array([4.0, 9.0]), np.zeros(2), np.full(2, 5.0)
        >>> find_roots(lambda x, i: x**2 - squares[i], a, -squares, b, 25 - squares).round(9)
        array([2., 3.])
    """
    root = np.where(fb == 0, b, np.nan)
    active = np.flatnonzero(~np.isnan(fa) & (fb != 0))
    a, fa, b, fb = a[active], fa[active], b[active], fb[active]
    floor = tolerance + 1e-30 * np.abs(b - a)
    new = a + np.where(np.isfinite(fa - fb), fa / (fa - fb), 0.5) * (b - a)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        value = function(new, active)
        same_side = (value < 0) == (fa < 0)
        c, fc = np.where(same_side, a, b), np.where(same_side, fa, fb)
        b, fb = np.where(same_side, b, a), np.where(same_side, fb, fa)
        a, fa = new, value

        width, size = b - a, np.abs(fa)
        xi, phi = width / (b - c), (fa - fb) / (fc - fb)
        quadratic = fa / (fc - fb) * (fc / (fa - fb) + (c - a) / width * fb / (fc - fa))
        smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        least = (2e-16 * np.abs(a) + floor) / np.abs(width)
        new = a + width * np.minimum(np.maximum(np.where(smooth, quadratic, 0.5), least), 1 - least)

        # The interpolation's error goes as the product of its three values. Where that is
        # negligible, the next point is the answer and need not be evaluated.
        foreseen = smooth & (size < 1e-6) & (size * np.abs(fb * fc) < 0.01 * residual)
        going = (size > residual) & (least < 0.5) & ~foreseen
        if not going.all():
            over, keep = np.flatnonzero(~going), np.flatnonzero(going)
            best = np.where(np.abs(fb[over]) < size[over], b[over], a[over])
            best = np.where(foreseen[over] & (least[over] < 0.5), new[over], best)
            root[active[over]] = np.where(np.isnan(fa[over]), np.nan, best)
            active, a, fa, b, fb, new, floor = (v[keep] for v in (active, a, fa, b, fb, new, floor))
    return root
