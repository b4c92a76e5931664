"""The two families of counts, each given by its cumulant function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.toolkit import binomial_cumulant, binomial_link, poisson_cumulant, poisson_link


class Rate(NamedTuple):
    """A rate `p` with `q` = 1 − p held apart, as the subtraction loses the digits near p = 1.

    For a Poisson rate `q` is 1, so that one formula in p and q often serves both families.
    """

    p: Any
    q: Any


@dataclass(frozen=True)
class Family:
    """Counts from a natural exponential family, per trial or per unit of exposure."""

    name: str
    cumulant: Callable[[Any], Any]
    link: Callable[[Rate], Any]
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
        """The variance and third central moment of one unit: derivatives of the cumulant."""
        mean = jax.grad(lambda eta: self.cumulant(eta).sum())
        variance = jax.grad(lambda eta: mean(eta).sum())
        eta = self.link(rate)
        return jax.jvp(variance, (eta,), (jnp.ones_like(eta),))


BINOMIAL = Family("binomial", binomial_cumulant, lambda rate: binomial_link(*rate), 1.0)
POISSON = Family("poisson", poisson_cumulant, lambda rate: poisson_link(rate.p), math.inf)
FAMILIES = {family.name: family for family in (BINOMIAL, POISSON)}
