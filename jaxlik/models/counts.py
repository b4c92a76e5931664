"""The binomial and Poisson families.

Both log-likelihoods are linear in the count, so K is the log-likelihood at the expected count.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.models.family import (
    Family,
    Unit,
    UnitFunction,
    Values,
    evaluate,
    evaluate_like_outcome,
    plain,
    refuse_first,
)
from jaxlik.models.parameters import Named
from jaxlik.numerics.sampling import sample_binomial, sample_poisson

# Stands in for an expected count of 0, where an infinite derivative times 0 would give NaN.
_VANISHING = 1e-150

# An expected count this small adds nothing to any sum over the units.
_CERTAIN = 1e-60


class _Counts(Family):
    """Counts in cells, each adding count * log(mean) - mean to the log-likelihood."""

    @abstractmethod
    def _cells(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        """The observed and the expected count of every cell."""

    def _means(self, p: Values, unit: Unit, counts: Array | float) -> Array:
        """The expected counts, to be set against `counts`."""
        return self._cells(p, unit)[1]

    def loglik(self, p: Values, unit: Unit) -> Array:
        counts = self._cells(p, unit)[0]
        means = self._means(p, unit, counts)
        possible = jnp.all(jnp.where(counts == 0, means >= 0, (counts > 0) & (means > _VANISHING)))
        return _cell_loglik(counts, means) + jnp.where(possible, 0.0, jnp.nan)

    def expected_loglik(self, truth: Values, p: Values, unit: Unit) -> Array:
        counts = self._means(truth, unit, 0.0)
        return _cell_loglik(counts + _VANISHING, self._means(p, unit, counts))

    def working_loglik(self, truth: Values, p: Values, unit: Unit, expected: Array) -> Array:
        counts, means = self._cells(truth, unit)
        counts = jnp.where(expected, means, counts)
        return _cell_loglik(counts, self._means(p, unit, counts))


def _cell_loglik(counts: Array, means: Array) -> Array:
    """Measured from the saturated fit, so that large counts lose no digits."""
    anchor = lax.stop_gradient(jnp.where(counts > 0, counts, 1.0))
    near = jnp.abs(means - anchor) < 0.5 * anchor
    log_ratio = jnp.where(
        near,
        jnp.log1p(jnp.where(near, means - anchor, 0.0) / anchor),
        jnp.log(jnp.where(near | (counts == 0), 1.0, means + _VANISHING)) - jnp.log(anchor),
    )
    return jnp.sum(counts * log_ratio - (means - counts))


def _saturated_poisson(counts: Array) -> Array:
    """The log-probability of Poisson counts at means equal to them."""
    safe = jnp.maximum(counts, _VANISHING)
    stirling = -0.5 * jnp.log(2 * jnp.pi * safe) - 1 / (12 * safe)
    exact = counts * jnp.log(safe) - counts - lax.lgamma(counts + 1)
    return jnp.sum(jnp.where(counts > 1e4, stirling, exact))


def _refuse(bad: np.ndarray, values: np.ndarray, fault: str, where: str = "") -> None:
    refuse_first(
        bad, lambda i: f"{fault} for unit {i} (counting from 0){where}: {plain(values[i])}"
    )


def _check_counts(y: np.ndarray) -> None:
    _refuse(y < 0, y, "the count y is negative")
    _refuse(abs(y - np.round(y)) > 1e-9, y, "the count y is not a whole number")


@dataclass(frozen=True)
class Poisson(_Counts):
    mean: UnitFunction
    mask: str | None = None

    def _cells(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        return unit.outcomes, evaluate_like_outcome("mean", self.mean, p, unit)

    def outcome(self, p: Values, x: Values) -> Array:
        return evaluate("mean(p, x)", self.mean, p, x)

    def moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        mean = self._cells(p, unit)[1]
        return mean, jnp.diag(mean)

    def constant(self, p: Values, unit: Unit) -> Array:
        return _saturated_poisson(unit.outcomes)

    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        return sample_poisson(key, self._cells(p, unit)[1]).reshape(unit.y.shape)

    def describe(self, p: Values, unit: Unit) -> Mapping[str, Array]:
        return {"mean": self._cells(p, unit)[1]}

    def check(self, described: Mapping[str, np.ndarray], y: np.ndarray, where: str) -> None:
        mean = described["mean"]
        _check_counts(y)
        usable = np.isfinite(mean) & (mean >= 0)
        _refuse(~usable, mean, "mean(p, x) is negative or not finite", f" {where}")


@dataclass(frozen=True)
class Binomial(_Counts):
    prob: UnitFunction
    trials: UnitFunction
    mask: str | None = None

    def _prob_and_trials(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        prob = evaluate_like_outcome("prob", self.prob, p, unit)
        return prob, evaluate_like_outcome("trials", self.trials, p, unit)

    def _cells(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        prob, trials = self._prob_and_trials(p, unit)
        events = unit.outcomes
        return jnp.stack([events, trials - events]), jnp.stack([prob, 1 - prob]) * trials

    def _means(self, p: Values, unit: Unit, counts: Array | float) -> Array:
        """A unit whose outcome has become certain no longer depends on the parameters.

        Saying so keeps out of the derivatives the overflow of a user's 1 / (1 + exp(-x)).
        """

        def means(values: dict[str, Array]) -> Array:
            return self._cells(Named("parameter", values), unit)[1]

        fixed = lax.stop_gradient({name: jnp.asarray(value, float) for name, value in p.items()})
        # A probability that is 0 on a parameter's bound does depend on it, as its slope shows.
        direction = {
            name: np.e**place + 0 * each for place, (name, each) in enumerate(fixed.items())
        }
        there, slope = jax.jvp(means, (fixed,), (direction,))
        has_died = (jnp.maximum(there, counts) < _CERTAIN) & ~(jnp.abs(slope) > _CERTAIN**0.5)
        is_certain = jnp.all(jnp.any(has_died, axis=0))
        return means({name: jnp.where(is_certain, fixed[name], p[name]) for name in fixed})

    def outcome(self, p: Values, x: Values) -> Array:
        prob = evaluate("prob(p, x)", self.prob, p, x)
        return prob if prob.ndim else evaluate("trials(p, x)", self.trials, p, x)

    def moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        prob, trials = self._prob_and_trials(p, unit)
        return trials * prob, jnp.diag(trials * prob * (1 - prob))

    def constant(self, p: Values, unit: Unit) -> Array:
        counts = self._cells(p, unit)[0]
        return _saturated_poisson(counts) - _saturated_poisson(counts.sum(axis=0))

    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        prob, trials = self._prob_and_trials(p, unit)
        return sample_binomial(key, trials, prob).reshape(unit.y.shape)

    def describe(self, p: Values, unit: Unit) -> Mapping[str, Array]:
        prob, trials = self._prob_and_trials(p, unit)
        shifted = {name: value + 1.0 for name, value in p.items()}
        return {"prob": prob, "trials": trials, "moved": self._prob_and_trials(shifted, unit)[1]}

    def check(self, described: Mapping[str, np.ndarray], y: np.ndarray, where: str) -> None:
        prob, trials = described["prob"], described["trials"]
        _check_counts(y)
        usable = np.isfinite(trials) & (trials >= 0)
        _refuse(~usable, trials, "trials(p, x) is negative or not finite")
        _refuse(trials != described["moved"], trials, "trials(p, x) depends on a parameter")
        _refuse(y.reshape(trials.shape) > trials, y, "the events y exceed the trials")
        _refuse(~((prob >= 0) & (prob <= 1)), prob, "prob(p, x) is not from 0 to 1", f" {where}")
