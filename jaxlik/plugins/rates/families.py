"""The two families of counts, each given by its cumulant function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.toolkit import binomial_cumulant, poisson_cumulant


class Rate(NamedTuple):
    """A rate `p` with `q` = 1 − p held apart, as the subtraction loses the digits near p = 1.

    For a Poisson rate `q` is 1, so that one formula in p and q often serves both families.
    """

    p: Any
    q: Any


@dataclass(frozen=True)
class RateFamily:
    """Counts from a natural exponential family, per trial or per unit of exposure."""

    name: str
    cumulant: Callable[[Any, Rate], Any]  # the generating function, of t at a rate
    from_natural: Callable[[Any], Rate]  # the rate at a natural parameter, log(p/q)
    max_rate: float

    @property
    def has_trials(self) -> bool:
        """Whether non-events are counted too."""
        return math.isfinite(self.max_rate)

    def rate(self, p: Any) -> Rate:
        """The rate `p` with its complement."""
        return Rate(p, 1 - p / self.max_rate)

    def observed(self, x: Any, n: Any) -> Rate:
        """The rate of `x` events in `n`, with its complement."""
        return Rate(x / n, (n - x / self.max_rate) / n)

    def smallest_cell(self, x: np.ndarray, n: np.ndarray) -> np.ndarray:
        """The fewer of an arm's events and, where they are counted, its non-events."""
        return np.minimum(x, n - x) if self.has_trials else x

    def central_moments(self, rate: Rate) -> tuple[Any, Any]:
        """The variance and third central moment of one unit."""
        return central_moments(lambda t: self.cumulant(t, rate))


def central_moments(cumulant: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The variance and the third central moment, from a cumulant generating function."""
    return jax.jvp(_derivative(_derivative(cumulant)), (0.0,), (1.0,))


def _derivative(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda t: jax.jvp(function, (t,), (1.0,))[1]


BINOMIAL = RateFamily(
    "binomial",
    cumulant=lambda t, rate: binomial_cumulant(t, rate.p, rate.q),
    from_natural=lambda eta: Rate(1 / (1 + jnp.exp(-eta)), 1 / (1 + jnp.exp(eta))),
    max_rate=1.0,
)
POISSON = RateFamily(
    "poisson",
    cumulant=lambda t, rate: poisson_cumulant(t, rate.p),
    from_natural=lambda eta: Rate(jnp.exp(eta), 1.0),
    max_rate=math.inf,
)
FAMILIES = {family.name: family for family in (BINOMIAL, POISSON)}
