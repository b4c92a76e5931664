"""A data set's log-likelihood, and everything that differentiation derives from it.

With K(a, b) the log-likelihood at b averaged over data drawn at a, the derivative of K in a is a
covariance with the score at a. That gives Skovgaard's S and q and the expected information.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxlik.compiler.unrolling import across_units
from jaxlik.models.family import Family, Unit
from jaxlik.models.parameters import Named, ParameterSpace
from jaxlik.numerics.linalg import symmetric

Method = TypeVar("Method", bound=Callable[..., Any])

# An information this large comes from a distribution that has collapsed to a point.
_DEGENERATE = 1e120


class Data(NamedTuple):
    """One data set. Every array has the units on its first axis."""

    y: Any
    x: Mapping[str, Any]
    streams: Any = None  # each unit's random stream; its position by default
    observed: Any = None  # true where y was seen; None if all of it was


class Expansion(NamedTuple):
    """The log-likelihood to second order around one point."""

    loglik: Array
    score: Array
    information: Array


def _traced_once(method: Method) -> Method:
    """`jax.jit` for each objective, so that the kernels share one trace and its derivatives."""

    @functools.wraps(method)
    def call(objective: "Objective", *arguments: Any) -> Any:
        if method not in objective.traces:
            objective.traces[method] = jax.jit(functools.partial(method, objective))
        return objective.traces[method](*arguments)

    return cast(Method, call)


@dataclass(frozen=True, eq=False)
class Objective:
    """A family on a parameter space. Every method is pure, and takes theta as a vector."""

    family: Family
    space: ParameterSpace
    traces: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.family, self.space)

    @_traced_once
    def loglik(self, theta: Array, data: Data) -> Array:
        """The log-likelihood less `constant`."""
        return self._sum(self.family.loglik, data, theta)

    def constant(self, theta: Array, data: Data) -> Array:
        return across_units(self._sum(self.family.constant, data, theta))

    @_traced_once
    def expected_loglik(self, truth: Array, theta: Array, data: Data) -> Array:
        return self._sum(self.family.expected_loglik, data, truth, theta)

    @_traced_once
    def expand(self, theta: Array, data: Data, expected: Array | None = None) -> Expansion:
        """Value, score and information: the expected one if `expected`, else the observed."""
        if not self.family.expectations.cheap:  # one pass, as the log-density may be costly

            def slope(moved: Array) -> tuple[Array, tuple[Array, Array]]:
                loglik, score = jax.value_and_grad(self.loglik)(moved, data)
                return score, (loglik, score)

            hessian, (loglik, score) = jax.jacfwd(slope, has_aux=True)(theta)
            return across_units(Expansion(loglik, score, -symmetric(hessian)))

        def working(moved: Array) -> Array:
            if expected is None:
                return self.loglik(moved, data)
            return self._sum(
                functools.partial(self.family.working_loglik, expected=expected), data, theta, moved
            )

        loglik, score = jax.value_and_grad(self.loglik)(theta, data)
        information = -symmetric(jax.jacfwd(jax.grad(working))(theta))
        return across_units(Expansion(loglik, score, information))

    def skovgaard(self, hat: Array, tilde: Array, data: Data) -> tuple[Array, Array]:
        """Covariances at `hat` of its score with the score at (S), and drop to (q), `tilde`."""

        def slope(theta: Array) -> tuple[Array, Array]:
            gradient = jax.grad(self.expected_loglik)(hat, theta, data)
            return gradient, gradient

        S, at_tilde = jax.jacfwd(slope, has_aux=True)(tilde)
        return across_units((S, slope(hat)[0] - at_tilde))

    @_traced_once
    def expected_information(self, theta: Array, data: Data) -> Array:
        S = jax.jacfwd(jax.grad(self.expected_loglik), argnums=1)(theta, theta, data)
        information = across_units(symmetric(S))
        return jnp.where(jnp.abs(information) > _DEGENERATE, jnp.inf, information)

    def sample(self, key: Array, theta: Array, data: Data) -> Array:
        """New outcomes, of the shape of `data.y`, at the same covariates."""
        return self.each_unit(
            lambda p, unit: self.family.sample(jax.random.fold_in(key, unit.stream), p, unit),
            data,
            theta,
        )

    @_traced_once
    def outcomes(self, theta: Array, data: Data) -> Array:
        """A simulated family's draws at `theta`, as (units, draws, ...)."""
        return self.each_unit(cast(Any, self.family).outcomes, data, theta)

    @_traced_once
    def score_each(self, theta: Array, outcomes: Array, data: Data) -> tuple[Array, Array]:
        """The log-likelihood and score of each of those draws."""

        def of_unit(unit: Unit) -> tuple[Array, Array]:
            def loglik(theta: Array, y: Array) -> Array:
                return self.family.loglik(self.space.unpack(theta), unit._replace(y=y))

            return jax.vmap(jax.value_and_grad(loglik), (None, 0))(theta, unit.y)

        return self.each_unit(of_unit, data._replace(y=outcomes))

    def each_unit(self, function: Callable[..., Any], data: Data, *thetas: Array) -> Any:
        """`function(*parameters, unit)` for every unit."""
        parameters = [self.space.unpack(theta) for theta in thetas]
        streams = jnp.arange(len(data.y)) if data.streams is None else data.streams

        def one(y: Array, x: Mapping[str, Array], stream: Array, observed: Array | None) -> Any:
            return function(*parameters, Unit(y, Named("covariate", x), stream, observed))

        return jax.vmap(one)(data.y, dict(data.x), streams, data.observed)

    def _sum(self, function: Callable[..., Array], data: Data, *thetas: Array) -> Array:
        return jnp.sum(self.each_unit(function, data, *thetas))
