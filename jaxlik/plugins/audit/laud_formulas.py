"""The formulas of Laud (2017), transcribed from Appendix A. Capital letters are the paper's."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxlik.plugins.audit.exact import TwoArms


class Definition(NamedTuple):
    """One comparison. `S` takes the observed rates first; all but `p2` take `At`."""

    S: Callable[[Any, Any, "At"], Any]
    V: Callable[["At"], float]
    mu3: Callable[["At"], float]
    p2: Callable[[float, TwoArms], float] | None = None


class At(NamedTuple):
    """The contrast, the restricted estimates and the sizes."""

    theta: float
    p1: float
    p2: float
    n1: int
    n2: int

    @property
    def unbiasing(self) -> float:
        """N / (N − 1)."""
        return (self.n1 + self.n2) / (self.n1 + self.n2 - 1)


def _binomial_rd_p2(theta: float, table: TwoArms) -> float:
    X1, n1, X2, n2 = table
    X, N = X1 + X2, n1 + n2
    A, B = N, (n1 + 2 * n2) * theta - N - X
    C, D = (n2 * theta - N - 2 * X2) * theta + X, X2 * theta * (1 - theta)
    v = B**3 / (3 * A) ** 3 - B * C / (6 * A**2) + D / (2 * A)
    u = ((v > 0) - (v < 0)) * math.sqrt(B**2 / (3 * A) ** 2 - C / (3 * A))
    if u == 0:
        return -B / (3 * A)
    w = (math.pi + math.acos(min(max(v / u**3, 0), 1))) / 3
    return 2 * u * math.cos(w) - B / (3 * A)


def _poisson_rd_p2(theta: float, table: TwoArms) -> float:
    X1, n1, X2, n2 = table
    return _root(n1 + n2, (n1 + n2) * theta - (X1 + X2), -X2 * theta, +1)


def _binomial_rr_p2(theta: float, table: TwoArms) -> float:
    X1, n1, X2, n2 = table
    return _root((n1 + n2) * theta, -(n1 * theta + X1 + n2 + X2 * theta), X1 + X2, -1)


def _poisson_rr_p2(theta: float, table: TwoArms) -> float:
    X1, n1, X2, n2 = table
    return (X1 + X2) / (n1 * theta + n2)


def _or_p2(theta: float, table: TwoArms) -> float:
    X1, n1, X2, n2 = table
    X = X1 + X2
    if theta == 1:
        return X / (n1 + n2)
    return _root(n2 * (theta - 1), n1 * theta + n2 - X * (theta - 1), -X, +1)


def _root(A: float, B: float, C: float, sign: int) -> float:
    return (-B + sign * math.sqrt(max(B**2 - 4 * A * C, 0))) / (2 * A)


def _pq(p: float) -> float:
    return p * (1 - p)


def _skew(p: float) -> float:
    return p * (1 - p) * (1 - 2 * p)


DEFINITIONS = {
    ("rd", "binomial"): Definition(
        S=lambda hat1, hat2, a: hat1 - hat2 - a.theta,
        V=lambda a: (_pq(a.p1) / a.n1 + _pq(a.p2) / a.n2) * a.unbiasing,
        mu3=lambda a: _skew(a.p1) / a.n1**2 - _skew(a.p2) / a.n2**2,
        p2=_binomial_rd_p2,
    ),
    ("rd", "poisson"): Definition(
        S=lambda hat1, hat2, a: hat1 - hat2 - a.theta,
        V=lambda a: a.p1 / a.n1 + a.p2 / a.n2,
        mu3=lambda a: a.p1 / a.n1**2 - a.p2 / a.n2**2,
        p2=_poisson_rd_p2,
    ),
    ("rr", "binomial"): Definition(
        S=lambda hat1, hat2, a: hat1 - hat2 * a.theta,
        V=lambda a: (_pq(a.p1) / a.n1 + a.theta**2 * _pq(a.p2) / a.n2) * a.unbiasing,
        mu3=lambda a: _skew(a.p1) / a.n1**2 - a.theta**3 * _skew(a.p2) / a.n2**2,
        p2=_binomial_rr_p2,
    ),
    ("rr", "poisson"): Definition(
        S=lambda hat1, hat2, a: hat1 - hat2 * a.theta,
        V=lambda a: a.p1 / a.n1 + a.theta**2 * a.p2 / a.n2,
        mu3=lambda a: a.p1 / a.n1**2 - a.theta**3 * a.p2 / a.n2**2,
        p2=_poisson_rr_p2,
    ),
    ("or", "binomial"): Definition(
        S=lambda hat1, hat2, a: (hat1 - a.p1) / _pq(a.p1) - (hat2 - a.p2) / _pq(a.p2),
        V=lambda a: (1 / (a.n1 * _pq(a.p1)) + 1 / (a.n2 * _pq(a.p2))) * a.unbiasing,
        mu3=lambda a: (
            (1 - 2 * a.p1) / (a.n1 * _pq(a.p1)) ** 2 - (1 - 2 * a.p2) / (a.n2 * _pq(a.p2)) ** 2
        ),
        p2=_or_p2,
    ),
    ("rate", "binomial"): Definition(
        S=lambda hat1, hat2, a: hat1 - a.theta,
        V=lambda a: _pq(a.theta) / a.n1,
        mu3=lambda a: _skew(a.theta) / a.n1**2,
    ),
    ("rate", "poisson"): Definition(
        S=lambda hat1, hat2, a: hat1 - a.theta,
        V=lambda a: a.theta / a.n1,
        mu3=lambda a: a.theta / a.n1**2,
    ),
}


def or_second_S(X1: int, a: At) -> float:
    return (X1 - a.n1 * a.p1) * (1 / (a.n1 * _pq(a.p1)) + 1 / (a.n2 * _pq(a.p2)))


def or_p1_in_section_2(theta: float, p2: float) -> float:
    return p2 * theta * (1 + p2 * (theta - 1))


def or_p1_in_appendix(theta: float, p2: float) -> float:
    return p2 * theta / (1 + p2 * (theta - 1))


def single_rate_limits(family: str, x: int, n: int, z: float) -> tuple[float, float]:
    """The closed form of A.4."""
    D = (z**2 - 1) / (6 * n) - x / n
    E = 1 - (z**2 - 1) / (3 * n)
    if family == "binomial":
        A, B = E**2 + z**2 / n, 2 * D * E - z**2 / n
    else:
        A, B = 1, 2 * D - z**2 / n
    lower = 0.0 if x == 0 else _root(A, B, D**2, -1)
    return lower, 1.0 if family == "binomial" and x == n else _root(A, B, D**2, +1)


def corrected_single_rate_limits(family: str, x: int, n: int, z: float) -> tuple[float, float]:
    lower, upper = single_rate_limits(family, x, n, z)
    few = (z**2 - 1) / 6
    return 0.0 if x <= few else lower, 1.0 if family == "binomial" and n - x <= few else upper


def Z(S: float, V: float, mu3: float) -> float:
    """The test statistic of A.5."""
    return _root(mu3 / (6 * V), math.sqrt(V), -(S + mu3 / (6 * V)), +1)
