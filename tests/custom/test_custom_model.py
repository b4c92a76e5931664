"""`CustomModel` against closed forms, by Monte Carlo and with a supplied K."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import random_effects
from jax.scipy.stats import gamma, norm
from scipy import optimize, special, stats

import jaxlik as jl

TIMES = np.array([3.1, 0.9, 5.6, 2.2, 7.9, 1.4, 4.3])
EFFECTS = np.array([0.1, 0.9, -0.5, 1.4, 0.35, -0.2, 0.7, 0.4])
STUDIES = {"v": np.array([0.02, 0.3, 0.1, 0.15, 0.04, 0.5, 0.08, 0.2]), "salt": 0}
RANDOM_EFFECTS = {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)}


def exponential_logpdf(p, x, y):
    return -jnp.log(p["mean"]) - y / p["mean"]


def normal_logpdf(p, x, y):
    return norm.logpdf(y, p["mu"], jnp.sqrt(p["tau2"] + x["v"]))


def normal_sample(key, p, x):
    # The salt does what another seed would, with nothing to compile.
    noise = jax.random.normal(jax.random.fold_in(key, x["salt"].astype(int)))
    return p["mu"] + jnp.sqrt(p["tau2"] + x["v"]) * noise


SIMULATED_NORMAL = jl.CustomModel(RANDOM_EFFECTS, normal_logpdf, normal_sample, draws=1000)


@pytest.fixture(scope="module")
def gaussian():
    return random_effects.fit(EFFECTS, STUDIES)


def gamma_statistics(y, mean):
    """r and Barndorff-Nielsen's r*, which Skovgaard's equals in a full exponential family."""
    n, average = len(y), y.mean()

    def best_shape(mean):
        gap = np.log(mean) - np.log(y).mean() + average / mean - 1
        return optimize.brentq(lambda k: np.log(k) - special.digamma(k) - gap, 1e-3, 1e3)

    def loglik(shape, mean):
        return stats.gamma.logpdf(y, shape, scale=mean / shape).sum()

    hat, tilde = best_shape(average), best_shape(mean)
    r = np.sign(average - mean) * np.sqrt(2 * (loglik(hat, average) - loglik(tilde, mean)))
    at_hat, at_tilde = (special.polygamma(1, k) - 1 / k for k in (hat, tilde))
    u = (average / mean - 1) * np.sqrt(n * hat * at_hat / at_tilde)
    return r, r + np.log(u / r) / r


def test_gamma_matches_likelihoodasy_and_the_closed_form():
    model = jl.CustomModel(
        {"mean": jl.positive(1.0), "shape": jl.positive(1.0)},
        lambda p, x, y: gamma.logpdf(y, p["shape"], scale=p["mean"] / p["shape"]),
        lambda key, p, x: jax.random.gamma(key, p["shape"]) * p["mean"] / p["shape"],
    )
    test = model.fit(TIMES).test("mean", 6.0)
    # The R package likelihoodAsy, whose r* is from 1,000 draws of its own.
    assert test.r.statistic == pytest.approx(-1.701908, abs=1e-6)
    assert test.rstar.statistic == pytest.approx(-1.4395, abs=5e-4)
    # The scores are linear in the sufficient statistics, so the draws cancel from r*.
    assert test.rstar.statistic == pytest.approx(gamma_statistics(TIMES, 6.0)[1], abs=1e-8)
    assert test.rstar.mc_error < 1e-8


def test_exponential_tail_areas_are_those_of_the_gamma_distribution():
    model = jl.CustomModel(
        {"mean": jl.positive(1.0)},
        exponential_logpdf,
        lambda key, p, x: p["mean"] * jax.random.exponential(key),
        draws=100,
    )
    fit = model.fit(TIMES)
    for null in (1.2, 2.0, TIMES.mean(), 6.0, 15.0):
        total = stats.gamma(len(TIMES), scale=null)
        for side, area in (("less", total.cdf), ("greater", total.sf)):
            pvalue = fit.test("mean", null, side).rstar.pvalue
            assert pvalue == pytest.approx(area(TIMES.sum()), rel=3e-3)
    exact = TIMES.sum() / stats.gamma.ppf([0.975, 0.025], len(TIMES))
    assert tuple(fit.interval("mean", method="rstar")) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("interest", "null"), [("mu", -0.3), ("mu", 0.36), ("tau2", 1.5)])
def test_a_supplied_k_gives_the_gaussian_model_exactly(gaussian, exact_normal, interest, null):
    ours, theirs = exact_normal.test(interest, null), gaussian.test(interest, null)
    assert exact_normal.loglik == pytest.approx(gaussian.loglik, abs=1e-12)
    assert exact_normal.se == pytest.approx(gaussian.se, rel=1e-9)
    assert ours.rstar.statistic == pytest.approx(theirs.rstar.statistic, abs=1e-8)
    assert ours.rstar.mc_error == 0


@pytest.fixture(scope="module")
def exact_normal():
    def expected_logpdf(truth, p, x):
        spread = (truth["tau2"] + x["v"]) / (p["tau2"] + x["v"])
        return normal_logpdf(p, x, truth["mu"]) - spread / 2

    model = jl.CustomModel(RANDOM_EFFECTS, normal_logpdf, expected_logpdf=expected_logpdf)
    return model.fit(EFFECTS, STUDIES)


@pytest.mark.parametrize(("interest", "null"), [("mu", -0.3), ("tau2", 1.5)])
def test_the_monte_carlo_error_is_the_spread_around_the_gaussian_model(gaussian, interest, null):
    expected = gaussian.test(interest, null)
    fits = [SIMULATED_NORMAL.fit(EFFECTS, STUDIES | {"salt": salt}) for salt in range(30)]
    tests = [fit.test(interest, null) for fit in fits]
    assert tests[0].r.statistic == pytest.approx(expected.r.statistic, abs=1e-9)
    misses = np.array([test.rstar.statistic - expected.rstar.statistic for test in tests])
    reported = np.sqrt(np.mean([test.rstar.mc_error**2 for test in tests]))
    assert reported < 0.01
    assert 0.65 < np.sqrt(np.mean(misses**2)) / reported < 1.4
    assert abs(misses.mean()) < 3.5 * reported / np.sqrt(len(tests))


def test_a_batch_repeats_the_single_fits_draws():
    y = np.stack([EFFECTS, EFFECTS[::-1]])
    batch = SIMULATED_NORMAL.fit_batch(y, shared=STUDIES, interest="mu", null=-0.3)
    alone = [SIMULATED_NORMAL.fit(each, STUDIES).test("mu", -0.3).rstar.statistic for each in y]
    assert batch.statistics["rstar"] == pytest.approx(alone, abs=1e-8)


def test_the_seed_decides_the_draws(gaussian):
    def information(seed):
        model = jl.CustomModel(RANDOM_EFFECTS, normal_logpdf, normal_sample, draws=1000, seed=seed)
        return np.asarray(model.likelihood(EFFECTS, STUDIES).expected_information(gaussian.params))

    simulated = SIMULATED_NORMAL.fit(EFFECTS, STUDIES).covariance
    assert np.linalg.inv(information(0)) == pytest.approx(simulated, rel=1e-7)
    assert np.linalg.inv(information(1)) != pytest.approx(simulated, rel=1e-4)
    assert np.diag(simulated) == pytest.approx(np.diag(gaussian.covariance), rel=0.15)


@pytest.mark.parametrize(
    ("logpdf", "sample", "message"),
    [
        (exponential_logpdf, 1.0, "sample must be a function"),
        (exponential_logpdf, lambda key, p, x: jnp.ones(7), r"returned shape \(7,\)"),
        (lambda p, x, y: jnp.ones(2), lambda key, p, x: 1.0, "one number for one unit"),
        (lambda p, x, y: np.log(p["mean"]), lambda key, p, x: 1.0, "write it with jax.numpy"),
        (lambda p, x, y: jnp.log(y - 1), lambda key, p, x: 1.0, "is nan for unit 1 .* y is 0.9"),
    ],
)
def test_faults_in_the_users_functions_are_named(logpdf, sample, message):
    with pytest.raises(jl.InputError, match=message):
        jl.CustomModel({"mean": jl.positive(1.0)}, logpdf, sample).fit(TIMES)
