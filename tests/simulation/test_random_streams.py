"""A seed gives the replicates that it gave in version 0.1.0, whose results these are."""

import jax
import jax.numpy as jnp
import pytest
from common_models import SAMPLE, VARIANCES, random_effects

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


@pytest.fixture(scope="module")
def fit():
    return random_effects.fit(SAMPLE, {"v": VARIANCES})


def heavy_tails(key, p, _settings):
    y = p["mu"] + jnp.sqrt(p["tau2"] + VARIANCES) * jax.random.t(key, 5.0, (8,))
    return y, {"v": jnp.asarray(VARIANCES)}


def test_the_bootstrap(fit):
    assert jl.bootstrap(fit, "mu", 0.4, reps=999, seed=2).pvalue == 0.044


def test_the_joint_bootstrap(fit):
    assert jl.bootstrap(fit, ["mu", "tau2"], [0.6, 0.5], reps=200, seed=4).pvalue == 28 / 201


@pytest.mark.parametrize(
    ("generate", "reps", "pvalue"), [(None, 399, 0.07), (heavy_tails, 199, 0.04)]
)
def test_calibration(fit, generate, reps, pvalue):
    found = jl.calibrate(fit, "mu", 0.4, level=None, reps=reps, seed=3, generate=generate)
    assert found.pvalue == pvalue


def test_a_nested_study(use):
    use("tuned")
    truth, options = {"mu": 0.0, "tau2": 0.2}, {"reps": 200, "calibrate": 39, "seed": 5}
    (cell,) = jl.simulate(random_effects, "mu", truth, generate=heavy_tails, **options).cells
    assert (cell["error_lower"]["calibrated"], cell["error_upper"]["calibrated"]) == (0.03, 0.02)
