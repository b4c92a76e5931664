"""The origin of a covariate changes no answer while the digits last, and says so when they end."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
FOLDER = Path(__file__).parents[1] / "reference"
SLEEP = pd.read_csv(FOLDER / "sleepstudy.csv").Reaction.to_numpy().reshape(18, 10)
YEAR, SPREADSHEET_DATE, UNIX_TIME = 2015, 45000, 1_700_000_000
STEPS = np.arange(12.0)
NOISE = np.random.default_rng(0).normal(size=12)
COEFFICIENTS = {"beta": jl.real(np.zeros(3))}


def predictor(p, x):
    return jnp.sum(x["X"] * p["beta"])


def quadratic(origin):
    return np.vander(STEPS + origin, 3, increasing=True)


def trend_and_arm(origin):
    return np.column_stack([np.ones(12), STEPS + origin, STEPS % 2])


def statistics(test):
    return [each.statistic for each in test.statistics.values()]


def codes(result):
    return [note.code for note in result.notes]


linear = jl.GaussianModel(
    COEFFICIENTS | {"sigma2": jl.positive(1.0)}, predictor, lambda p, x: p["sigma2"]
)
DESIGNS = [(quadratic, YEAR), (quadratic, SPREADSHEET_DATE), (trend_and_arm, UNIX_TIME)]


@pytest.mark.parametrize(("design", "origin"), DESIGNS)
def test_a_regression_is_least_squares_on_the_centred_covariate(design, origin):
    y, centred = 0.3 * STEPS + NOISE, design(0)
    beta, (squares,), *_ = np.linalg.lstsq(centred, y)
    variance = squares * np.linalg.inv(centred.T @ centred)[2, 2]
    fit = linear.fit(y, {"X": design(origin)})
    assert (fit.converged, fit.unidentified, fit.warnings) == (True, [], [])
    assert_allclose(fit.fitted_values, centred @ beta, atol=1e-6)
    found = [fit.params["beta"][2], fit.se["beta"][2], fit.observed_se["beta"][2]]
    assert_allclose(found, [beta[2], *[np.sqrt(variance / 12)] * 2], rtol=1e-6)
    reach = np.sqrt(variance * np.expm1(stats.chi2.ppf(0.95, 1) / 12))
    assert_allclose(fit.interval("beta[2]", method="r"), beta[2] + [-reach, reach], rtol=1e-5)

    reml = fit.reml("beta")
    logdet = np.linalg.slogdet(centred.T @ centred)[1]
    loglik = -(9 * np.log(2 * np.pi * squares / 9) + 9 + logdet) / 2
    assert_allclose([reml.params["sigma2"], reml.loglik], [squares / 9, loglik], rtol=1e-4)
    assert_allclose(reml.se["sigma2"], squares / 9 * np.sqrt(2 / 9), rtol=0.03)


@pytest.mark.parametrize(("design", "origin"), DESIGNS)
def test_every_statistic_of_a_regression_ignores_the_origin(design, origin):
    near, far = (linear.fit(0.3 * STEPS + NOISE, {"X": design(at)}) for at in (0, origin))
    for null in (0.1, near.params["beta"][2] + 0.03 * near.se["beta"][2]):
        ours, theirs = far.test("beta[2]", null), near.test("beta[2]", null)
        assert_allclose(statistics(ours), statistics(theirs), atol=1e-4)
        fitted = design(origin) @ ours.constrained["beta"]
        assert_allclose(fitted, design(0) @ theirs.constrained["beta"], atol=1e-5)
    ours, theirs = (fit.joint_test(["beta[1]", "beta[2]"]) for fit in (far, near))
    assert_allclose(statistics(ours), statistics(theirs), rtol=1e-5)
    assert_allclose(ours.estimates, far.params["beta"][1:])


def test_a_coefficient_that_moves_with_the_origin_has_its_own_interval():
    """The intercept, for which the axes are put in another order."""
    y, centred = 0.3 * STEPS + NOISE, quadratic(0)
    beta, (squares,), *_ = np.linalg.lstsq(centred, y)
    weights = np.array([1, -YEAR, YEAR**2])
    variance = squares * weights @ np.linalg.solve(centred.T @ centred, weights)
    reach = np.sqrt(variance * np.expm1(stats.chi2.ppf(0.95, 1) / 12))
    interval = linear.fit(y, {"X": quadratic(YEAR)}).interval("beta[0]", method="r")
    assert_allclose(interval, weights @ beta + [-reach, reach], rtol=1e-6)


@pytest.mark.parametrize("origin", [0, YEAR, SPREADSHEET_DATE])
def test_a_column_that_follows_from_the_others_is_still_unidentified(origin):
    t = 0.1 * STEPS + origin
    fit = linear.fit(NOISE, {"X": np.column_stack([np.ones(12), t, 0.7 - t / 3])})
    assert {"beta[0]", "beta[1]", "beta[2]"} >= set(fit.unidentified) >= {"beta[1]", "beta[2]"}
    assert np.isnan(fit.se["beta"][1:]).all()
    assert not fit.reml("beta").converged


def test_a_batch_ignores_the_origin():
    y = 0.3 * STEPS + np.random.default_rng(1).normal(size=(4, 12))
    for options in (
        {"interest": "beta[2]", "intervals": "rstar_guarded"},
        {"interest": ["beta[1]", "beta[2]"]},
        {"reml": "beta"},
    ):
        near, far = (
            linear.fit_batch(y, shared={"X": quadratic(at)}, **options) for at in (0, YEAR)
        )
        assert (far.warnings, far.unidentified["beta"].any()) == ([], False)
        ours, theirs = (
            each.to_frame().filter(regex=r"^(?!.*beta\[[01]|on_|failed)") for each in (far, near)
        )
        assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)


def test_a_bootstrap_ignores_the_origin():
    near, far = (linear.fit(NOISE, {"X": quadratic(at)}) for at in (0, YEAR))
    ours, theirs = (jl.bootstrap(fit, "beta[2]", reps=40) for fit in (far, near))
    assert (ours.pvalue, ours.failed) == (theirs.pvalue, 0)


def logistic_density(p, x, y):
    return jax.scipy.stats.logistic.logpdf(y, predictor(p, x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jl.PoissonModel(COEFFICIENTS, lambda p, x: jnp.exp(predictor(p, x))),
        jl.BinomialModel(COEFFICIENTS, lambda p, x: jax.nn.sigmoid(predictor(p, x)), lambda *_: 20),
        jl.CustomModel(COEFFICIENTS, logistic_density),
        jl.CustomModel(
            COEFFICIENTS,
            logistic_density,
            lambda key, p, x: predictor(p, x) + jax.random.logistic(key),
            draws=200,
        ),
    ],
    ids=["poisson", "binomial", "density", "sampler"],
)
def test_other_families_ignore_the_origin(model):
    y = np.round(3 + STEPS + NOISE)
    for design, origin in DESIGNS:
        near, far = (model.fit(y, {"X": design(at)}) for at in (0, origin))
        assert (far.converged, far.warnings) == (True, near.warnings)
        ours, theirs = (
            [fit.loglik, fit.se["beta"][2], *statistics(fit.test("beta[2]", 0.05))]
            for fit in (far, near)
        )
        assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.slow
def test_a_curved_ridge_is_still_unidentified():
    """The observed information along it is not quite 0, since the score is not."""
    model = jl.CustomModel(
        {"a": jl.real(1.0), "b": jl.real(1.0)}, lambda p, x, y: -((y - p["a"] * p["b"]) ** 2) / 2
    )
    for mean in (1.0, 1 + 1e-8, 3.0):
        assert model.fit(mean + NOISE - NOISE.mean()).unidentified == ["a", "b"]


slopes = jl.GaussianModel(
    {"beta": jl.real(np.zeros(2)), "G": jl.covariance(np.eye(2)), "sigma2": jl.positive(1.0)},
    mean=lambda p, x: x["X"] @ p["beta"],
    cov=lambda p, x: x["X"] @ p["G"] @ x["X"].T + p["sigma2"] * jnp.eye(len(x["X"])),
)


def lines(y, origin):
    line = np.vander(np.arange(y.shape[-1]) + origin, 2, increasing=True)
    return {"X": np.tile(line, (y.shape[-2], 1, 1))}


def of_the_slope(fit):
    return [fit.params["beta"][1], fit.params["G"][1, 1], fit.params["sigma2"], fit.se["beta"][1]]


@pytest.mark.slow
@pytest.mark.parametrize("origin", [YEAR, SPREADSHEET_DATE])
def test_a_random_slope_is_lme4s_on_days_from_0(origin):
    reference = json.loads((FOLDER / "mixed_models.json").read_text())["sleepstudy"]
    fit = slopes.fit(SLEEP, lines(SLEEP, origin))
    for ours, lme4 in ((fit, reference["ml"]), (fit.reml("beta"), reference["reml"])):
        assert (ours.converged, ours.warnings) == (True, [])
        assert ours.loglik == pytest.approx(lme4["loglik"], abs=1e-6)
        expected = [lme4["beta"][1], lme4["G"][1][1], lme4["sigma2"], lme4["se"][1]]
        assert_allclose(of_the_slope(ours), expected, rtol=2e-5)
    assert_allclose(fit.interval("beta[1]", method="r"), reference["slope_limits"], atol=1e-5)


FEW = SLEEP[:8, :6]


@pytest.mark.slow
@pytest.mark.parametrize("origin", [100, YEAR, SPREADSHEET_DATE])
def test_every_statistic_of_a_random_slope_ignores_the_origin(origin):
    def answers(at):
        fit = slopes.fit(FEW, lines(FEW, at))
        intervals = [fit.interval(name) for name in ("beta[1]", "G[1,1]")]
        assert [fit.warnings, intervals[0].warnings] == [[], []]
        # The likelihood is curved in the variance, so the guard acts there, at any origin.
        codes = {note.code for note in intervals[1].notes}
        assert codes == {"guarded", "many_nuisance", "not_monotone"}
        return [
            *of_the_slope(fit),
            fit.se["G"][1, 1],
            *of_the_slope(fit.reml("beta")),
            *np.ravel(intervals),
            *statistics(fit.joint_test("beta", [240 - 5 * at, 5])),
        ]

    assert_allclose(answers(origin), answers(0), rtol=2e-5)


@pytest.mark.slow
def test_a_function_of_the_parameters_is_held_along_the_new_axes():
    def variance_at(origin):
        line = np.array([1.0, origin])
        return slopes.fit(FEW, lines(FEW, origin)).test(lambda p: line @ p["G"] @ line, 2000.0)

    assert_allclose(
        statistics(variance_at(SPREADSHEET_DATE)), statistics(variance_at(0)), rtol=1e-4
    )


@pytest.mark.slow
def test_a_covariance_is_held_as_the_function_that_it_is_from_day_0():
    """No order of the axes keeps G[0,1] a coordinate."""
    near, far = (slopes.fit(FEW, lines(FEW, origin)) for origin in (0, YEAR))
    moved = ["beta[1]", lambda p: p["G"][0, 1] - YEAR * p["G"][1, 1]]
    ours = far.joint_test(["G[0,1]", "beta[1]"], [-600_000, 5])
    assert_allclose(statistics(ours), statistics(near.joint_test(moved, [5, -600_000])), rtol=1e-5)
    assert ours.constrained["G"][0, 1] == pytest.approx(-600_000)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_singular_matrix_is_found_at_any_origin(seed):
    rng, line = np.random.default_rng(seed), lines(FEW, 0)["X"][0]
    noise = rng.normal(size=FEW.shape)
    y = (
        rng.normal(size=(8, 1)) * (1 + line[:, 1])
        + noise
        - 0.9 * noise @ line @ np.linalg.pinv(line)
    )
    near, far = (slopes.fit(y, lines(y, at)) for at in (0, SPREADSHEET_DATE))
    assert far.on_boundary == near.on_boundary == ["G[0,1]"]
    assert_allclose(of_the_slope(far), of_the_slope(near), rtol=1e-5)
    assert_allclose(*(fit.interval("beta[1]", method="r") for fit in (far, near)), atol=1e-4)


@pytest.mark.slow
def test_the_end_of_the_digits_is_visible():
    short, gone = (slopes.fit(FEW, lines(FEW, origin)) for origin in (10**6, 10**7))
    assert codes(short) == codes(short.interval("beta[1]"))[:1] == ["few_digits"]
    assert_allclose(of_the_slope(short), of_the_slope(slopes.fit(FEW, lines(FEW, 0))), rtol=1e-3)
    assert not gone.converged
    assert "rounding error hides the maximum" in gone.warnings[0]
    assert np.isnan(gone.interval("beta[1]")).all()
    assert not gone.reml("beta").converged
    for origin in (10**6, 10**7):
        assert slopes.fit_batch(FEW[None], shared=lines(FEW, origin)).failed.all()


@pytest.mark.slow
def test_a_random_effect_that_repeats_another_is_still_unidentified():
    model = jl.GaussianModel(
        {"mu": jl.real(), "G": jl.covariance(np.eye(2)), "sigma2": jl.positive(1.0)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: x["Z"] @ p["G"] @ x["Z"].T + p["sigma2"] * jnp.eye(6),
    )
    fit = model.fit(FEW, {"Z": np.full((8, 6, 2), [1.0, 2015.3])})
    assert (fit.converged, fit.unidentified) == (True, ["G[0,0]", "G[0,1]", "G[1,1]"])


def test_a_slight_asymmetry_that_is_no_rounding_error_is_refused():
    model = jl.GaussianModel(
        {"a": jl.positive()},
        lambda p, x: 0.0,
        lambda p, x: p["a"] * np.array([[2, 1], [1 + 1e-8, 2]]),
    )
    with pytest.raises(jl.InputError, match="not symmetric"):
        model.fit(NOISE.reshape(6, 2))
