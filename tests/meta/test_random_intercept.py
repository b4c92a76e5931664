"""The closed forms for a shared random effect, against dense matrices in NumPy."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxlik.models.family import Unit
from jaxlik.models.random_intercept import RandomIntercept

FAMILY = RandomIntercept.of(
    lambda p, x: p["slope"] * x["t"], lambda p, x: p["own"] + x["v"], lambda p, x: p["shared"], None
)


def cluster(seed):
    rng = np.random.default_rng(seed)
    x, seen = {"t": rng.normal(size=5), "v": rng.uniform(0.1, 2, 5)}, np.arange(5) != seed
    return Unit(rng.normal(size=5), x, np.zeros((), int), seen)


@jax.jit
def logliks(truth, p, unit):
    found = [FAMILY.loglik(p, unit), FAMILY.expected_loglik(truth, p, unit)]
    found += [FAMILY.working_loglik(truth, p, unit, flag) for flag in (False, True)]
    return [each + FAMILY.constant(p, unit) for each in found]


def dense(p, unit):
    t, v = (unit.x[name][unit.observed] for name in "tv")
    return p["slope"] * t, np.diag(p["own"] + v) + p["shared"]


@pytest.mark.parametrize(("seed", "shared"), [(0, 0.7), (3, 0.0), (9, 1e4)])
def test_the_density_and_its_expectation(seed, shared):
    unit, p = cluster(seed), {"slope": 0.4, "own": 0.2, "shared": shared}
    truth = {"slope": -1.0, "own": 0.5, "shared": 1.3}
    (mean, cov), (true_mean, true_cov) = dense(p, unit), dense(truth, unit)
    normal = multivariate_normal(mean, cov)
    density = normal.logpdf(unit.y[unit.observed])
    expected = normal.logpdf(true_mean) - np.trace(np.linalg.solve(cov, true_cov)) / 2
    found = logliks(truth, p, unit)
    assert np.array(found) == pytest.approx([density, expected] * 2, rel=1e-10)


def test_the_sampler_has_the_models_moments():
    unit, p = cluster(9), {"slope": 2.0, "own": 0.2, "shared": 0.7}
    keys = jax.random.split(jax.random.key(0), 40_000)
    draws = jax.jit(jax.vmap(lambda key: FAMILY.sample(key, p, unit)))(keys)
    mean, cov = dense(p, unit)
    assert np.mean(np.asarray(draws), axis=0) == pytest.approx(mean, abs=0.04)
    assert np.cov(draws.T) == pytest.approx(cov, abs=0.08)
