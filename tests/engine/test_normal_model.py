"""The normal model, where every answer has a closed form."""

import numpy as np
import pytest
from common_models import SAMPLE, normal
from scipy import stats

N, MEAN, VARIANCE = len(SAMPLE), SAMPLE.mean(), SAMPLE.var()


@pytest.fixture(scope="module")
def fit():
    return normal.fit(SAMPLE)


def closed_form(null):
    shift = MEAN - null
    r = np.sign(shift) * np.sqrt(N * np.log1p(shift**2 / VARIANCE))
    u = np.sqrt(N * VARIANCE) * shift / (VARIANCE + shift**2)
    return r, r + np.log(u / r) / r


def test_estimates_to_full_precision(fit):
    assert fit.params == pytest.approx({"mu": MEAN, "var": VARIANCE}, rel=1e-13)
    assert fit.se == pytest.approx({"mu": (VARIANCE / N) ** 0.5, "var": VARIANCE * (2 / N) ** 0.5})
    assert fit.loglik == pytest.approx(stats.norm(MEAN, VARIANCE**0.5).logpdf(SAMPLE).sum())
    assert (fit.converged, fit.on_boundary, fit.warnings) == (True, [], [])


@pytest.mark.parametrize("null", [-1.0, 0.3, 1.0, 2.5])
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_rstar_is_close_to_the_t_test(fit, null, alternative):
    test = fit.test("mu", null, alternative)
    exact = stats.ttest_1samp(SAMPLE, null, alternative=alternative).pvalue
    assert (test.r.statistic, test.rstar.statistic) == pytest.approx(closed_form(null), abs=1e-9)
    assert test.rstar_boundary == test.rstar
    assert test.wald.statistic == pytest.approx((MEAN - null) / (VARIANCE / N) ** 0.5)
    assert test.rstar.pvalue == pytest.approx(exact, rel=0.1)
    assert abs(test.rstar.pvalue - exact) < abs(test.r.pvalue - exact) / 4


def test_intervals_are_close_to_the_exact_ones(fit):
    exact = stats.t(N - 1, MEAN, stats.sem(SAMPLE)).interval(0.95)
    assert fit.interval("mu") == pytest.approx(exact, abs=0.02)
    chi2 = N * VARIANCE / stats.chi2(N - 1).ppf([0.95, 0.05])
    assert fit.interval("var", 0.9, "rstar") == pytest.approx(chi2, rel=0.03)


@pytest.mark.parametrize("method", ["wald", "r", "rstar", "rstar_boundary"])
@pytest.mark.parametrize("level", [0.1, 0.8, 0.99])
def test_the_test_rejects_just_at_the_limits(fit, method, level):
    for limit in fit.interval("mu", level, method):
        assert getattr(fit.test("mu", limit), method).pvalue == pytest.approx(1 - level, abs=1e-8)
    lower, upper = fit.interval("mu", level, method, alternative="greater")
    assert upper == np.inf
    assert getattr(fit.test("mu", lower, "greater"), method).pvalue == pytest.approx(1 - level)


def test_both_limits_can_lie_on_one_side_of_the_estimate(fit):
    lower, upper = fit.interval("var", 0.1, "rstar")
    assert VARIANCE < lower < upper
    chi2 = N * VARIANCE / stats.chi2(N - 1).ppf([0.55, 0.45])
    assert (lower, upper) == pytest.approx(chi2, rel=0.03)


def test_rstar_has_no_spike_at_the_estimate(fit):
    offsets = np.array([1e-14, 1e-10, 1e-6, 1e-4, 1e-3, 0.0099, 0.0101, 0.02])
    values = VARIANCE * (1 + np.concatenate([-offsets[::-1], [0.0], offsets]))
    rstar = fit.profile("var", values).rstar
    at_estimate = 5 / (3 * np.sqrt(2 * N))  # the limit of log(u / r) / r, by Taylor's series
    assert np.all(np.diff(rstar) < 1e-6)
    np.testing.assert_allclose(
        rstar, at_estimate - (values / VARIANCE - 1) * (N / 2) ** 0.5, atol=5e-3
    )
    assert rstar[len(offsets)] == pytest.approx(at_estimate, abs=1e-4)
    assert "bridged" in fit.test("var", VARIANCE).rstar.flags


def test_profile_and_modified_profile(fit):
    values = np.array([0.5, 1.0, 3.0])
    profile = fit.profile("var", values)
    expected = -N / 2 * (np.log(2 * np.pi * values) + VARIANCE / values)
    np.testing.assert_allclose(profile.loglik, expected)
    restricted = expected + 0.5 * np.log(values)  # the marginal likelihood of the sample variance
    np.testing.assert_allclose(np.diff(profile.modified_loglik), np.diff(restricted), atol=1e-10)
    assert list(profile.to_frame()["values"]) == list(values)
    default = fit.profile("mu")
    assert default.r[0] > 2.58
    assert default.r[-1] < -2.58


def test_the_split_of_rstar(fit):
    test = fit.test("var", 3.0)
    r = test.r.statistic
    assert test.nuisance_adjustment == pytest.approx(0.5 * np.log(VARIANCE / 3.0) / r)
    score = (N / 2) ** 0.5 * (VARIANCE / 3.0 - 1)
    assert test.information_adjustment == pytest.approx(np.log(score / r) / r)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e7), (-1e-3, 5.0)])
def test_units_do_not_matter(fit, scale, shift):
    other = normal.fit(SAMPLE * scale + shift)
    assert other.converged
    assert other.params["var"] == pytest.approx(VARIANCE * scale**2, rel=1e-7)
    statistic = other.test("mu", 0.3 * scale + shift).rstar.statistic
    assert statistic * np.sign(scale) == pytest.approx(closed_form(0.3)[1], abs=1e-6)
    limits = sorted((np.array(other.interval("mu")) - shift) / scale)
    assert limits == pytest.approx(fit.interval("mu"), abs=1e-6)


@pytest.mark.slow
def test_many_units():
    y = np.random.default_rng(0).normal(3.0, 2.0, 5000)
    fit = normal.fit(y)
    assert fit.params == pytest.approx({"mu": y.mean(), "var": y.var()}, rel=1e-12)
    exact = stats.ttest_1samp(y, 2.95).pvalue
    assert fit.test("mu", 2.95).rstar.pvalue == pytest.approx(exact, rel=1e-5)


def test_results_show_themselves(fit):
    for result in (fit, fit.test("mu"), fit.interval("mu"), fit.profile("mu")):
        assert "mu" in repr(result)
        assert "<table>" in result._repr_html_()
        assert len(result.to_frame()) > 0
    assert fit.to_dict()["estimates"] == fit.params
    assert fit.test("mu").to_dict()["tests"]["r"]["statistic"] == pytest.approx(closed_form(0)[0])
