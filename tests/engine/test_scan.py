"""Intervals end, and are right, where the likelihood is awkward far from the estimate."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, random_effects
from scipy import optimize, special, stats

import jaxlik as jl
from jaxlik.inference.profile import scan as curve

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

Z = stats.norm.ppf(0.975)


def case(name):
    return np.loadtxt(Path(__file__).parents[1] / "reference" / name, delimiter=",", skiprows=1)


def scaled_profile(y, correlation):
    """The profile log-likelihood of a correlation matrix, with a free mean and scale."""
    precision = np.linalg.inv(correlation)
    residual = y - precision.sum(axis=0) @ y / precision.sum()
    spread = residual @ precision @ residual
    return -0.5 * (np.linalg.slogdet(correlation)[1] + len(y) * np.log(spread))


def limits_by_r(profile, low, high):
    top = optimize.minimize_scalar(lambda v: -profile(v), bounds=(low, high), method="bounded")
    return [
        optimize.brentq(lambda v: profile(v) + top.fun + Z**2 / 2, top.x, e) for e in (low, high)
    ]


def correlated(parameter, correlation):
    params = {"mu": jl.real(0.0), "sigma2": jl.positive(1.0), "rho": parameter}
    return jl.GaussianModel(
        params, lambda p, x: p["mu"], lambda p, x: p["sigma2"] * correlation(p["rho"])
    )


def test_an_autoregression_whose_bounds_are_singular():
    y = case("hormone_series.csv")
    lags = abs(np.subtract.outer(np.arange(len(y)), np.arange(len(y))))

    def correlation(rho):
        return jnp.cumprod(jnp.r_[1.0, jnp.full(len(y) - 1, rho)])[lags]

    fit = correlated(jl.bounded(0, -1, 1), correlation).fit(y[None])
    assert fit.interval("rho") == pytest.approx((0.3724, 0.8738), abs=5e-5)
    by_brute_force = limits_by_r(lambda rho: scaled_profile(y, rho**lags), 0.01, 0.99)
    assert fit.interval("rho", method="r") == pytest.approx(by_brute_force, abs=1e-7)
    assert fit._curve("rho")[0].profile.search.evaluations < 3000
    far = fit.test("rho", 1 - 1e-11)
    assert "lost_digits" in far.rstar.flags
    assert not far.rstar_guarded.pvalue > 1e-6


@pytest.mark.slow
def test_a_spatial_range_that_the_data_do_not_bound():
    table = case("heights.csv")
    y, distance = table[:, 2], np.linalg.norm(table[:, None, :2] - table[:, :2], axis=-1)
    fit = correlated(jl.positive(1.0), lambda rho: jnp.exp(-distance / rho)).fit(y[None])
    by_brute_force = limits_by_r(lambda rho: scaled_profile(y, np.exp(-distance / rho)), 0.5, 1e4)
    assert fit.interval("rho", method="r") == pytest.approx(by_brute_force, rel=1e-6)
    default = fit.interval("rho")
    assert fit.test("rho", default.lower).rstar_guarded.statistic == pytest.approx(Z, abs=1e-6)
    assert default.upper > by_brute_force[1]
    assert fit._curve("rho")[0].profile.search.evaluations < 3000


@pytest.mark.slow
def test_a_mixture_has_a_local_maximum_and_says_so():
    def logpdf(p, x, y):
        parts = jax.scipy.stats.norm.logpdf(y, p["mu"], p["sigma"])
        return jax.scipy.special.logsumexp(parts, b=jnp.array([p["w"], 1 - p["w"]]))

    def sample(key, p, x):
        for_part, for_noise = jax.random.split(key)
        part = (jax.random.uniform(for_part) > p["w"]).astype(int)
        return p["mu"][part] + p["sigma"][part] * jax.random.normal(for_noise)

    params = {
        "w": jl.bounded(0.5, 0, 1),
        "mu": jl.real([50.0, 80.0]),
        "sigma": jl.positive([5.0, 5.0]),
    }
    fit = jl.CustomModel(params, logpdf, sample, draws=200).fit(case("geyser_waiting.csv"))
    assert fit.interval("w", method="r") == pytest.approx((0.30120, 0.42310), abs=1e-5)
    assert fit.interval("w") == pytest.approx((0.3012, 0.4231), abs=2e-3)


logistic = jl.BinomialModel(
    {"a": jl.real(0.0), "b": jl.real(0.0)},
    prob=lambda p, x: 1 / (1 + jnp.exp(-p["a"] - p["b"] * x["dose"])),
    trials=lambda p, x: x["n"],
)


def logistic_profile(y, dose, n, slope):
    def loss(a):
        logit, failures = a + slope * dose, n - np.array(y)
        terms = y * special.log_expit(logit) + failures * special.log_expit(-logit)
        return -np.sum(terms + np.log(special.comb(n, y)))

    return -optimize.minimize_scalar(loss, bounds=(-200, 200), method="bounded").fun


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("y", "dose", "n", "supremum"),
    [
        ([0, 0, 0, 1, 1, 1], [1, 2, 3, 4, 5, 6], 1, 0.0),
        ([0, 0, 0, 1, 1, 1], [-2, -1, 0, 0.05, 2, 6], 1, 0.0),
        ([0] * 20 + [1] * 20, np.linspace(-0.5, 0.5, 40) * 3, 1, 0.0),
        ([3, 10], [0, 1], 10, stats.binom.logpmf(3, 10, 0.3)),
    ],
    ids=["complete", "a narrow gap", "many units", "quasi-complete"],
)
def test_separation_leaves_r_and_one_limit(y, dose, n, supremum, sign):
    dose = sign * np.array(dose, float)
    fit = logistic.fit(y, {"dose": dose, "n": n})
    assert (fit.converged, fit.params["b"]) == (False, sign * np.inf)
    assert fit.loglik == pytest.approx(supremum, abs=1e-8)
    assert "infinite_estimate" in [note.code for note in fit.notes]

    def r(slope):
        return sign * np.sqrt(2 * (supremum - logistic_profile(y, dose, n, slope)))

    test = fit.test("b", 0.0)
    assert (test.estimate, test.r.statistic) == pytest.approx((sign * np.inf, r(0.0)))
    assert test.rstar_guarded.statistic == test.r.statistic
    assert np.isnan([test.wald.statistic, test.rstar.statistic]).all()
    limit = optimize.brentq(lambda slope: abs(r(slope)) - Z, 0, 25 * sign)
    assert fit.interval("b") == pytest.approx(sorted([limit, sign * np.inf]), rel=1e-6)


def test_separation_spares_the_other_parameter():
    fit = logistic.fit([3, 10], {"dose": [0, 1], "n": 10})
    assert fit.params["a"] == pytest.approx(special.logit(0.3))
    expected = limits_by_r(lambda a: stats.binom.logpmf(3, 10, special.expit(a)), -5, 5)
    assert fit.interval("a", method="r") == pytest.approx(expected, abs=1e-6)


def test_a_budget_that_ends_is_reported(monkeypatch):
    monkeypatch.setattr(curve, "FINE", curve.FINE._replace(budget=1))
    interval = random_effects.fit(SAMPLE, {"v": VARIANCES}).interval("mu")
    assert np.isnan(interval).all()
    assert {"budget_ended", "lower_undefined", "upper_undefined"} <= set(interval.flags)


def test_following_a_neighbour_gives_the_limits_of_the_whole_search(monkeypatch):
    """Near its limits the constrained fit of these data changes from one mode to another."""
    y, v = np.array([0.0, 0.02, -0.01, 1.1, -0.9, 0.01]), [1e-3, 1e-3, 1e-3, 0.1, 0.1, 1e-3]
    whole = random_effects.fit(y, {"v": v}).interval("mu", 0.999, "r")
    monkeypatch.setattr("jaxlik.inference.routes._CHEAP", 0)
    fit = random_effects.fit(y, {"v": v})
    assert fit.interval("mu", 0.999, "r") == pytest.approx(whole, rel=1e-6)


def test_a_variance_at_zero_tested_at_zero_has_no_rstar():
    test = random_effects.fit(0.1 * SAMPLE, {"v": VARIANCES}).test("tau2", 0.0)
    assert (test.r.statistic, test.rstar_guarded.statistic) == (0, 0)
    assert np.isnan(test.rstar.statistic)
    assert "zero_over_zero" in test.rstar.flags


def test_64_bit_mode_switched_off_changes_nothing():
    def analyse():
        fit = random_effects.fit(SAMPLE, {"v": VARIANCES})
        ratio = fit.test(lambda p: p["mu"] / (1 + p["tau2"]), 0.1)
        return [*fit.interval("mu"), ratio.rstar.statistic]

    expected = analyse()
    with jax.enable_x64(False):
        assert analyse() == pytest.approx(expected, rel=1e-9)
        lik = random_effects.likelihood(SAMPLE, {"v": VARIANCES})
        assert lik.loglik([0.1, 0.3]).dtype == np.float64
        with pytest.raises(jl.InputError, match="64-bit"):
            jax.jit(lik.loglik)(jnp.ones(2))
