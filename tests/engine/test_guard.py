"""rstar_guarded against its definition, and the estimate at which a statistic is 0."""

import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, normal, random_effects
from scipy import stats

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def informations(y, mu, tau2):
    """Observed and expected, in the random-effects model."""
    w, e = 1 / (VARIANCES + tau2), y - mu
    cross = np.sum(w**2 * e)
    observed = np.array([[w.sum(), cross], [cross, np.sum(w**3 * e**2 - w**2 / 2)]])
    return observed, np.diag([w.sum(), np.sum(w**2) / 2])


def is_curved(y, fit, test):
    at_estimate = np.divide(*map(np.linalg.det, informations(y, **fit.params)))
    nuisance = int(test.interest == "mu")
    at_null = np.divide(*(each[nuisance, nuisance] for each in informations(y, **test.constrained)))
    return not all(1 / 1.5 < ratio < 1.5 for ratio in (at_estimate, at_null))


@pytest.mark.parametrize("interest", ["mu", "tau2"])
def test_the_guard_never_adds_to_irregular_evidence_and_leaves_the_rest(interest):
    rng, seen = np.random.default_rng(3), set()
    for number, spread in enumerate(np.geomspace(0.05, 2, 120)):
        y = spread * rng.normal(size=8)
        fit = random_effects.fit(y, {"v": VARIANCES})
        test = fit.test(interest, rng.uniform(0.01, 0.6) * (number % 3 > 0))
        guarded, r = test.rstar_guarded, test.r.statistic
        corrected, flags = (
            getattr(test.rstar if interest in fit.on_boundary else test.rstar_boundary, part)
            for part in ("statistic", "flags")
        )
        median = np.median([0, r, corrected])
        on_bound = bool(fit.on_boundary) or (interest == "mu" and test.constrained["tau2"] == 0)
        at_risk = "large_adjustment" in flags or abs(corrected - median) > 1 or interest == "tau2"
        curved = not on_bound and at_risk and is_curved(y, fit, test)
        irregular = on_bound or curved or "expected_information" in flags
        expected = median if irregular else corrected
        assert guarded.statistic == (r if np.isnan(expected) else expected)
        assert ("irregular" in guarded.flags) == irregular
        assert ("guarded" in guarded.flags) == (guarded.statistic != corrected and r != 0)
        seen.add("on a bound" if on_bound else "curved" if curved else "regular")
    assert seen >= {"on a bound", "regular"} | ({"curved"} if interest == "tau2" else set())


def test_a_null_on_the_bound_is_tested_as_its_neighbours_are():
    fit = random_effects.fit(0.45 * SAMPLE, {"v": np.full(8, 0.1)})
    at_zero, beside = (fit.test("tau2", null, "greater").rstar_guarded for null in (0, 1e-9))
    exact = stats.chi2.sf(8 * np.var(0.45 * SAMPLE) / 0.1, 7)
    assert at_zero.statistic == pytest.approx(beside.statistic, abs=1e-6)
    assert at_zero.pvalue == pytest.approx(exact, rel=0.1)
    assert "irregular" not in at_zero.flags
    assert fit.interval("tau2", 1 - 1.01 * at_zero.pvalue, alternative="greater").lower > 0
    assert fit.interval("tau2", 1 - 0.99 * at_zero.pvalue, alternative="greater").lower == 0
    assert fit.joint_test(["tau2"]).wstar.statistic == pytest.approx(at_zero.statistic**2)


def test_a_variance_estimated_at_zero_gives_no_evidence_that_it_is_positive():
    fit = random_effects.fit(0.1 * SAMPLE, {"v": np.full(8, 0.1)})
    test = fit.test("tau2", 1e-6)
    assert fit.on_boundary == ["tau2"]
    assert test.rstar.statistic > 10
    assert test.rstar_guarded.statistic == 0


def test_a_large_adjustment_in_a_full_exponential_family_is_trusted():
    pairs = 20
    model = jl.GaussianModel(
        {"mu": jl.real(np.zeros(pairs)), "var": jl.positive(1.0)},
        mean=lambda p, x: p["mu"][x["pair"]],
        cov=lambda p, x: p["var"],
    )
    y, x = np.random.default_rng(1).normal(size=(3, 2 * pairs)), {"pair": np.arange(2 * pairs) // 2}
    squares = np.sum((y[:, ::2] - y[:, 1::2]) ** 2 / 2, axis=1)
    exact = stats.norm.isf(stats.chi2.sf(squares / 0.4, pairs))
    fit = model.fit(y[0], x)
    test = fit.test("var", 0.4)
    assert test.rstar.flags == ("large_adjustment",)
    assert (test.rstar_guarded.flags, test.notes) == ((), [])
    assert test.rstar_guarded.statistic == test.rstar.statistic
    assert tuple(fit.interval("var")) == pytest.approx(tuple(fit.interval("var", method="rstar")))
    batch = model.fit_batch(y, shared=x, interest="var", null=0.4).statistics
    assert batch["rstar_guarded"] == pytest.approx(batch["rstar"])
    assert np.all(abs(batch["rstar"] - exact) < 0.25 * abs(batch["r"] - exact))


def test_the_zero_of_rstar_is_nearly_median_unbiased():
    interval = normal.fit(SAMPLE).interval("var")
    exact = len(SAMPLE) * np.var(SAMPLE) / stats.chi2.median(len(SAMPLE) - 1)
    assert interval.estimate == pytest.approx(np.var(SAMPLE))
    assert interval.median_unbiased == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("scale", [0.1, 0.3, 1.0])
def test_the_statistic_is_zero_at_the_median_unbiased_estimate(scale):
    fit = random_effects.fit(scale * SAMPLE, {"v": VARIANCES})
    interval = fit.interval("tau2")
    assert interval.lower <= interval.median_unbiased < interval.upper
    statistic = fit.test("tau2", interval.median_unbiased).rstar_guarded.statistic
    assert statistic == pytest.approx(0, abs=1e-6)
