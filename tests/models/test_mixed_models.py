"""Mixed models and repeated measures, against lme4 and nlme; see mixed_models_origin.md."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxlik as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")]
FOLDER = Path(__file__).parents[1] / "reference"
REFERENCE = json.loads((FOLDER / "mixed_models.json").read_text())


def random_slopes(coefficients):
    return jl.GaussianModel(
        {
            "beta": jl.real(np.zeros(coefficients)),
            "G": jl.covariance(np.eye(2)),
            "sigma2": jl.positive(1.0),
        },
        mean=lambda p, x: x["X"] @ p["beta"],
        cov=lambda p, x: x["Z"] @ p["G"] @ x["Z"].T + p["sigma2"] * jnp.eye(len(x["Z"])),
    )


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def assert_same_fit(fit, expected, rtol, errors_times=1.0):
    assert fit.converged
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    for name, estimate in fit.params.items():
        np.testing.assert_allclose(estimate, expected[name], rtol=rtol)
    np.testing.assert_allclose(fit.se["beta"] * errors_times, expected["se"], rtol=rtol)


@pytest.fixture(scope="module")
def sleep_model():
    return random_slopes(2)


@pytest.fixture(scope="module")
def sleep(sleep_model):
    frame = pd.read_csv(FOLDER / "sleepstudy.csv")
    line = with_intercept(frame.Days)
    units = jl.units(frame, "Subject", "Reaction", matrices={"X": line, "Z": line})
    return sleep_model.fit(*units)


def test_sleepstudy(sleep):
    expected = REFERENCE["sleepstudy"]
    assert_same_fit(sleep, expected["ml"], 1e-5)
    assert_same_fit(sleep.reml(["beta"]), expected["reml"], 1e-5)
    limits = sleep.interval("beta[1]", method="r")
    assert tuple(limits) == pytest.approx(expected["slope_limits"], abs=1e-5)
    # lme4 interpolates these limits by a spline.
    limits = np.sqrt(tuple(sleep.interval("sigma2", method="r")))
    assert limits == pytest.approx(expected["sigma_limits"], abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_wstar_is_the_square_of_rstar_at_a_singular_matrix(sleep_model, seed):
    rng, line = np.random.default_rng(seed), np.tile(with_intercept(np.arange(10)), (8, 1, 1))
    noise = rng.normal(size=(8, 10))
    noise -= 0.9 * noise @ line[0] @ np.linalg.pinv(line[0])
    fit = sleep_model.fit(
        rng.normal(size=(8, 1)) * (1 + line[..., 1] / 3) + noise,
        {"X": line, "Z": line},
        noise < np.inf,
    )
    assert fit.on_boundary == ["G[0,1]"]
    joint, test = fit.joint_test(["beta[1]"], 0.5), fit.test("beta[1]", 0.5)
    assert joint.wstar.statistic == pytest.approx(test.rstar_guarded.statistic**2, rel=1e-6)
    assert joint.wstar.statistic < joint.w.statistic
    if not seed:
        reml = fit.reml("beta")
        assert (reml.converged, reml.on_boundary) == (True, ["G[0,1]"])


def test_sleepstudy_limits_within_the_covariance_matrix(sleep):
    expected = REFERENCE["sleepstudy"]
    limits = np.sqrt(tuple(sleep.interval("G[1,1]", method="r")))
    assert limits == pytest.approx(expected["slope_sd_limits"], abs=1e-4)
    joint, test = sleep.joint_test(["G[1,1]"], 15.0), sleep.test("G[1,1]", 15.0)
    assert joint.wstar.statistic == pytest.approx(test.rstar_guarded.statistic**2, rel=1e-6)


def test_chick_weight_with_its_unequal_clusters():
    frame, expected = pd.read_csv(FOLDER / "chick_weight.csv"), REFERENCE["chick_weight"]
    diets = [frame.Time * (frame.Diet == diet) for diet in (2, 3, 4)]
    matrices = {"X": with_intercept(frame.Time, *diets), "Z": with_intercept(frame.Time)}
    fit = random_slopes(5).fit(*jl.units(frame, "Chick", "weight", matrices=matrices))
    assert_same_fit(fit, expected["ml"], 1e-5)
    assert_same_fit(fit.reml(["beta"]), expected["reml"], 1e-5)
    limits = fit.interval("beta[2]", method="r")
    assert tuple(limits) == pytest.approx(expected["diet2_limits"], abs=1e-5)
    joint = fit.joint_test(["beta[2]", "beta[3]", "beta[4]"])
    assert joint.w.statistic == pytest.approx(expected["diets_w"], abs=1e-6)


def test_repeated_measures_with_dropout_and_an_unstructured_covariance():
    frame, expected = pd.read_csv(FOLDER / "orthodont_dropout.csv"), REFERENCE["dropout"]
    model = jl.GaussianModel(
        {"beta": jl.real(np.zeros(3)), "G": jl.covariance(np.eye(4))},
        mean=lambda p, x: p["beta"][0] + p["beta"][1] * x["age"] + p["beta"][2] * x["girl"],
        cov=lambda p, x: p["G"],
    )
    units = jl.units(frame, "child", "distance", occasion="visit")
    fit = model.fit(*units)
    # After maximum likelihood, nlme inflates the standard errors by n / (n - p) under the root.
    assert_same_fit(fit, expected["ml"], 1e-4, errors_times=np.sqrt(90 / 87))
    assert_same_fit(fit.reml(["beta"]), expected["reml"], 1e-4)
    limits = fit.interval("beta[2]", method="r")
    assert tuple(limits) == pytest.approx(expected["girl_limits"], abs=1e-5)
    np.testing.assert_allclose(fit.fitted_values[units.observed], expected["fitted"], rtol=1e-5)
    residuals = fit.standardised_residuals
    np.testing.assert_allclose(residuals[units.observed], expected["residuals"], atol=1e-4)
    assert np.isnan(residuals[~units.observed]).all()
