"""The process that makes a meta-analysis of counts: true risks, then counts, then estimates."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.plugins.control_rate.studies import ArmCounts, Studies, log_scale
from jaxlik.toolkit import sample_binomial, sample_poisson

Values = Mapping[str, Array]


def true_risks(key: Array, p: Values, studies: int, outcome: str, shift: Any = 0.0) -> Array:
    """Each study's log rates or log odds, treated and control. `shift` is the covariates' term.

    `p` describes the regression of the outcome, so a log ratio's slope is the arm's less 1.
    """
    noise = jax.random.normal(key, (2, studies))
    xi = p["mu"] + jnp.sqrt(p["sigma2"]) * noise[0]
    slope = p["beta1"] + (outcome == "ratio")
    return jnp.stack([p["beta0"] + shift + slope * xi + jnp.sqrt(p["tau2"]) * noise[1], xi], axis=1)


def draw_events(key: Array, risks: Array, sizes: Any, family: str) -> ArmCounts:
    if family == "poisson":
        return ArmCounts(sample_poisson(key, sizes * jnp.exp(risks)), sizes, family)
    return ArmCounts(sample_binomial(key, sizes, jax.nn.sigmoid(risks)), sizes, family)


def count_generator(studies: Studies) -> Callable[[Array, Values, Any], tuple[Array, Values]]:
    """A generator for `jaxlik.calibrate`: new counts in arms of the same sizes."""
    assert studies.counts is not None
    family, sizes, outcome = studies.counts.family, studies.counts.sizes, studies.outcome
    if family == "binomial":
        sizes = np.maximum(np.round(sizes), 1.0)  # published tables may hold corrected trials
    # Data without zeros need no correction, but their replicates may.
    correction = studies.correction or 0.5

    def generate(key: Array, p: Values, _settings: Any) -> tuple[Array, Values]:
        for_risks, for_events = jax.random.split(key)
        shift = sum(p[name] * column for name, column in studies.covariates.items())
        risks = true_risks(for_risks, p, len(sizes), outcome, shift)
        y, gamma = log_scale(draw_events(for_events, risks, sizes, family), correction, outcome)
        return y, {"gamma": gamma}

    return generate


def exposures_of(y: Array, gamma: Array, outcome: str) -> Array:
    """The exposures behind Poisson estimates: a count is 1 / variance, and a rate exp(estimate)."""
    variances = jnp.stack([gamma[:, 0, 0], gamma[:, 1, 1]], axis=1)
    if outcome == "ratio":
        y, variances = y.at[:, 0].add(y[:, 1]), variances.at[:, 0].add(-variances[:, 1])
    return jnp.exp(-y) / variances
