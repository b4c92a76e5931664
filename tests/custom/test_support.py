"""Expectations and draws by quadrature, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from jax.scipy.special import gammaln
from scipy import special, stats

import jaxlik as jl
from jaxlik.models.integral_derivatives import expected_loglik, quantile
from jaxlik.models.support import SUPPORTS

TIMES = np.array([3.1, 0.9, 5.6, 2.2, 7.9, 1.4, 4.3])
LOCATION_SCALE = {"centre": jl.real(0.0), "scale": jl.positive(1.0)}


def of_real(p, x, y):
    """The covariates choose the density, so that all cases share one compilation."""
    z, df = (y - p["centre"]) / p["scale"], x["df"]
    student = gammaln((df + 1) / 2) - gammaln(df / 2) - (df + 1) / 2 * jnp.log1p(z**2 / df)
    far = jnp.logaddexp(-(z**2) / 2, -(((z - 100) / 0.1) ** 2) / 2)
    shape = jnp.where(x["kind"] == 0, student, jnp.where(x["kind"] == 1, -jnp.abs(z), far))
    return shape - x["normalised"] * jnp.log(p["scale"])


real = jl.CustomModel(LOCATION_SCALE, of_real, support="real")
gamma = jl.CustomModel(
    {"mean": jl.positive(1.0), "shape": jl.positive(1.0)},
    lambda p, x, y: densities.gamma.logpdf(y, p["shape"], scale=p["mean"] / p["shape"]),
    support="positive",
)


def student(df):
    return {"kind": 0, "df": df, "normalised": 1}


@pytest.mark.parametrize(
    ("centre", "scale", "df"), [(0, 1, 1), (1e6, 1e-3, 2), (-3e12, 1e9, 0.5), (0, 1e-20, 3)]
)
@pytest.mark.slow
def test_heavy_tails_at_any_location_and_scale(centre, scale, df):
    theta, lik = np.array([centre, scale], float), real.likelihood([0.0], student(df))
    information = lik.skovgaard(theta, theta)[0] * scale**2
    np.testing.assert_allclose(information, np.diag([df + 1, 2 * df]) / (df + 3), atol=1e-7)


def test_kinks_at_both_points():
    lik = real.likelihood([0.0], student(1) | {"kind": 1})
    S, q = lik.skovgaard([0.3, 1.0], [1.0, 2.0])
    # K is -log(t) - (d + s exp(-d / s)) / t, with scales s and t, and d between the centres.
    decay = np.exp(-0.7)
    expected = [[decay / 2, (decay - 1) / 4], [0.7 * decay / 2, 1.7 * decay / 4]]
    np.testing.assert_allclose(S, expected, atol=1e-7)
    np.testing.assert_allclose(q, [(decay - 1) / 2, 1.7 * decay / 2 - 1], atol=1e-7)


def test_what_cannot_be_integrated_accurately_is_nan():
    lik = real.likelihood([0.0], student(3))
    assert np.isnan(lik.skovgaard([1e9, 1e-5], [1e9, 1e-5])[0]).all()


@pytest.mark.parametrize(
    ("y", "change", "message"),
    [
        (TIMES, {"normalised": 0}, "does not integrate to a constant"),
        ([0.1, 100.0], {"kind": 2}, "does not find the density's mass around y = 100"),
    ],
)
def test_a_density_that_quadrature_cannot_vouch_for_is_refused(y, change, message):
    with pytest.raises(jl.InputError, match=message):
        real.likelihood(y, student(3) | change)


def test_the_gamma_model_needs_no_sampler():
    fit = gamma.fit(TIMES)
    test = fit.test("mean", 6.0)
    # The R package likelihoodAsy, whose r* is from 1,000 draws of its own.
    assert test.r.statistic == pytest.approx(-1.701908, abs=1e-6)
    assert (test.rstar.statistic, test.rstar.mc_se) == (pytest.approx(-1.4395, abs=5e-4), 0)
    assert fit.notes == []
    with pytest.raises(jl.InputError, match="needs a positive number"):
        gamma.fit(-TIMES)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "shape"), [(1e-9, 0.05), (1.0, 0.002), (1e15, 1e6)])
def test_a_pole_at_zero(mean, shape):
    exact = [shape / mean**2, special.polygamma(1, shape) - 1 / shape]
    information = gamma.likelihood([1.0]).skovgaard([mean, shape], [mean, shape])[0]
    np.testing.assert_allclose(np.diag(information), exact, rtol=1e-5)


def uniforms(key, count):
    return np.array([jax.random.uniform(jax.random.fold_in(key, unit)) for unit in range(count)])


@pytest.mark.slow
def test_draws_are_quantiles_and_residuals_use_the_true_moments():
    drawn = gamma.likelihood(TIMES).sample(jax.random.key(1), [2.0, 0.1])
    expected = stats.gamma.ppf(uniforms(jax.random.key(1), 7), 0.1, scale=20)
    np.testing.assert_allclose(drawn, expected, rtol=1e-7)
    fit = gamma.fit(TIMES)
    expected = (TIMES / TIMES.mean() - 1) * np.sqrt(fit.params["shape"])
    np.testing.assert_allclose(fit.standardised_residuals, expected, rtol=1e-7)


def information_by(logpdf, support):
    """A function of (theta, covariate). It skips the model's checks, which would compile again."""

    def K(truth, theta, covariate):
        given = ({"theta": truth}, {"theta": theta}, {"x": covariate})
        return expected_loglik(
            lambda p, x, y: logpdf(y, p["theta"], x["x"]), SUPPORTS[support], *given
        )

    return jax.jit(lambda theta, x: jax.jacfwd(jax.grad(K), 1)(theta, theta, x))


@pytest.mark.slow
def test_poles_at_both_ends_of_the_unit_interval():
    information = information_by(lambda y, shapes, _: densities.beta.logpdf(y, *shapes), "unit")
    for shapes in np.array([[0.05, 0.05], [0.5, 0.5], [1e5, 3.0], [0.01, 1e4]]):
        exact = np.diag(special.polygamma(1, shapes)) - special.polygamma(1, shapes.sum())
        np.testing.assert_allclose(information(shapes, 0.0), exact, rtol=1e-5)


def negative_binomial(y, mean, size):
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways - size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean)


@pytest.mark.slow
def test_counts_small_and_large():
    information, shares = (
        information_by(negative_binomial, "counts"),
        np.array([1e-6, 0.4, 0.99999]),
    )
    density = (lambda p, x, y: negative_binomial(y, *p["both"]), SUPPORTS["counts"])
    quantiles = jax.jit(jax.vmap(lambda p, share: quantile(*density, p, {}, share), (None, 0)))
    for mean, size in [(1e-4, 1.0), (5.0, 2.0), (1e4, 0.3), (1e6, 1e5)]:
        assert information(mean, size) == pytest.approx(1 / (mean + mean**2 / size), rel=1e-7)
        expected = stats.nbinom.ppf(shares, size, size / (size + mean))
        np.testing.assert_array_equal(quantiles({"both": np.array([mean, size])}, shares), expected)


def test_bad_supports():
    with pytest.raises(jl.InputError, match="support must be one of real, positive, unit, counts"):
        jl.CustomModel(LOCATION_SCALE, of_real, support="integers")
    with pytest.raises(jl.InputError, match="support is for a scalar outcome"):
        real.fit(np.ones((4, 2)), student(3))
