"""The plugin against independent values, and against the paper."""

import numpy as np
import pytest
from control_rate_oracle import CASES, draw_counts, highest_loglik

from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.plugins import control_rate

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def studies_of(name):
    return control_rate.from_counts(**CASES[name]["data"], family=CASES[name]["family"])


@pytest.mark.parametrize("name", CASES)
def test_reference_values(name):
    case, studies = CASES[name], studies_of(name)
    analysis = control_rate.analyse(studies, null=case["null"])
    fit, close = analysis.fit, {"rtol": 1e-7, "atol": 1e-7}
    assert list(fit.params) == case["parameters"]
    assert fit.on_boundary == case["on_boundary"]
    np.testing.assert_allclose(list(fit.params.values()), case["mle"], **close)
    np.testing.assert_allclose([fit.loglik, fit.se["beta1"]], [case["loglik"], case["se_expected"]])
    constrained = fit.test("beta1", case["null"]).constrained
    np.testing.assert_allclose(list(constrained.values()), case["constrained"], **close)
    for method, limits in case["intervals"].items():
        assert analysis.tests[method]["statistic"] == pytest.approx(case[method], abs=1e-7)
        for end, limit in zip(("lower", "upper"), limits, strict=True):
            assert limit is None or analysis.tests[method][end] == pytest.approx(limit, abs=1e-7)

    lik = control_rate.model().likelihood(studies.y, {"gamma": studies.gamma})
    S, q = lik.skovgaard(fit.params, constrained)
    derived = {"S": S, "q": q, "expected_information": lik.expected_information(fit.params)}
    for key, value in derived.items():
        np.testing.assert_allclose(value, case[key], **close)
    observed = fit._fitted.summary.observed
    np.testing.assert_allclose(observed, case["observed_information"], **close)


def test_a_wild_adjustment_is_flagged():
    tests = control_rate.analyse(studies_of("lau1992")).tests
    assert "large_adjustment" in tests["rstar"]["flags"]
    assert "large_adjustment" not in tests["rstar_boundary"]["flags"]


def test_the_printed_statistics_at_the_authors_stopping_points():
    hat = np.array([-1.607134311, 0.6891654899, -4.873741769, 3.068543590e-8, 0.4062062624])
    tilde = np.array([-0.11949936383, 1, -4.85861816620, 0.02573896279, 0.32732632682])
    fit = control_rate.analyse(studies_of("hoes")).fit
    engine, padded = fit._engine, fit._padded
    at_hat = engine.model.expand(hat, padded)[0]
    summary = engine.summarise(padded, Maximum.unsearched(hat)._replace(at=at_hat))
    slope_held = Constraint(np.arange(5) == 1, np.array(1.0), summary.scale)
    at, _ = engine.model.expand(tilde, padded)
    comparison = engine.comparer().compare(summary, tilde, at, slope_held, padded, np.True_)
    r = -np.sqrt(2 * (summary.loglik - comparison.loglik))
    u = comparison.corrections[0].sign * np.exp(comparison.corrections[0].log_size)
    assert (r, r + np.log(u / r) / r) == pytest.approx((-2.3447177, -1.2709290), abs=1e-6)
    assert np.sqrt(summary.covariance[1, 1]) == pytest.approx(0.08124, abs=5e-6)


def test_the_printed_weighted_least_squares():
    wls = control_rate.analyse(studies_of("hoes")).tests["wls"]
    assert (wls["estimate"], wls["se"]) == pytest.approx((0.60973, 0.10892), abs=5e-6)
    assert (wls["statistic"], wls["pvalue"]) == pytest.approx((-3.5830787, 0.0003396), abs=1e-7)


@pytest.mark.slow
def test_no_fit_ends_below_a_multi_start_scipy_fit():
    rng, on_bound = np.random.default_rng(2026), 0
    for index in range(300):
        counts = draw_counts(rng, 5, -3, -2, tau=(0.3, 0.3, 1.2)[index % 3], sigma=1.0)
        studies = control_rate.from_counts(*counts, family="poisson")
        fit = control_rate.model().fit(studies.y, {"gamma": studies.gamma})
        assert fit.converged
        assert fit.loglik > highest_loglik(studies.y, studies.gamma, rng) - 1e-6
        held = fit.profile("beta1", [1.0]).loglik[0]
        assert held > highest_loglik(studies.y, studies.gamma, rng, slope=1.0, starts=2) - 1e-6
        on_bound += bool(fit.on_boundary)
    assert on_bound > 100
