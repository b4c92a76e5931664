"""Any family, from a log-density and a sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.errors import InputError
from jaxlik.models.expectations import CLOSED_FORM, Expectations, by_draws
from jaxlik.models.family import Family, Unit, Values, evaluate, plain, refuse_first
from jaxlik.models.parameters import Named

# Keeps these draws apart from those of a simulation study that has the same seed.
_PURPOSE = 0x4B


@dataclass(frozen=True)
class Custom(Family):
    logpdf: Callable[[Any, Any, Any], Any]
    sampler: Callable[[Any, Any, Any], Any] | None
    expected_logpdf: Callable[[Any, Any, Any], Any] | None
    draws: int
    seed: int
    mask: str | None = None

    @property
    def expectations(self) -> Expectations:
        return by_draws(self.draws) if self.expected_logpdf is None else CLOSED_FORM

    def loglik(self, p: Values, unit: Unit) -> Array:
        return _if_observed(unit, _scalar("logpdf(p, x, y)", self.logpdf, p, unit.x, unit.y))

    def expected_loglik(self, truth: Values, p: Values, unit: Unit) -> Array:
        """By weights on fixed draws, whose derivative in `truth` is the centred score."""
        if self.expected_logpdf is not None:
            name = "expected_logpdf(truth, p, x)"
            return _if_observed(unit, _scalar(name, self.expected_logpdf, truth, p, unit.x))
        outcomes = self.outcomes(Named("parameter", lax.stop_gradient(dict(truth))), unit)

        def logliks(at: Values) -> Array:
            return jax.vmap(lambda y: self.loglik(at, unit._replace(y=y)))(outcomes)

        at_truth = logliks(truth)
        weights = jnp.exp(at_truth - lax.stop_gradient(at_truth))
        return jnp.sum(weights * logliks(p)) / jnp.sum(weights)

    def outcomes(self, p: Values, unit: Unit) -> Array:
        """The unit's Monte Carlo draws, which use the same random numbers at every `p`."""
        key = jax.random.fold_in(jax.random.key(self.seed), _PURPOSE)
        keys = jax.random.split(jax.random.fold_in(key, unit.stream), self.draws)
        return jax.vmap(lambda key: self.sample(key, p, unit))(keys)

    def outcome(self, p: Values, x: Values) -> Array:
        return self._draw(jax.random.key(0), p, x)

    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        outcome = self._draw(key, p, unit.x)
        if outcome.size != unit.y.size:
            raise InputError(
                f"sample(key, p, x) returned shape {outcome.shape}, but each unit of y has shape "
                f"{unit.y.shape}; it draws one unit"
            )
        return outcome.reshape(unit.y.shape)

    def touch(self, p: Values, unit: Unit) -> None:
        self.loglik(p, unit)
        if self.sampler is not None:
            self.sample(jax.random.key(0), p, unit)
        if self.expected_logpdf is not None:
            self.expected_loglik(p, p, unit)

    def describe(self, p: Values, unit: Unit) -> Mapping[str, Array]:
        return {"logpdf": self.loglik(p, unit)}

    def check(self, described: Mapping[str, np.ndarray], y: np.ndarray, where: str) -> None:
        refuse_first(
            ~np.isfinite(described["logpdf"]),
            lambda i: (
                f"logpdf(p, x, y) is {described['logpdf'][i]} for unit {i} (counting from 0) "
                f"{where}, where y is {plain(y[i])}"
            ),
        )

    def check_observed(self, observed: np.ndarray) -> None:
        seen = observed.reshape(len(observed), -1)
        if np.any(seen.any(axis=1) & ~seen.all(axis=1)):
            raise InputError(
                "a CustomModel's unit must be observed whole or not at all: jaxlik cannot "
                "integrate part of an outcome out of logpdf. Pass the mask as a covariate, with "
                "any number in y's gaps, and write the marginal density"
            )

    def _draw(self, key: Array, p: Values, x: Values) -> Array:
        if self.sampler is None:
            raise InputError("this CustomModel has no `sample`, so it cannot draw data")
        return evaluate("sample(key, p, x)", self.sampler, key, p, x)


def _if_observed(unit: Unit, value: Array) -> Array:
    """0 for a unit that is not observed, and NaN for one that a generator left observed in part."""
    if unit.observed is None:
        return value
    return jnp.where(jnp.all(unit.observed), value, jnp.where(jnp.any(unit.observed), jnp.nan, 0))


def _scalar(name: str, function: Callable[..., Any], *arguments: Any) -> Array:
    value = evaluate(name, function, *arguments)
    if value.size != 1:
        raise InputError(
            f"{name} returned shape {value.shape}; it must give one number for one unit"
        )
    return value.reshape(())
