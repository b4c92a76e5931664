"""What a likelihood gives can be differentiated again, and a reverse rule serves as any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import jaxlik as jl

Y = np.array([0.7, 1.9, 3.2])
THETA, OTHER = np.array([2.5, 1.3]), np.array([2.0, 1.7])
SHAPE_AND_RATE = {"shape": jl.positive(2.0), "rate": jl.positive(1.0)}


def gamma_logpdf(p, x, y):
    return stats.gamma.logpdf(y, p["shape"], scale=1 / p["rate"])


def gamma_k(truth, p, x):
    mean_log = special.digamma(truth["shape"]) - jnp.log(truth["rate"])
    linear = (p["shape"] - 1) * mean_log - p["rate"] * truth["shape"] / truth["rate"]
    return p["shape"] * jnp.log(p["rate"]) - special.gammaln(p["shape"]) + linear


def gamma_information(theta):
    shape, rate = theta
    trigamma = special.polygamma(1, shape)
    return len(Y) * jnp.array([[trigamma, -1 / rate], [-1 / rate, shape / rate**2]])


def by_differences(function, theta, step=1e-5):
    steps = step * np.eye(len(theta))
    slopes = [(function(theta + each) - function(theta - each)) / (2 * step) for each in steps]
    return np.stack(slopes, axis=-1)


@pytest.fixture(scope="module")
def gamma():
    return jl.CustomModel(SHAPE_AND_RATE, gamma_logpdf, support="positive").likelihood(Y)


@pytest.mark.slow
def test_the_information_by_quadrature_has_its_derivative(gamma):
    found = jax.jacfwd(gamma.expected_information)(THETA)
    np.testing.assert_allclose(found, jax.jacfwd(gamma_information)(THETA), atol=1e-7)


@pytest.mark.slow
def test_k_by_quadrature_has_every_derivative_in_either_mode(gamma):
    found = jax.hessian(gamma.expected_information)(THETA)
    np.testing.assert_allclose(found, jax.hessian(gamma_information)(THETA), atol=1e-6)
    exact = jl.CustomModel(SHAPE_AND_RATE, gamma_logpdf, expected_logpdf=gamma_k).likelihood(Y)
    both = (jax.jacrev(each.skovgaard, (0, 1))(THETA, OTHER) for each in (gamma, exact))
    for ours, expected in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-7)


@pytest.mark.slow
def test_a_draw_by_inversion_has_its_derivatives(gamma):
    def draw(theta):
        return gamma.sample(jax.random.key(1), theta)

    y, slopes = draw(THETA), jax.jacrev(draw)(THETA)
    np.testing.assert_allclose(slopes, by_differences(draw, THETA, 1e-4), rtol=1e-5)
    # A draw is inversely proportional to the rate.
    in_rate = jax.jacfwd(jax.jacfwd(draw))(THETA)[:, 1]
    expected = np.column_stack([-slopes[:, 0] / THETA[1], 2 * y / THETA[1] ** 2])
    np.testing.assert_allclose(in_rate, expected, rtol=1e-6)


@pytest.mark.slow
def test_counts_by_summation():
    def logpdf(p, x, y):
        return y * jnp.log(p["mean"]) - p["mean"] - special.gammaln(y + 1)

    lik = jl.CustomModel({"mean": jl.positive()}, logpdf, support="counts").likelihood([1, 4])
    assert jax.jacfwd(lik.expected_information)(THETA[:1]).item() == pytest.approx(-2 / 2.5**2)
    assert not jax.jacfwd(lambda theta: lik.sample(jax.random.key(0), theta))(THETA[:1]).any()


@pytest.mark.slow
def test_a_kink_gives_no_wrong_derivative():
    def logpdf(p, x, y):
        return stats.laplace.logpdf(y, p["centre"], p["scale"])

    model = jl.CustomModel({"centre": jl.real(), "scale": jl.positive()}, logpdf, support="real")
    lik = model.likelihood(Y)
    np.testing.assert_allclose(lik.expected_information(THETA), 3 * np.eye(2) / 1.3**2, atol=1e-5)
    assert np.isnan(jax.jacfwd(lik.expected_information)(THETA)).all()


@pytest.mark.slow
def test_the_information_by_draws_has_its_derivative_within_their_error():
    def sample(key, p, x):
        return jax.random.gamma(key, p["shape"]) / p["rate"]

    lik = jl.CustomModel(SHAPE_AND_RATE, gamma_logpdf, sample, draws=200_000).likelihood(Y)
    found = jax.jacfwd(lik.expected_information)(THETA)
    np.testing.assert_allclose(found, jax.jacfwd(gamma_information)(THETA), rtol=0.05, atol=0.05)


def mean(p, x):
    return p["shape"] ** 2 / p["rate"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "large normal", "poisson", "binomial"])
def test_the_built_in_families(family):
    model, y = {
        "normal": (jl.GaussianModel(SHAPE_AND_RATE, mean, lambda p, x: p["rate"]), Y),
        "large normal": (
            jl.GaussianModel(SHAPE_AND_RATE, mean, lambda p, x: p["rate"] + np.eye(9) * p["shape"]),
            np.arange(18.0).reshape(2, 9),
        ),
        "poisson": (jl.PoissonModel(SHAPE_AND_RATE, mean), [0, 3, 7]),
        "binomial": (
            jl.BinomialModel(SHAPE_AND_RATE, lambda p, x: mean(p, x) / 9, lambda p, x: 7),
            [0, 3, 7],
        ),
    }[family]
    lik = model.likelihood(y)

    @jax.jit
    def everything(both):
        theta, other = both[:2], both[2:]
        methods = (lik.loglik, lik.score, lik.observed_information, lik.expected_information)
        parts = [each(theta) for each in methods] + [lik.sample(jax.random.key(0), theta)]
        return jnp.concatenate([each.ravel() for each in (*parts, *lik.skovgaard(theta, other))])

    both = np.concatenate([THETA, OTHER])
    found = jax.jacfwd(everything)(both)
    np.testing.assert_allclose(found, by_differences(everything, both), rtol=1e-6, atol=1e-7)


@jax.custom_vjp
def root(square):
    """By a loop, which has no reverse derivative of its own."""
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - square) > 1e-15 * square, lambda r: (r + square / r) / 2, square
    )


root.defvjp(lambda square: (root(square),) * 2, lambda r, change: (change / (2 * r),))


def test_a_reverse_rule_in_a_model_and_in_an_interest():
    x = np.linspace(1, 3, 8)
    y = 2 * x + np.random.default_rng(0).normal(0, 1, 8)
    params = {"square": jl.positive(1.0), "var": jl.positive(1.0)}
    model = jl.GaussianModel(params, lambda p, x: root(p["square"]) * x["x"], lambda p, x: p["var"])
    fit, slope = model.fit(y, {"x": x}), x @ y / (x @ x)
    var, held = (np.mean((y - each * x) ** 2) for each in (slope, 1.5))
    assert fit.se["square"] == pytest.approx(2 * slope * np.sqrt(var / (x @ x)))
    r = np.sqrt(8 * np.log(held / var))
    u = (slope - 1.5) * np.sqrt(x @ x * var) / held
    for test in (fit.test("square", 1.5**2), fit.test(lambda p: root(p["square"]), 1.5)):
        assert test.rstar.statistic == pytest.approx(r + np.log(u / r) / r)


def test_a_reverse_rule_with_no_derivative_of_its_own_is_named():
    opaque = jax.custom_vjp(jnp.exp)
    opaque.defvjp(
        lambda b: (jnp.exp(b), b),
        lambda b, change: (change * jax.pure_callback(np.exp, b, b, vmap_method="sequential"),),
    )
    model = jl.GaussianModel({"b": jl.real()}, lambda p, x: opaque(p["b"]), lambda p, x: 1.0)
    with pytest.raises(jl.InputError, match=r"`mean` holds a jax\.custom_vjp.*custom_jvp"):
        model.fit(Y)
