"""Moments of the score from simulated data, with their standard errors.

Only the sampler and the log-density are used here, never the family's K.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.inference.likelihood import Likelihood
from jaxlik.likelihood.objective import Data, Objective

# The chance that right formulas fail a whole check through Monte Carlo error.
FALSE_ALARM = 1e-4
FEWEST_DRAWS = 200

_NUMBERS_AT_ONCE = 500_000

# A mean that hangs on a few rare draws is less certain than their spread says, so each standard
# error allows for this many more of the most extreme one.
_EXTREME_DRAWS = 4


class Estimate(NamedTuple):
    mean: np.ndarray
    se: np.ndarray


def default_draws(lik: Likelihood) -> int:
    """Data sets to simulate at each point: fewer for large ones, since every unit counts."""
    return int(np.clip(1_000_000 // len(lik._data.y), 500, 20_000))


def critical_z(comparisons: int) -> float:
    """Bonferroni's limit for this many z-scores."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (2 * comparisons))


def simulate(
    lik: Likelihood, hat: np.ndarray, tilde: np.ndarray, draws: int, rng: np.random.Generator
) -> dict[str, Estimate]:
    """The mean of each of `_statistics` over at least `draws` data sets drawn at `hat`."""
    size, data = len(hat), lik._data
    batch = int(np.clip(_NUMBERS_AT_ONCE // (np.size(data.y) * size**2), 20, 1000))
    key = jax.random.key(rng.integers(2**31))
    batches = [
        jax.device_get(_summaries(lik._engine.objective, batch, key, number, hat, tilde, data))
        for number in range(math.ceil(draws / batch))
    ]
    estimates, total = {}, batch * len(batches)
    for name in batches[0]:
        means, variances, extremes = np.stack([each[name] for each in batches], axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            unseen = _EXTREME_DRAWS * extremes.max(axis=0) / total
            se = np.sqrt(variances.mean(axis=0) / total + unseen**2)
            estimates[name] = Estimate(means.mean(axis=0), se)
    return estimates


@functools.partial(jax.jit, static_argnums=(0, 1))
def _summaries(
    objective: Objective, batch: int, key: Array, number: int, hat: Array, tilde: Array, data: Data
) -> dict[str, Array]:
    def summary(values: Array) -> Array:
        mean = values.mean(axis=0)
        return jnp.stack([mean, values.var(axis=0, ddof=1), jnp.abs(values - mean).max(axis=0)])

    keys = jax.random.split(jax.random.fold_in(key, number), batch)
    return jax.tree.map(summary, _statistics(objective, keys, hat, tilde, data))


def _statistics(
    objective: Objective, keys: Array, hat: Array, tilde: Array, data: Data
) -> dict[str, Array]:
    """One value of each statistic for each data set. Units are independent, so products add."""
    outcomes = jax.vmap(lambda key: objective.sample(key, hat, data))(keys)

    def logliks(theta: Array) -> Array:
        return jax.vmap(
            lambda y: objective.each_unit(objective.family.loglik, data._replace(y=y), theta)
        )(outcomes)

    def products(left: Array, right: Array) -> Array:
        return jnp.sum(left[..., :, None] * right[..., None, :], axis=1)

    def covariances(left: Array, right: Array) -> Array:
        centred = products(left - left.mean(axis=0), right - right.mean(axis=0))
        return centred * len(keys) / (len(keys) - 1)

    scores = jax.jacfwd(logliks)
    at_hat, drop = scores(hat), logliks(hat) - logliks(tilde)
    hessian = jax.jacfwd(lambda theta: scores(theta).sum(axis=1))(hat)
    # With f and g the two densities, f·share is fg / (f + g), which is symmetric in them.
    share = jax.nn.sigmoid(-drop)
    return {
        "score": at_hat.sum(axis=1),
        "bartlett": products(at_hat, at_hat) + hessian,
        "expected_information": covariances(at_hat, at_hat),
        "S": covariances(at_hat, scores(tilde)),
        "q": covariances(at_hat, drop[..., None])[..., 0],
        "overlap": share.sum(axis=1),
        "tilt": jnp.sum(share * (1 - 2 * share), axis=1),
    }
