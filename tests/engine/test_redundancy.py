"""Nuisance parameters at infinity, or not identified apart, do not cost the interest its r*."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, normal
from scipy import stats
from strata_oracle import CODINGS, STRATUM, TREATED, design, logistic, signed_roots

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

# Events of two trials. The reference stratum has none, and the fourth nothing else.
EVENTS = np.array([0, 0, 0, 2, 1, 2, 2, 2, 1, 0, 0, 1.0])

log_linear = jl.PoissonModel({"b": jl.real(np.zeros(7))}, lambda p, x: jnp.exp(x["X"] @ p["b"]))


def codes(result):
    return [note.code for note in result.notes]


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize(("model", "trials"), [(logistic, 2), (log_linear, None)])
def test_strata_without_information_are_left_out_in_any_coding(model, trials, coding):
    fit = model.fit(EVENTS, design(coding))
    assert codes(fit) == ["infinite_estimate"]
    test = fit.test("b[0]", -0.3)
    r, rstar = signed_roots(EVENTS, STRATUM, TREATED, -0.3, trials)
    assert [each.statistic for each in test.statistics.values()][1:] == pytest.approx(
        [r, rstar, rstar, rstar], abs=1e-6
    )
    assert (test.rstar_guarded.flags, codes(test)) == ((), ["infinite_estimate"])
    assert test.nuisance_adjustment + test.information_adjustment == pytest.approx(rstar - r)
    assert fit.joint_test(["b[0]"], -0.3).wstar.statistic == pytest.approx(rstar**2, abs=1e-5)
    interval = fit.interval("b[0]")
    at_limits = [signed_roots(EVENTS, STRATUM, TREATED, end, trials)[1] for end in interval]
    assert at_limits == pytest.approx(stats.norm.ppf([0.975, 0.025]), abs=1e-5)
    assert not interval.notes


def test_a_contrast_may_be_finite_although_its_coefficients_are_not():
    """With the reference stratum at infinity, every other stratum's coefficient is too."""
    fit, plain = (logistic.fit(EVENTS, design(coding)) for coding in ("treatment", "cells"))
    assert np.isinf(fit.params["b"][1:]).all()

    def contrasts(p):
        return p["b"][2] - p["b"][jnp.array([3, 5])]

    found, expected = (each.test(lambda p: contrasts(p)[0], 0.5) for each in (fit, plain))
    assert found.se == pytest.approx(np.sqrt([1, -1] @ plain.covariance[2:4, 2:4] @ [1, -1]))
    assert found.rstar.statistic == pytest.approx(expected.rstar.statistic, abs=1e-6)
    found, expected = (each.joint_test(contrasts) for each in (fit, plain))
    for method in ("wald", "w", "wstar"):
        assert found.statistics[method].flags == ()
        assert found.statistics[method].pvalue == pytest.approx(expected.statistics[method].pvalue)


@pytest.mark.slow
def test_a_joint_test_is_that_of_the_other_strata():
    rows, columns = np.isin(STRATUM, [1, 2, 4, 5]), [0, 2, 3, 5, 6]
    smaller = jl.BinomialModel(
        {"b": jl.real(np.zeros(5))}, lambda p, x: jax.nn.sigmoid(x["X"] @ p["b"]), lambda p, x: 2
    )
    without = smaller.fit(EVENTS[rows], {"X": design("cells")["X"][rows][:, columns]})
    fit = logistic.fit(EVENTS, design("cells"))
    expected = without.joint_test(["b[0]", "b[1]"], [-1, 2]).wstar.statistic
    assert fit.joint_test(["b[0]", "b[2]"], [-1, 2]).wstar.statistic == pytest.approx(expected)
    profile, alone = (each.profile("b[0]", [0.0, 1.0, 3.0]) for each in (fit, without))
    assert np.diff(profile.modified_loglik) == pytest.approx(np.diff(alone.modified_loglik))


def test_an_infinite_interest_has_r_alone_and_is_told_of_its_bias():
    y = np.array([0, 1, 0, 2, 1, 2, 0, 0, 0, 1, 1, 2.0])
    fit = logistic.fit(y, design("cells"))
    test, joint = fit.test("b[0]"), fit.joint_test(["b[0]"])
    assert test.rstar_guarded.statistic == test.r.statistic > 0
    assert "infinite_estimate" in test.rstar.flags
    assert joint.wstar.statistic == joint.w.statistic == pytest.approx(test.r.statistic**2)
    for result in (test, joint, fit.interval("b[0]")):
        assert "many_nuisance" in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize("concordant", [2, 12])
def test_matched_pairs(concordant):
    """15 pairs against 5. The values are an independent solver's, on the discordant pairs."""
    y = np.array([[0, 1]] * 15 + [[1, 0]] * 5 + [[0, 0], [1, 1]] * (concordant // 2))
    model = jl.BinomialModel(
        {"a": jl.real(np.zeros(len(y))), "b": jl.real(0.0)},
        prob=lambda p, x: jax.nn.sigmoid(p["a"][x["pair"]] + p["b"] * jnp.arange(2)),
        trials=lambda p, x: 1,
    )
    fit = model.fit(y, {"pair": np.arange(len(y))})
    assert fit.test("b").rstar_guarded.pvalue == pytest.approx(0.0202, abs=5e-5)
    assert tuple(fit.interval("b")) == pytest.approx((0.1843, 2.2553), abs=5e-5)


def stratum_rate(p, x):
    return p["rate"][x["stratum"]] * jnp.exp(p["b"] * x["treated"])


def by_hand(parameters):
    """A Poisson model whose log-density is not a number at a rate of 0."""

    def logpdf(p, x, y):
        return y * jnp.log(stratum_rate(p, x)) - stratum_rate(p, x)

    return jl.CustomModel(
        parameters, logpdf, expected_logpdf=lambda t, p, x: logpdf(p, x, stratum_rate(t, x))
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "is_custom"), [(jl.positive, False), (jl.nonnegative, False), (jl.positive, True)]
)
def test_a_stratum_whose_rate_is_zero(rate, is_custom):
    parameters = {"b": jl.real(0.0), "rate": rate(np.ones(6))}
    model = by_hand(parameters) if is_custom else jl.PoissonModel(parameters, stratum_rate)
    x, rng = {"stratum": STRATUM, "treated": TREATED}, np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(-0.7, 1.5, (100, 6))[:, STRATUM] + 0.7 * TREATED))
    y = y[y[:, ::2].any(axis=1) & y[:, 1::2].any(axis=1)]
    expected = [signed_roots(each, STRATUM, TREATED, 0.3)[1] for each in y]
    batch = model.fit_batch(y, shared=x, interest="b", null=0.3)
    assert (batch.params["rate"] == 0).any(axis=1).mean() > 0.5
    assert not batch.flags["rstar_guarded"]["irregular"].any()
    assert batch.statistics["rstar_guarded"] == pytest.approx(expected, abs=1e-4)
    alone = [model.fit(each, x).test("b", 0.3).rstar_guarded.statistic for each in y[:20]]
    assert alone == pytest.approx(expected[:20], abs=1e-4)


def test_a_positive_variance_may_be_estimated_at_zero():
    model = jl.GaussianModel(
        {"mu": jl.real(0.0), "tau2": jl.positive(1.0)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: 1 + p["tau2"],
    )
    fit = model.fit(0.3 * SAMPLE)
    assert (fit.converged, fit.on_boundary) == (True, ["tau2"])


def test_an_estimate_that_returns_from_infinity_under_the_null_counts_as_on_a_bound():
    """A risk of 0 is at infinity as a log odds, and a null difference of risks brings it back."""
    fit = logistic.fit(EVENTS, design("cells"))
    test = fit.test(lambda p: jax.nn.sigmoid(p["b"][1]) - jax.nn.sigmoid(p["b"][2]), 0.3)
    assert test.constrained["b"][1] > -5
    assert "infinite_estimate" in test.rstar.flags
    assert "irregular" in test.rstar_guarded.flags
    assert abs(test.rstar_guarded.statistic) <= abs(test.r.statistic)


@pytest.mark.slow
def test_an_ordinary_distribution_at_an_open_bound_counts_as_on_a_bound():
    """The variance is 1 + exp(log(a)), with no slope at 0. The data vary by less than 1."""

    def logpdf(p, x, y, spread=0.0):
        variance = 1 + jnp.exp(jnp.log(p["a"]))
        return -0.5 * (jnp.log(variance) + ((y - p["mu"]) ** 2 + spread) / variance)

    model = jl.CustomModel(
        {"mu": jl.real(0.0), "a": jl.positive(1.0)},
        logpdf,
        expected_logpdf=lambda t, p, x: logpdf(p, x, t["mu"], 1 + t["a"]),
    )
    test = model.fit(0.3 * SAMPLE).test("mu", 0.0)
    assert np.isnan(test.rstar.statistic)
    assert "irregular" in test.rstar_guarded.flags
    assert test.rstar_guarded.statistic == pytest.approx(0.3 * SAMPLE.mean() * np.sqrt(8))


two_variances = jl.GaussianModel(
    {"mu": jl.real(0.0), "between": jl.nonnegative(1.0), "within": jl.positive(1.0)},
    mean=lambda p, x: p["mu"],
    cov=lambda p, x: p["between"] + p["within"],
)


@pytest.mark.parametrize("start", [{}, {"between": 0.0}, {"between": 5.0, "within": 0.1}])
@pytest.mark.parametrize("scale", [0.1, 1.0])
def test_variances_that_are_not_identified_apart(scale, start):
    fit, plain = two_variances.fit(scale * SAMPLE, start=start), normal.fit(scale * SAMPLE)
    assert fit.unidentified == ["between", "within"]
    assert "unidentified" in fit.test("within", 0.3).r.flags
    for interest, same, null in [
        ("mu", "mu", 0.1 * scale),
        (lambda p: p["between"] + p["within"], "var", 0.4 * scale**2),
    ]:
        found, expected = fit.test(interest, null), plain.test(same, null)
        assert "irregular" not in found.rstar_guarded.flags
        for method, each in expected.statistics.items():
            assert found.statistics[method].statistic == pytest.approx(each.statistic)
    assert tuple(fit.interval("mu")) == pytest.approx(tuple(plain.interval("mu")))
    assert fit.joint_test(["mu"]).wstar.pvalue == pytest.approx(plain.test("mu").rstar.pvalue)


@pytest.mark.parametrize("spare", ["aliased", "empty"])
def test_a_coefficient_beside_one_that_the_design_does_not_identify(spare):
    X, y = design("treatment")["X"], np.array([1, 1, 0, 2, 1, 2, 3, 2, 1, 0, 0, 1.0])
    X[:, 6] = X[:, 1] - 2 * X[:, 2] if spare == "aliased" else 0.0
    test = log_linear.fit(y, {"X": X}).test("b[0]", -0.3)
    assert test.rstar.statistic == pytest.approx(signed_roots(y, STRATUM % 5, TREATED, -0.3)[1])
