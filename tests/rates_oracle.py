"""Tables to test on, and Laud's Appendix A written out plainly in 60-digit decimals."""

from decimal import Decimal, localcontext

import numpy as np


def small_tables(largest):
    """Rows x1, n1, x2, n2 of every table with both arms up to `largest`."""
    arms = np.array([(x, n) for n in range(1, largest + 1) for x in range(n + 1)], float)
    return np.vstack([np.repeat(arms, len(arms), 0).T, np.tile(arms.T, len(arms))])


def extreme_tables(family, count, seed):
    """Counts up to 1e9, many at or near an edge, and exposures from 1e-3 to 1e9."""
    rng = np.random.default_rng(seed)
    shape = 2, count
    n = np.round(10 ** rng.uniform(0, 9.5, shape).clip(max=9))
    x = np.where(rng.random(shape) < 0.4, rng.integers(0, 3, shape), n ** rng.random(shape))
    x = np.minimum(np.floor(x), n)
    x = np.where(rng.random(shape) < 0.4, n - x, x)
    if family == "poisson":
        n = 10 ** rng.uniform(-4, 10, shape).clip(-3, 9)
    return np.array([x[0], n[0], x[1], n[1]])


def exact_moments(table, theta, contrast, family, or_bias=False):
    """S, V, μ₃, and the restricted rates, which come from bisection on the likelihood's slope."""
    with localcontext(prec=60):
        x1, n1, x2, n2, theta = (Decimal(float(value)) for value in (*table, theta))
        binomial = int(family == "binomial")

        def variance(p):
            return p * (1 - binomial * p)

        def first_rate(p2):
            """p₁ and dp₁/dp₂."""
            if contrast == "or":
                return theta * p2 / (1 + p2 * (theta - 1)), theta / (1 + p2 * (theta - 1)) ** 2
            return (p2 + theta, 1) if contrast == "rd" else (p2 * theta, theta)

        low = max(Decimal(0), -theta) if contrast == "rd" else Decimal(0)
        high = low + (x1 + x2 + 1) / n2
        if binomial:
            high = min(
                Decimal(1), {"rd": 1 - theta, "rr": 1 / (theta or 1), "or": Decimal(1)}[contrast]
            )
        for _ in range(150):
            p2 = (low + high) / 2
            p1, slope = first_rate(p2)
            rising = (x1 - n1 * p1) / variance(p1) * slope + (x2 - n2 * p2) / variance(p2) > 0
            low, high = (p2, high) if rising else (low, p2)

        v1, v2 = variance(p1), variance(p2)
        c1, c2 = {"rd": (1, 1), "rr": (1, theta), "or": (1 / v1, 1 / v2)}[contrast]
        s = c1 * (x1 / n1 - p1) - c2 * (x2 / n2 - p2) - or_bias * (p1 - p2) / (n1 * v1 + n2 * v2)
        v = (c1**2 * v1 / n1 + c2**2 * v2 / n2) * (n1 + n2) / (n1 + n2 - binomial)
        third = c1**3 * v1 * (1 - 2 * binomial * p1) / n1**2
        third -= c2**3 * v2 * (1 - 2 * binomial * p2) / n2**2
        return tuple(map(float, (s, v, third, p1, p2)))


def z_from_moments(s, v, third):
    """The root of equation (3) that tends to S/√V."""
    gamma = third / (6 * v**1.5)
    c = s / v**0.5 + gamma
    return 2 * c / (1 + np.sqrt(1 + 4 * gamma * c))


def exact_z(table, theta, contrast, family, method="scas"):
    s, v, third, *_ = exact_moments(table, theta, contrast, family)
    return z_from_moments(s, v, third if method == "scas" else 0.0)
