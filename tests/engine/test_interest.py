"""Reparameterisation, and functions of the parameters as the interest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, normal, random_effects
from scipy import stats

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def effect_size(p):
    return p["mu"] / p["var"] ** 0.5


standardised = jl.GaussianModel(
    {"log_sd": jl.real(0.0), "delta": jl.real(0.0)},
    mean=lambda p, x: p["delta"] * jnp.exp(p["log_sd"]),
    cov=lambda p, x: jnp.exp(2 * p["log_sd"]),
)


def summary(test):
    return [
        *(getattr(test, method).statistic for method in ("r", "rstar", "rstar_boundary")),
        test.nuisance_adjustment,
    ]


@pytest.mark.parametrize("null", [-0.5, 0.4, 2.5])
def test_a_function_matches_the_reparameterised_model(null):
    direct, named = (
        normal.fit(SAMPLE).test(effect_size, null),
        standardised.fit(SAMPLE).test("delta", null),
    )
    assert summary(direct) == pytest.approx(summary(named), abs=1e-8)
    assert (direct.estimate, direct.se) == pytest.approx((named.estimate, named.se))
    assert effect_size(direct.constrained) == pytest.approx(null, abs=1e-12)


def test_a_function_matches_the_noncentral_t():
    fit, n = normal.fit(SAMPLE), len(SAMPLE)
    t = SAMPLE.mean() / stats.sem(SAMPLE)
    exact = stats.nct(n - 1, 0.4 * n**0.5).sf(t)
    assert fit.test(effect_size, 0.4, "greater").rstar.pvalue == pytest.approx(exact, rel=0.1)
    named = standardised.fit(SAMPLE)
    assert fit.interval(effect_size) == pytest.approx(named.interval("delta"), abs=1e-7)
    values = [0.2, 1.0, 2.0]
    curves = fit.profile(effect_size, values), named.profile("delta", values)
    np.testing.assert_allclose(*(np.diff(curve.modified_loglik) for curve in curves), atol=1e-8)


def test_a_monotone_transformation_of_the_interest():
    direct, logged = normal.fit(SAMPLE), standardised.fit(SAMPLE)
    expected = summary(direct.test("var", 3.0))
    assert summary(logged.test("log_sd", 0.5 * np.log(3.0))) == pytest.approx(expected, abs=1e-9)
    limits = np.exp(2 * np.array(logged.interval("log_sd")))
    assert limits == pytest.approx(direct.interval("var"), rel=1e-8)


def test_a_decreasing_function_with_a_limited_range():
    def consistency(p):
        return 0.2 / (0.2 + p["tau2"])

    for y in (SAMPLE, 0.6 * SAMPLE, 0.3 * SAMPLE):
        fit = random_effects.fit(y, {"v": VARIANCES})
        tau2 = np.array(fit.interval("tau2", method="r"))
        limits = fit.interval(consistency, method="r")
        assert limits == pytest.approx(0.2 / (0.2 + tau2[::-1]), abs=1e-7)
        flipped = -np.array(summary(fit.test("tau2", 0.2)))
        assert summary(fit.test(consistency, 0.5)) == pytest.approx(flipped, abs=1e-8, nan_ok=True)
    assert tau2[0] == 0
    impossible = fit.test(consistency, 1.5)
    assert np.isnan(impossible.r.statistic)
    assert "unattainable" in impossible.r.flags


def test_a_function_that_reads_a_changing_variable_is_traced_again():
    fit, weight = normal.fit(SAMPLE), [1.0]

    def scaled(p):
        return weight[0] * p["mu"]

    assert fit._engine.interest(scaled)[0] is fit._engine.interest(lambda p: 1.0 * p["mu"])[0]
    before = fit._curve(scaled)[0].estimate
    weight[0] = 2.0
    assert fit._curve(scaled)[0].estimate == pytest.approx(2 * before)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_functions_that_differ_in_one_element_of_an_array_are_told_apart(wrap):
    def interest(value):
        weights = np.ones(3000)
        weights[1500] = value
        total = wrap(lambda mu: jnp.sum(weights * mu))
        return normal._engine.interest(lambda p: total(p["mu"]))[0]

    assert interest(2.0) is interest(2.0)
    assert interest(2.0) is not interest(2.0 + 1e-15)
