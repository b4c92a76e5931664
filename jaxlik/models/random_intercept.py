"""Normal clusters whose outcomes share one random effect, at a cost linear in a cluster's size.

The covariance diag(within) + between has a closed inverse, so no matrix is factorised.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlik.errors import InputError
from jaxlik.models.family import Unit, UnitFunction, Values, evaluate, evaluate_like_outcome
from jaxlik.models.gaussian import Gaussian
from jaxlik.models.pinned import pinned


class _Cluster(NamedTuple):
    """A cluster's moments, with a mean and a variance of 0 where an outcome is not observed."""

    mean: Array
    within: Array
    between: Array


@dataclass(frozen=True)
class RandomIntercept(Gaussian):
    within: UnitFunction = field(kw_only=True)
    between: UnitFunction = field(kw_only=True)

    @classmethod
    def of(
        cls, mean: UnitFunction, within: UnitFunction, between: UnitFunction, mask: str | None
    ) -> Self:
        mean, within, between = map(pinned, ("mean", "within", "between"), (mean, within, between))
        cov = functools.partial(_full_covariance, mean, within, between)
        return cls(mean, cov, mask, within=within, between=between)

    def loglik(self, p: Values, unit: Unit) -> Array:
        return self._averaged_over(_as_observed(unit), p, unit)

    def expected_loglik(self, truth: Values, p: Values, unit: Unit) -> Array:
        return self._averaged_over(self._cluster(truth, unit), p, unit)

    def working_loglik(self, truth: Values, p: Values, unit: Unit, expected: Array) -> Array:
        pairs = zip(self._cluster(truth, unit), _as_observed(unit), strict=True)
        return self._averaged_over(
            _Cluster(*(jnp.where(expected, *pair) for pair in pairs)), p, unit
        )

    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        mean, within, between = self._cluster(p, unit)
        noise = jax.random.normal(key, (len(mean) + 1,))
        y = mean + jnp.sqrt(within) * noise[1:] + jnp.sqrt(between) * noise[0]
        return y.reshape(unit.y.shape)

    def times_covariance(self, p: Values, unit: Unit, columns: Array) -> Array:
        _, within, between = self._cluster(p, unit)
        seen = unit.where_observed(jnp.ones(len(within)))[:, None]
        return within[:, None] * columns + between * seen * jnp.sum(columns, axis=0)

    def solve_covariance(self, p: Values, unit: Unit, columns: Array) -> Array:
        _, within, between = self._cluster(p, unit)
        seen = unit.where_observed(jnp.ones(len(within)))
        weights = (seen / jnp.where(seen > 0, within, 1.0))[:, None]
        total = jnp.sum(weights)
        centre = jnp.sum(weights * columns, axis=0) / jnp.where(total > 0, total, 1.0)
        return weights * (columns - centre + centre / (1 + between * total))

    def _cluster(self, p: Values, unit: Unit) -> _Cluster:
        return _Cluster(
            evaluate_like_outcome("mean", self.mean, p, unit),
            evaluate_like_outcome("within", self.within, p, unit),
            _between(self.between, p, unit.x),
        )

    def _averaged_over(self, drawn: _Cluster, p: Values, unit: Unit) -> Array:
        """The log-density at `p`, averaged over outcomes with the moments `drawn`."""
        mean, within, between = self._cluster(p, unit)
        seen = unit.where_observed(jnp.ones(len(mean)))
        within = jnp.where(seen > 0, within, 1.0)
        weights = seen / within
        total = jnp.sum(weights)
        shares, inflation = weights / jnp.where(total > 0, total, 1.0), 1 + between * total
        # Splitting off the weighted mean avoids cancellation when `between` dominates.
        residuals = drawn.mean - mean
        centre = jnp.sum(shares * residuals)
        about_centre = jnp.sum(weights * ((residuals - centre) ** 2 + (1 - shares) * drawn.within))
        of_centre = centre**2 + drawn.between + jnp.sum(shares**2 * drawn.within)
        logdet = jnp.sum(jnp.log(within)) + jnp.log(inflation)
        return -0.5 * (logdet + about_centre + of_centre * total / inflation)


def _as_observed(unit: Unit) -> _Cluster:
    return _Cluster(unit.outcomes, jnp.zeros(unit.y.size), jnp.zeros(()))


def _between(function: UnitFunction, p: Values, x: Values) -> Array:
    value = evaluate("between(p, x)", function, p, x)
    if value.size != 1:
        raise InputError(f"between(p, x) returned shape {value.shape}, but it must be a scalar")
    return value.reshape(())


def _full_covariance(
    mean: UnitFunction, within: UnitFunction, between: UnitFunction, p: Values, x: Values
) -> Array:
    own, means = evaluate("within(p, x)", within, p, x), evaluate("mean(p, x)", mean, p, x)
    if own.ndim == means.ndim == 0:
        raise InputError("mean(p, x) or within(p, x) must have a value for each outcome of a unit")
    return jnp.diag(jnp.broadcast_arrays(own, means)[0].reshape(-1)) + _between(between, p, x)
