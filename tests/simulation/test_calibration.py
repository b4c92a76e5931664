"""Calibration, on a model whose exact answers are Student's and the chi-squared."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, normal, random_effects
from scipy import stats

import jaxlik as jl

TRUTH, GRID = {"mu": 1.0, "var": 2.0}, {"units": [8]}


def correlated(key, p, settings):
    """A shared error that the model ignores: it makes the t statistic three times too large."""
    noise = jax.random.normal(key, (settings["units"] + 1,))
    return p["mu"] + jnp.sqrt(p["var"]) * (noise[1:] + noise[0]), {}


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_the_p_value_is_students(alternative):
    result = jl.calibrate(normal.fit(SAMPLE), "mu", 0.4, alternative, level=None, reps=19_999)
    exact = stats.ttest_1samp(SAMPLE, 0.4, alternative=alternative).pvalue
    assert abs(result.pvalue - exact) < 4 * result.mc_se < 0.011
    assert np.isnan(result.lower)


def test_the_intervals_are_the_exact_ones():
    fit, squares = normal.fit(SAMPLE), 8 * SAMPLE.var()
    mean, variance = (jl.calibrate(fit, name, 1.0, level=0.9, reps=7999) for name in TRUTH)
    exact = stats.ttest_1samp(SAMPLE, 0).confidence_interval(0.9)
    assert (mean.lower, mean.upper) == pytest.approx(exact, abs=0.04)
    assert (variance.lower, variance.upper) == pytest.approx(
        squares / stats.chi2(7).ppf([0.95, 0.05]), rel=0.06
    )
    assert json.loads(json.dumps(mean.to_dict()))["reps"] == 7999
    assert "90% interval" in str(mean)


def test_the_interval_inverts_the_test_with_the_same_random_numbers():
    fit = normal.fit(SAMPLE)
    result = jl.calibrate(fit, "mu", reps=199, seed=5)

    def pvalue(null):
        return jl.calibrate(fit, "mu", null, level=None, reps=199, seed=5).pvalue

    for limit, outwards in ((result.lower, -0.003), (result.upper, 0.003)):
        assert pvalue(limit + outwards) <= 0.05 < pvalue(limit - outwards)
    assert jl.calibrate(fit, "mu", reps=199, seed=5).to_dict() == result.to_dict()
    assert jl.calibrate(fit, "mu", reps=199, seed=6).lower != result.lower


def test_a_generator_gives_the_answer_of_its_own_process():
    result = jl.calibrate(normal.fit(SAMPLE), "mu", reps=7999, generate=correlated)
    scale = 3 * stats.sem(SAMPLE)
    assert abs(result.pvalue - 2 * stats.t(7).sf(SAMPLE.mean() / scale)) < 4 * result.mc_se
    exact = stats.t(7, SAMPLE.mean(), scale).interval(0.95)
    assert (result.lower, result.upper) == pytest.approx(exact, abs=0.2)


def test_replicates_that_fail_are_counted_and_said():
    def sometimes(key, p, settings):
        noise = jax.random.normal(key, (9,))
        return jnp.where(noise[8] > 2, jnp.nan, p["mu"] + noise[:8]), {}

    with pytest.warns(jl.JaxlikWarning, match="leaves out"):
        result = jl.calibrate(normal.fit(SAMPLE), "mu", level=None, reps=999, generate=sometimes)
    assert result.failed == pytest.approx(23, abs=15)


@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
@pytest.mark.slow
def test_a_variance_estimated_at_zero_has_an_interval_from_zero():
    fit = random_effects.fit(SAMPLE / 6, {"v": VARIANCES})
    result = jl.calibrate(fit, "tau2", 0.05, reps=399)
    assert (fit.params["tau2"], result.lower) == (0, 0)
    assert fit.interval("tau2").upper - 1e-3 <= result.upper < 1
    assert result.pvalue >= fit.test("tau2", 0.05).rstar_guarded.pvalue


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 38}, "39 or more"),
        ({"level": 95}, "0.95"),
        ({"seed": -1}, "seed"),
        ({"generate": 3}, "generate must be a function"),
        ({"generate": lambda key, p, s: (jnp.zeros(5), {})}, r"shape \(5,\)"),
        ({"generate": lambda key, p, s: jnp.zeros(8)}, "pair"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.calibrate(normal.fit(SAMPLE), "mu", **options)


@pytest.mark.parametrize(("draws", "generate"), [(39, None), (79, correlated)])
def test_a_nested_study_of_a_pivot_has_the_nominal_tails(draws, generate):
    options = {"grid": GRID, "generate": generate, "reps": 8000, "calibrate": draws}
    (cell,) = jl.simulate(normal, "mu", TRUTH, **options).cells
    for tail in ("error_lower", "error_upper"):
        assert cell[tail]["calibrated"] == pytest.approx(0.025, abs=0.006)
        assert (cell[tail]["rstar_guarded"] > 0.15) == (generate is correlated)


def test_a_nested_study_needs_enough_replicates():
    with pytest.raises(jl.InputError, match="calibrate must be 39 or more"):
        jl.simulate(normal, "mu", TRUTH, grid=GRID, calibrate=19)
