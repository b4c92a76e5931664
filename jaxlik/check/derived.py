"""The values that formulas are held to, with each entry's scale and Monte Carlo error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.check import monte_carlo
from jaxlik.check.points import room
from jaxlik.errors import InputError
from jaxlik.inference.likelihood import Likelihood
from jaxlik.likelihood.objective import Data, Objective

OF_TWO_POINTS = ("S", "q")
EXPECTATIONS = ("expected_information", "S", "q")


class Values(NamedTuple):
    """One quantity at several points, which are on the first axis."""

    value: np.ndarray
    scale: np.ndarray  # how large an entry of these parameters can be, even where it is 0
    se: np.ndarray


class Derived:
    """One likelihood's quantities. `thetas` is one point, or theta_hat above theta_tilde."""

    def __init__(self, lik: Likelihood, draws: int, rng: np.random.Generator) -> None:
        self.lik, self.draws, self._rng = lik, draws, rng
        self._sizes: dict[bytes, np.ndarray] = {}
        self._simulations: dict[bytes, dict[str, monte_carlo.Estimate]] = {}

    def is_simulated(self, quantity: str) -> bool:
        return quantity in EXPECTATIONS and self.lik._engine.expectations.draws > 0

    def at(self, quantity: str, points: np.ndarray) -> Values:
        if self.is_simulated(quantity):
            value, se = np.stack([self.moments(each)[quantity] for each in points], axis=1)
        else:
            value = np.array([self.from_engine(quantity, thetas) for thetas in points])
            se = np.zeros(value.shape)
        return Values(value, self.scale(quantity, points), se)

    def from_engine(self, quantity: str, thetas: np.ndarray) -> np.ndarray:
        if quantity in OF_TWO_POINTS:
            return np.asarray(self.lik.skovgaard(*thetas)[OF_TWO_POINTS.index(quantity)])
        return np.asarray(getattr(self.lik, quantity)(*thetas))

    def simulate(
        self, statistics: monte_carlo.Statistics, thetas: np.ndarray
    ) -> dict[str, monte_carlo.Estimate]:
        return monte_carlo.simulate(statistics, self.lik, thetas, self.draws, self._rng)

    def moments(self, thetas: np.ndarray) -> dict[str, monte_carlo.Estimate]:
        key = thetas.tobytes()
        if key not in self._simulations:
            found = self.simulate(monte_carlo.score_moments, thetas)
            self._simulations[key] = found
            self._simulations.setdefault(thetas[:1].tobytes(), found)
        return self._simulations[key]

    def redraw(self) -> None:
        """Forget the simulations, so that an alarm can be confirmed on fresh data."""
        self._simulations.clear()

    def scale(self, quantity: str, points: np.ndarray) -> np.ndarray:
        """Cauchy and Schwarz's bound, roughly: every quantity is a moment of scores."""
        rows, columns = (np.array([self.sizes(t) for t in points[:, end]]) for end in (0, -1))
        if quantity in ("score", "q"):
            return rows
        return rows[:, :, None] * columns[:, None, :]

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """The typical size of each element of the score."""
        key = theta.tobytes()
        if key not in self._sizes:
            kernel = monte_carlo.kernel_of(_squared_scores, self.lik._engine.objective)
            squares = np.asarray(kernel(theta, self.lik._data))
            curvature = np.abs(np.diag(np.asarray(self.lik.observed_information(theta))))
            sizes = np.sqrt(np.maximum(squares, curvature))
            self._sizes[key] = np.where(sizes > 0, sizes, 1 / (1 + np.abs(theta)))
        return self._sizes[key]

    def steps(self, theta: np.ndarray) -> np.ndarray:
        """How far each parameter can move, either way, before the likelihood changes much."""
        return np.minimum(1 / self.sizes(theta), room(self.lik, theta))


def checked_likelihood(lik: object) -> Likelihood:
    if not isinstance(lik, Likelihood):
        raise InputError(
            f"lik must come from model.likelihood(y, covariates); got a {type(lik).__name__}"
        )
    return lik


def _squared_scores(objective: Objective, theta: Array, data: Data) -> Array:
    scores = jax.jacfwd(lambda at: objective.each_unit(objective.family.loglik, data, at))(theta)
    return jnp.sum(scores**2, axis=0)
