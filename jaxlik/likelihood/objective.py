"""A data set's log-likelihood, and everything that differentiation derives from it.

With K(a, b) the log-likelihood at b averaged over data drawn at a, the derivative of K in a is a
covariance with the score at a. That gives Skovgaard's S and q and the expected information.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.compiler.unrolling import across_units
from jaxlik.likelihood.directions import (
    Theta,
    jacobian,
    reaching_matrices,
    unpack,
    value_and_gradient,
)
from jaxlik.likelihood.preconditioner import Preconditioner
from jaxlik.models.cost import UnitCost
from jaxlik.models.family import Family, Unit
from jaxlik.models.parameters import Named, ParameterSpace
from jaxlik.numerics.linalg import symmetric
from jaxlik.numerics.shapes import Matrix, Truth, Vector

# A tree of arrays that add up over the units. Only the objective that made it can read it.
Sums = Any


class Data(NamedTuple):
    """One data set. Every array of the first five fields has the units on its first axis."""

    y: Any
    x: Mapping[str, Any]
    streams: Any = None  # each unit's random stream; its position by default
    observed: Any = None  # true where y was seen; None if all of it was
    present: Any = None  # false for a unit that is padding; None if there is none
    preconditioner: Preconditioner | None = None  # if so, methods take its points for theta
    overall: Any = None  # what a `FirstPass` found from all units, if one was made


class Expansion(NamedTuple):
    """The log-likelihood to second order around one point."""

    loglik: Array
    score: Array
    information: Array

    @staticmethod
    def blank(size: int) -> "Expansion":
        """A stand-in of the right shapes, where nothing was evaluated."""
        return Expansion._make((np.float64(0), np.zeros(size), np.eye(size)))


class FirstPass(NamedTuple):
    """Sums over the units, and what to conclude from them, that make the other sums cheaper."""

    sums: Callable[[Array, Data], Sums]
    conclude: Callable[[Sums], Any]


@dataclass(frozen=True, eq=False)
class Objective:
    """A family on a parameter space. Every method is pure, and takes theta as a vector."""

    family: Family
    space: ParameterSpace

    def cost(self, data: Data) -> UnitCost:
        """What the family says of one of these units."""
        return self.family.cost(math.prod(data.y.shape[1:]))

    @property
    def nuisance_parameters(self) -> int:
        """How many can bias the r of one interest."""
        return self.space.size - 1

    @property
    def suits_scalars(self) -> bool:
        """Whether its sums are few enough for a CPU's batch to be compiled number by number."""
        return True

    @property
    def first_pass(self) -> FirstPass | None:
        """A route may make it, at the point of an expansion or at S's tilde."""
        return None

    def loglik(self, theta: Theta, data: Data) -> Array:
        """The log-likelihood less `constant`."""
        return self._sum(self.family.loglik, data, theta)

    def constant(self, theta: Array, data: Data) -> Array:
        return across_units(self._sum(self.family.constant, data, theta))

    def expected_loglik(self, truth: Array, theta: Theta, data: Data) -> Array:
        return self._sum(self.family.expected_loglik, data, truth, theta)

    def expand(self, theta: Array, data: Data, expected: Array | None = None) -> Expansion:
        """Value, score and information: the expected one if `expected`, else the observed."""
        return self.expansion_from(self.unit_sums(theta, data, expected), theta, expected)

    def expansion_from(self, sums: Sums, theta: Array, expected: Truth | None) -> Expansion:
        """The expansion, once `unit_sums` has been added up over all blocks of units.

        Every route calls this. So whatever is not itself a sum over the units belongs here: a
        function of such sums, or an adjustment to the score.
        """
        return sums

    def unit_sums(self, theta: Array, data: Data, expected: Array | None = None) -> Sums:
        """All that `expand` needs of the data. It must add up over the units."""
        if expected is None or not self.family.expectations.scoring:
            return across_units(self._observed(theta, data))
        # For a large unit, a branch costs less than the products of matrices that it saves.
        if self.cost(data).is_large:
            return across_units(lax.cond(expected, self._expected, self._observed, theta, data))
        loglik, score = jax.value_and_grad(self.loglik)(theta, data)
        hessian = jax.jacfwd(jax.grad(self._working))(theta, theta, data, expected)
        return across_units(Expansion(loglik, score, -symmetric(hessian)))

    def expanded(self, theta: Array, data: Data) -> Array:
        """One number that reads all of the model that `expand` and `constant` do."""
        total = self.loglik(theta, data) + self.constant(theta, data)
        if not self.family.expectations.scoring:
            return total
        if self.cost(data).is_large:
            return total + self.expected_loglik(2 * theta, theta, data)
        return total + self._working(theta, 2 * theta, data, total > 0)

    def skovgaard(self, hat: Array, tilde: Array, data: Data) -> tuple[Matrix, Vector]:
        """Covariances at `hat` of its score with the score at (S), and drop to (q), `tilde`."""
        return self.skovgaard_from(self.skovgaard_sums(hat, tilde, data), hat, tilde)

    def skovgaard_from(self, sums: Sums, hat: Vector, tilde: Vector) -> tuple[Matrix, Vector]:
        """As `expansion_from` is to `expand`. It also takes NumPy's arrays, with leading axes."""
        return sums

    def skovgaard_sums(self, hat: Array, tilde: Array, data: Data) -> Sums:
        if not self.family.expectations.available:
            return jnp.full((len(hat), len(hat)), jnp.nan), jnp.full(len(hat), jnp.nan)
        S, at_tilde = self._mixed(hat, tilde, data)
        if self.family.expectations.centred:
            return across_units((S, -at_tilde))
        return across_units((S, jax.grad(self.expected_loglik)(hat, hat, data) - at_tilde))

    def expected_information(self, theta: Array, data: Data) -> Array:
        """The observed one stands in, for a family that has no expectations."""
        if not self.family.expectations.available:
            return self.expand(theta, data).information
        return across_units(symmetric(self._mixed(theta, theta, data)[0]))

    def _observed(self, theta: Array, data: Data) -> Expansion:
        def slope(moved: Theta) -> tuple[Array, tuple[Array, Array]]:
            loglik, score = value_and_gradient(lambda at: self.loglik(at, data), moved)
            return score, (loglik, score)

        hessian, (loglik, score) = self._jacobian(slope, theta, data)
        return Expansion(loglik, score, -symmetric(hessian))

    def _expected(self, theta: Array, data: Data) -> Expansion:
        loglik, score = jax.value_and_grad(self.loglik)(theta, data)
        return Expansion(loglik, score, symmetric(self._mixed(theta, theta, data)[0]))

    def _working(self, theta: Array, truth: Array, data: Data, expected: Array) -> Array:
        working = functools.partial(self.family.working_loglik, expected=expected)
        return self._sum(working, data, truth, theta)

    def _mixed(self, truth: Array, theta: Array, data: Data) -> tuple[Array, Array]:
        """K's mixed second derivative, and its first in `truth`."""

        def slope(moved: Theta) -> tuple[Array, Array]:
            gradient = jax.grad(self.expected_loglik)(truth, moved, data)
            return gradient, gradient

        return self._jacobian(slope, theta, data)

    def _jacobian(self, function: Callable[..., Any], theta: Array, data: Data) -> Any:
        def describe(p: Named) -> Any:
            return self.each_unit(functools.partial(self.family.describe, p), data)

        # A preconditioner's axes mix the parameters, so none can be taken apart.
        takes_apart = self.cost(data).is_large and data.preconditioner is None
        costly = reaching_matrices(describe, self.space.unpack(theta)) if takes_apart else []
        return jacobian(function, theta, self.space, costly)

    def sample(self, key: Array, theta: Array, data: Data) -> Array:
        """New outcomes, of the shape of `data.y`, at the same covariates."""
        return self.each_unit(
            lambda p, unit: self.family.sample(jax.random.fold_in(key, unit.stream), p, unit),
            data,
            theta,
        )

    def outcomes(self, theta: Array, data: Data) -> Array:
        """A simulated family's draws at `theta`, as (units, draws, ...)."""
        return self.each_unit(cast(Any, self.family).outcomes, data, theta)

    def score_each(self, theta: Array, outcomes: Array, data: Data) -> tuple[Array, Array]:
        """The log-likelihood and score of each of those draws."""

        def of_unit(unit: Unit) -> tuple[Array, Array]:
            def loglik(theta: Array, y: Array) -> Array:
                return self.family.loglik(self._unpack(theta, data), unit._replace(y=y))

            return jax.vmap(jax.value_and_grad(loglik), (None, 0))(theta, unit.y)

        return self.each_unit(of_unit, data._replace(y=outcomes))

    def each_unit(self, function: Callable[..., Any], data: Data, *thetas: Theta) -> Any:
        """`function(*parameters, unit)` for every unit."""
        parameters = [self._unpack(theta, data) for theta in thetas]
        streams = jnp.arange(len(data.y)) if data.streams is None else data.streams

        def one(y: Array, x: Mapping[str, Array], stream: Array, observed: Array | None) -> Any:
            return function(*parameters, Unit(y, Named("covariate", x), stream, observed))

        columns = (data.y, dict(data.x), streams, data.observed)
        if len(data.y) > 1:
            return jax.vmap(one)(*columns)
        # Without `vmap` a single unit traces sooner, and a large one may use LAPACK.
        alone = one(*jax.tree.map(lambda column: jnp.asarray(column)[0], columns))
        return jax.tree.map(lambda value: jnp.asarray(value)[None], alone)

    def _unpack(self, theta: Theta, data: Data) -> Named:
        if data.preconditioner is None:
            return unpack(self.space, theta)
        return self.space.unpack(data.preconditioner.theta(cast(Array, theta)))

    def _sum(self, function: Callable[..., Array], data: Data, *thetas: Theta) -> Array:
        terms = self.each_unit(function, data, *jax.tree.map(self.space.bounds.off_cusp, thetas))
        return jnp.sum(terms if data.present is None else jnp.where(data.present, terms, 0.0))
