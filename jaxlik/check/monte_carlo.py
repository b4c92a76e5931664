"""Moments of the score from simulated data, with their standard errors.

Only the sampler and the log-density are used here, never the family's K.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel
from jaxlik.inference.likelihood import Likelihood
from jaxlik.likelihood.objective import Data, Objective

# The chance that one simulation raises a false alarm. A second must confirm it.
FALSE_ALARM = 1e-4
FEWEST_DRAWS = 200

_NUMBERS_AT_ONCE = 500_000
_REMEMBERED_KERNELS = 32

T = TypeVar("T")

# A mean that hangs on a few rare draws is less certain than their spread says, so each standard
# error allows for this many more of the most extreme one.
_EXTREME_DRAWS = 4


# Each unit's log-likelihood, from theta and one data set's outcomes.
UnitLogliks = Callable[[Array, Array], Array]

# From those, the simulated outcomes and two thetas: one value of each statistic for each data set.
Statistics = Callable[[UnitLogliks, Array, Array, Array], dict[str, Array]]


class Estimate(NamedTuple):
    mean: np.ndarray
    se: np.ndarray


@functools.lru_cache(_REMEMBERED_KERNELS)
def kernel_of(function: Callable[..., T], *fixed: Any) -> Kernel[T]:
    """`function`, compiled with its first arguments `fixed`."""
    return Kernel(functools.partial(function, *fixed))


def default_draws(lik: Likelihood) -> int:
    """Data sets to simulate at each point: fewer for large ones, since every unit counts."""
    return int(np.clip(1_000_000 // len(lik._data.y), FEWEST_DRAWS, 20_000))


def critical_z(comparisons: int) -> float:
    """Bonferroni's limit for this many z-scores."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (2 * comparisons))


def simulate(
    statistics: Statistics,
    lik: Likelihood,
    thetas: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> dict[str, Estimate]:
    """The mean of each statistic over at least `draws` data sets drawn at the first of `thetas`."""
    objective, data, hat, tilde = lik._engine.objective, lik._data, thetas[0], thetas[-1]
    batch = int(np.clip(_NUMBERS_AT_ONCE // (np.size(data.y) * len(hat) ** 2), 20, 1000))
    batches = []
    for seed in rng.integers(2**63, size=math.ceil(draws / batch)):
        outcomes = kernel_of(_draw, objective, batch)(seed, hat, data)
        batches.append(
            jax.device_get(kernel_of(_summaries, statistics, objective)(outcomes, hat, tilde, data))
        )
    estimates, total = {}, batch * len(batches)
    for name in batches[0]:
        means, variances, extremes = np.stack([each[name] for each in batches], axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            unseen = _EXTREME_DRAWS * extremes.max(axis=0) / total
            se = np.sqrt(variances.mean(axis=0) / total + unseen**2)
            estimates[name] = Estimate(means.mean(axis=0), se)
    return estimates


def score_moments(logliks: UnitLogliks, ys: Array, hat: Array, tilde: Array) -> dict[str, Array]:
    """Units are independent, so their products are summed and cross terms left out."""

    def products(left: Array, right: Array) -> Array:
        return left.mT @ right

    def covariances(left: Array, right: Array) -> Array:
        centred = products(left - left.mean(axis=0), right - right.mean(axis=0))
        return centred * len(left) / (len(left) - 1)

    values, scores = (jax.vmap(each, (None, 0)) for each in (logliks, jax.jacfwd(logliks)))
    at_hat, drop = scores(hat, ys), values(hat, ys) - values(tilde, ys)
    hessian = jax.vmap(jax.hessian(lambda *at: logliks(*at).sum()), (None, 0))(hat, ys)
    return {
        "score": at_hat.sum(axis=1),
        "bartlett": products(at_hat, at_hat) + hessian,
        "expected_information": covariances(at_hat, at_hat),
        "S": covariances(at_hat, scores(tilde, ys)),
        "q": covariances(at_hat, drop[..., None])[..., 0],
    }


def overlaps(logliks: UnitLogliks, ys: Array, hat: Array, tilde: Array) -> dict[str, Array]:
    """With f and g the two densities, f times `share` is fg / (f + g): symmetric in the two."""
    # A draw that has underflowed to the edge of the support has no density, and no share.
    share = jnp.nan_to_num(
        jax.vmap(lambda y: jax.nn.sigmoid(logliks(tilde, y) - logliks(hat, y)))(ys)
    )
    return {"overlap": share.sum(axis=1), "tilt": jnp.sum(share * (1 - 2 * share), axis=1)}


def _draw(objective: Objective, batch: int, seed: int, theta: Array, data: Data) -> Array:
    keys = jax.random.split(jax.random.key(seed), batch)
    return jax.vmap(lambda key: objective.sample(key, theta, data))(keys)


def _summaries(
    statistics: Statistics,
    objective: Objective,
    outcomes: Array,
    hat: Array,
    tilde: Array,
    data: Data,
) -> dict[str, Array]:
    def logliks(theta: Array, y: Array) -> Array:
        return objective.each_unit(objective.family.loglik, data._replace(y=y), theta)

    def summary(values: Array) -> Array:
        mean = values.mean(axis=0)
        return jnp.stack([mean, values.var(axis=0, ddof=1), jnp.abs(values - mean).max(axis=0)])

    return jax.tree.map(summary, statistics(logliks, outcomes, hat, tilde))
