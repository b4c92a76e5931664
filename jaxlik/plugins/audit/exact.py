"""Derived values that need no closed form: sums over outcomes, quadrature, and roots."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlik.toolkit import find_roots


class TwoArms(NamedTuple):
    """Events and sizes of two arms. A single rate uses the first arm alone."""

    x1: int
    n1: int
    x2: int
    n2: int


def normal_covariance(
    pair: Sequence[Callable[..., np.ndarray]], mean: Any, cov: np.ndarray
) -> float:
    """Summed over bivariate normal studies; exact for two polynomials of degree two or less."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(itertools.product(nodes, repeat=2)))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    y = mean + np.einsum("nab,gb->gna", np.linalg.cholesky(cov), grid)
    left, right = (values - weights @ values for values in (function(y) for function in pair))
    return float(np.sum(weights @ (left * right)))


def distribution(family: str, rate: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Every count with a probability that matters, and those probabilities."""
    from scipy.special import gammaln, xlogy

    mean = rate * size
    x = np.arange(1 + (size if family == "binomial" else int(mean + 15 * math.sqrt(mean) + 40)))
    if family == "poisson":
        return x, np.exp(xlogy(x, mean) - mean - gammaln(x + 1))
    ways = np.array([math.comb(size, count) for count in x], float)
    return x, ways * rate**x * (1 - rate) ** (size - x)


def central_moments(values: np.ndarray, probabilities: np.ndarray) -> tuple[float, float]:
    """The variance and the third central moment."""
    deviations = values - np.sum(probabilities * values)
    return np.sum(probabilities * deviations**2), np.sum(probabilities * deviations**3)


def first_rate(contrast: str, theta: float, p2: Any) -> Any:
    """The rate of arm 1 that the contrast's definition asks for."""
    if contrast == "rd":
        return p2 + theta
    if contrast == "rr":
        return p2 * theta
    return 1 / (1 + (1 - p2) / (p2 * theta))


def restricted_rates(
    contrast: str, family: str, theta: float, table: TwoArms
) -> tuple[float, float]:
    """The maximum of the likelihood at contrast = theta, from the root of its slope."""

    def loglik(p2: complex) -> complex:
        total = 0j
        for p, x, n in [(first_rate(contrast, theta, p2), *table[:2]), (p2, *table[2:])]:
            total += x * np.log(p) + ((n - x) * np.log(1 - p) if family == "binomial" else -n * p)
        return total

    lower = max(0.0, -theta) if contrast == "rd" else 0.0
    upper = lower + table.x1 / table.n1 + table.x2 / table.n2 + table.x1 / table.n2 + 1
    if family == "binomial":
        upper = min(1.0, 1 - theta if contrast == "rd" else 1 / theta if contrast == "rr" else 1)
    inset = 1e-15 * upper
    # A step along the imaginary axis gives the slope without cancellation.
    p2 = falling_root(lambda p: 1e60 * loglik(p + 1e-60j).imag, lower + inset, upper - inset)
    return first_rate(contrast, theta, p2), p2


def falling_root(function: Callable[[float], float], lower: float, upper: float) -> float:
    """Where `function` turns from positive to negative, or the end at which it would."""
    ends = np.array([[lower], [np.inf], [upper], [-np.inf]])
    return float(find_roots(lambda x, _: np.array([function(x[0])]), *ends)[0])
