"""One study's exact log-likelihood and its derivatives, against brute force and limits."""

import functools

import exact_oracle as oracle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxlik.plugins.control_rate.exact_arms import BinomialArm, PoissonArm
from jaxlik.plugins.control_rate.exact_integral import Latent, log_probability

ARMS = {"poisson": PoissonArm, "binomial": BinomialArm}
both_families = pytest.mark.parametrize("family", ARMS)

# (beta0, beta1, mu, tau2, sigma2), events, sizes
CASES = {
    "ordinary": ((-1.6, 0.7, -4.9, 0.05, 0.5), (10, 21), (595, 640)),
    "a zero at tau = 2": ((-3, 1, -2, 4, 1), (0, 60), (900, 400)),
    "two zeros at tau = 4": ((-1, 1, -6, 16, 2), (0, 0), (1000, 1000)),
    "tau2 = 0": ((-1.6, 0.7, -4.9, 0, 0.5), (2, 0), (762, 756)),
    "sigma2 = 0": ((-1, -0.5, -3, 0.3, 0), (14, 3), (20, 50)),
    "both 0": ((-1, 0.7, -3, 0, 0), (0, 4), (40, 50)),
    "no slope": ((2, 0, 1, 1, 1), (30, 24), (30, 25)),
}


@functools.cache
def compiled(family):
    def expand(theta, events, sizes):
        def slope(theta):
            arms = map(ARMS[family], events, sizes)
            value, score = jax.value_and_grad(log_probability)(Latent(*theta), *arms)
            return jnp.array(score), (value, jnp.array(score))

        hessian, (value, score) = jax.jacfwd(slope, has_aux=True)(theta)
        return value, score, hessian

    return jax.jit(expand)


def expand(family, *study):
    return [np.asarray(each) for each in compiled(family)(*(np.array(a, float) for a in study))]


@both_families
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_value_score_and_hessian_match_brute_force(family, case):
    theta, *study = CASES[case]
    value, score, hessian = expand(family, theta, *study)
    assert value == pytest.approx(oracle.log_probability(family, theta, *study), abs=1e-7)

    # One-sided differences, so that they hold on a bound, along a line that moves every parameter.
    line, step = np.array([0.3, -0.2, 0.5, 1.0, 0.7]), 5e-4
    values = [
        oracle.log_probability(family, theta + k * step * line, *study, points=120)
        for k in range(5)
    ]
    assert score @ line == pytest.approx(oracle.forward_differences(values, step), abs=1e-6)
    for axis, row in zip(np.eye(5), hessian, strict=True):
        nearby = [expand(family, theta + k * step * axis, *study) for k in range(5)]
        values, scores, _ = zip(*nearby, strict=True)
        assert score @ axis == pytest.approx(oracle.forward_differences(values, step), abs=2e-6)
        assert row == pytest.approx(oracle.forward_differences(scores, step), rel=1e-5, abs=1e-5)


@both_families
@pytest.mark.slow
def test_with_no_variances_it_is_the_counts_own_distribution(family):
    z, events, sizes = np.array([-3.1, -3]), [31, 0], np.array([400, 50])
    if family == "poisson":
        expected = stats.poisson.logpmf(events, sizes * np.exp(z))
    else:
        expected = stats.binom.logpmf(events, sizes, special.expit(z))
    value = expand(family, (-1, 0.7, -3, 0, 0), events, sizes)[0]
    assert value == pytest.approx(expected.sum(), abs=1e-11)


@jax.jit
def normal_expansion(theta, y, variances):
    """As xi's density times eta's given xi, which does not cancel where tau2 is 0."""

    def loglik(theta):
        beta0, beta1, mu, tau2, sigma2 = theta
        total = sigma2 + variances[1]
        left = variances[1] / total
        mean = beta0 + beta1 * (y[1] - left * (y[1] - mu))
        spread = tau2 + variances[0] + beta1**2 * sigma2 * left
        logpdf = jax.scipy.stats.norm.logpdf
        return logpdf(y[1], mu, total**0.5) + logpdf(y[0], mean, spread**0.5)

    return loglik(theta), jax.grad(loglik)(theta), jax.hessian(loglik)(theta)


@both_families
@pytest.mark.parametrize("count", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("tau2", [4.0, 0.0])
def test_it_approaches_the_normal_model_at_the_rate_of_theory(family, count, tau2):
    events, sizes = np.array([count, 2 * count]), np.array([5 * count, 3 * count])
    if family == "poisson":
        y, variances = np.log(events / sizes), 1 / events
    else:
        y, variances = np.log(events / (sizes - events)), 1 / events + 1 / (sizes - events)
    miss = 0.7 * np.sqrt(tau2 + variances[0])
    theta = np.array([y[0] - 0.8 * y[1] + miss, 0.8, y[1] - 0.6, tau2, 1.0])
    value, score, hessian = expand(family, theta, events, sizes)
    normal = jax.device_get(normal_expansion(theta, y, variances))

    # Without tau2 to smooth it, the counts' skewness shows.
    error = 5 / count if tau2 else 2 / count**0.5
    units = np.array([abs(miss)] * 2 + [1, miss**2, 1])
    assert value - np.log(variances).sum() == pytest.approx(normal[0], abs=error)
    assert score * units == pytest.approx(normal[1] * units, abs=error)
    units = np.outer(units, units)
    assert hessian * units == pytest.approx(normal[2] * units, abs=error)


def test_a_zero_count_under_a_huge_variance_cuts_the_normal_in_two():
    # The count is 0 when eta lies below the log of an exponential variable, whose mean is -gamma.
    tau, mean = 1000.0, -900.0
    value = expand("poisson", (mean, 0, 0, tau**2, 0), (0, 0), (1, 1e-12))[0]
    assert value == pytest.approx(stats.norm.logcdf((-np.euler_gamma - mean) / tau), abs=0.03)


def test_swapping_events_and_non_events_mirrors_the_binomial():
    rng = np.random.default_rng(1)
    for _ in range(200):
        sizes = np.round(10 ** rng.uniform(0, 9, 2))
        events = np.round(sizes * rng.beta(0.2, 0.2, 2))
        theta = np.array([*rng.normal(0, 3, 3), *10 ** rng.uniform(-2, 2, 2)])
        signs = np.array([-1, 1, -1, 1, 1])
        value, score, _ = expand("binomial", theta, events, sizes)
        mirrored = expand("binomial", signs * theta, sizes - events, sizes)
        assert mirrored[0] == pytest.approx(value, rel=1e-9, abs=1e-7)
        assert mirrored[1] * signs == pytest.approx(score, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "events", "sizes"),
    [
        ("poisson", (-1, 3), (10, 10)),
        ("poisson", (1, 0.5), (10, 10)),
        ("poisson", (0, 3), (0, 10)),
        ("binomial", (11, 3), (10, 10)),
        ("binomial", (1, 3), (10, 10.5)),
    ],
)
def test_impossible_counts_have_no_likelihood(family, events, sizes):
    assert np.isnan(expand(family, (0, 1, -1, 1, 1), events, sizes)[0])
