"""The derived quantities, against SciPy's density, finite differences and Monte Carlo."""

import jax
import numpy as np
import pytest
from common_models import TIMES, curved, curved_cov, curved_mean
from scipy import stats

import jaxlik as jl

HAT, TILDE = np.array([2.0, 0.6, 0.4, 0.5]), np.array([1.7, 0.8, 0.1, 0.7])


def moments(theta):
    p = {"ab": theta[:2], "rho": theta[2], "s": theta[3]}
    return [(np.array(curved_mean(p, {"t": t})), np.array(curved_cov(p, {"t": t}))) for t in TIMES]


def draw(theta, count, seed):
    rng = np.random.default_rng(seed)
    return np.stack([rng.multivariate_normal(f, V, count) for f, V in moments(theta)], axis=1)


def loglik(theta, y):
    units = enumerate(moments(theta))
    return sum(stats.multivariate_normal(f, V).logpdf(y[..., i, :]) for i, (f, V) in units)


def differences(function, theta, step=1e-5):
    steps = step * np.eye(len(theta))
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in steps])


Y = draw(HAT, 1, seed=1)[0]


@pytest.fixture(scope="module")
def lik():
    return curved.likelihood(Y, {"t": TIMES})


def test_loglik_score_and_observed_information(lik):
    assert lik.loglik(TILDE) == pytest.approx(loglik(TILDE, Y), abs=1e-11)
    np.testing.assert_allclose(lik.score(TILDE), differences(lambda t: loglik(t, Y), TILDE), 1e-7)
    np.testing.assert_allclose(
        lik.observed_information(TILDE), -differences(lik.score, TILDE), 1e-6
    )


def test_covariances_against_monte_carlo(lik):
    y = draw(HAT, 100_000, seed=2)
    at_hat, at_tilde = (differences(lambda t: loglik(t, y), theta) for theta in (HAT, TILDE))
    S, q = lik.skovgaard(HAT, TILDE)
    drop = (loglik(HAT, y) - loglik(TILDE, y))[None]
    for derived, other in (
        (S, at_tilde),
        (q[:, None], drop),
        (lik.expected_information(HAT), at_hat),
    ):
        products = at_hat[:, None] * (other - other.mean(axis=1, keepdims=True))
        error = products.std(axis=-1) / np.sqrt(len(y))
        assert np.all(abs(derived - products.mean(axis=-1)) < 4 * error)
    assert abs(S - S.T).max() > 1


def test_sampler_has_the_models_moments(lik):
    keys = jax.random.split(jax.random.key(0), 20_000)
    y = np.asarray(jax.vmap(lambda key: lik.sample(key, HAT))(keys))
    for unit, (mean, cov) in enumerate(moments(HAT)):
        white = np.linalg.solve(np.linalg.cholesky(cov), (y[:, unit] - mean).T)
        np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(len(y)))
        np.testing.assert_allclose(np.cov(white), np.eye(3), atol=4 * np.sqrt(2 / len(y)))
    assert abs(np.corrcoef(y[:, 0, 0], y[:, 1, 0])[0, 1]) < 0.03


def test_mappings_vectors_jit_and_vmap_agree(lik):
    by_name = {"s": 0.5, "ab": [2.0, 0.6], "rho": 0.4}
    assert lik.names == ("ab[0]", "ab[1]", "rho", "s")
    np.testing.assert_array_equal(lik.score(by_name), lik.score(HAT))

    def everything(theta):
        return (
            lik.loglik(theta),
            lik.score(theta),
            lik.observed_information(theta),
            lik.expected_information(theta),
            *lik.skovgaard(theta, TILDE),
        )

    batched = jax.jit(jax.vmap(everything))(np.stack([TILDE, HAT]))
    for together, alone in zip(batched, everything(HAT), strict=True):
        np.testing.assert_allclose(together[1], alone, rtol=1e-11, atol=1e-12)


def test_loglik_is_nan_where_the_covariance_is_not_positive_definite(lik):
    assert np.isnan(lik.loglik([2.0, 0.6, 0.4, -5.0]))


def test_a_large_unit_matches_scipy():
    size, rng = 12, np.random.default_rng(3)
    model = jl.GaussianModel(
        {"mu": jl.real(), "shared": jl.nonnegative()},
        mean=lambda p, x: p["mu"] * np.ones(size),
        cov=lambda p, x: np.eye(size) + p["shared"],
    )
    y, cov = rng.normal(size=(4, size)), np.eye(size) + 0.7
    lik = model.likelihood(y)
    expected = stats.multivariate_normal(np.full(size, 0.2), cov).logpdf(y).sum()
    assert lik.loglik([0.2, 0.7]) == pytest.approx(expected, abs=1e-10)
    weight = size / (1 + 0.7 * size)
    information = np.diag([4 * weight, 2 * weight**2])
    np.testing.assert_allclose(lik.expected_information([0.2, 0.7]), information, atol=1e-11)
