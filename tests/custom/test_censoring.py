"""Outcomes that are intervals, which may begin at 0 or end at infinity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import optimize, stats

import jaxlik as jl
from jaxlik.compiler.absorbing import with_absorption

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

PARAMS = {"scale": jl.positive(1.0), "shape": jl.positive(1.0)}
INTERVALS = np.array([[1, 10], [10, 100], [0, 1], [100, 1000], [100, np.inf], [0, np.inf]])


def weibull(p, x, y):
    survival = jnp.exp(-((y / p["scale"]) ** p["shape"]))
    return jnp.log(survival[0] - survival[1])


def test_a_weibull_fit_is_scipys():
    def loss(logs):
        survival = stats.weibull_min.sf(INTERVALS, np.exp(logs[1]), scale=np.exp(logs[0]))
        return -np.log(survival[:, 0] - survival[:, 1]).sum()

    best = optimize.minimize(loss, [4, -1], method="Nelder-Mead", tol=1e-12)
    fit = jl.CustomModel(PARAMS, weibull).fit(INTERVALS)
    assert list(fit.params.values()) == pytest.approx(np.exp(best.x), rel=1e-6)
    assert fit.loglik == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    "cdf",
    [
        lambda y, a, b: -jnp.expm1(-((y / a) ** b)),
        lambda y, a, b: jax.scipy.stats.norm.cdf(jnp.log(y), a, b),
        lambda y, a, b: jnp.exp(special.log_ndtr((jnp.log(y) - a) / b)),
        lambda y, a, b: jax.nn.sigmoid(b * jnp.log(y / a)),
        lambda y, a, b: 1 / (1 + (a / y) ** b),
        lambda y, a, b: jnp.stack([1 - jnp.exp(-each * a * b) for each in y]),
    ],
)
def test_the_ends_add_nothing_to_any_derivative(cdf):
    def absorbed(theta):
        y = jnp.array([0.0, 2.0, np.inf])
        return with_absorption(lambda y: jnp.sum(cdf(y, *theta) ** 2), y)

    def inner_alone(theta):
        return jnp.sum(cdf(jnp.array([2.0]), *theta) ** 2) + 1

    for derive in (lambda f: f, jax.grad, jax.hessian):
        found, expected = (
            jax.jit(derive(f))(np.array([1.3, 0.4])) for f in (absorbed, inner_alone)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_zero_that_moves_with_the_parameters_keeps_its_derivative():
    def slope(theta):
        return with_absorption(lambda y: jnp.sum((y - theta) * jnp.exp(y * theta)), jnp.ones(2))

    assert jax.grad(slope)(1.0) == pytest.approx(-2 * np.e)


def test_a_unit_without_derivatives_is_named():
    model = jl.CustomModel(PARAMS, lambda p, x, y: weibull(p, x, jnp.stack([x["from"], y])))
    fit = model.fit([10, 100, 1, 1000], {"from": [1, 10, 0, 100]})
    assert not fit.converged
    assert "unit 2 (counting from 0)" in fit.warnings[-1]


def test_nan_and_an_infinite_count_are_refused():
    with pytest.raises(jl.InputError, match=r"y\[1, 1\] is NaN"):
        jl.CustomModel(PARAMS, weibull).fit([[1, 2], [3, np.nan]])
    with pytest.raises(jl.InputError, match=r"y\[1\] is infinite"):
        jl.PoissonModel({"rate": jl.positive()}, lambda p, x: p["rate"]).fit([1, np.inf])
