"""Separated outcomes, and values of the interest at which the usual starts cannot be used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

logistic = jl.BinomialModel(
    {"b": jl.real(np.zeros(3))}, lambda p, x: jax.nn.sigmoid(x["X"] @ p["b"]), lambda p, x: 1
)

# Either covariate alone separates the outcomes, so the other's coefficient can be anything.
LENGTHS = np.c_[np.ones(6), [5.4, 5.0, 5.0, 7.0, 5.5, 6.4], [1.5, 1.6, 1.3, 4.7, 4.0, 4.5]]
SPECIES = np.array([0, 0, 0, 1, 1, 1])


@pytest.mark.parametrize("y", [SPECIES, 1 - SPECIES])
def test_a_flat_profile_gives_the_whole_line(y):
    fit = logistic.fit(y, {"X": LENGTHS})
    assert np.isnan(fit.se["b"]).all()
    assert tuple(fit.interval("b[0]")) == tuple(fit.interval("b[1]")) == (-np.inf, np.inf)
    for null in (-300, 20, 1000):
        assert fit.test("b[1]", null).r.statistic == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("is_reference", [False, True])
def test_a_coefficient_that_stays_finite_has_the_error_of_the_other_units(is_reference):
    rng = np.random.default_rng(0)
    dose, y, group = rng.normal(size=30), 1.0 * (rng.random(30) < 0.5), np.arange(30) < 6
    y[group] = 1
    fit = logistic.fit(y, {"X": np.c_[np.ones(30), dose, group != is_reference]})

    X = np.c_[np.ones(30), dose][~group]
    b = optimize.root(lambda b: X.T @ (y[~group] - special.expit(X @ b)), [0, 0], tol=1e-13).x
    weights = special.expit(X @ b) * special.expit(-X @ b)
    se = np.sqrt(np.diag(np.linalg.inv(X.T * weights @ X)))
    expected = [np.nan if is_reference else se[0], se[1], np.nan]
    assert fit.se["b"] == pytest.approx(expected, rel=1e-4, nan_ok=True)
    assert fit.test("b[1]").wald.statistic == pytest.approx(b[1] / se[1], rel=1e-4)
    assert np.isnan(fit.test("b[2]").wald.statistic)


def test_only_the_end_of_the_model_is_a_limit_and_an_overflow_is_not():
    """The mean levels off at 1, too near the data for r to cross on either side."""

    def mean(p, x):
        return jnp.sqrt(jnp.exp(p["a"]) / (1 + jnp.exp(p["a"])) - 0.25)

    model = jl.GaussianModel({"a": jl.real(0.0)}, mean, lambda p, x: 0.25)
    interval = model.fit([0.4, 0.6]).interval("a", method="r")
    assert interval == pytest.approx((special.logit(0.25), np.inf))

    def slowly(p, x):  # which keeps r moving until exp overflows
        return 0.5 + 0.1 * jnp.arcsinh(p["a"]) + 0 * jnp.exp(p["a"])

    model = jl.GaussianModel({"a": jl.real(0.0)}, slowly, lambda p, x: 0.4)
    interval = model.fit([0.4, 0.6]).interval("a", method="r")
    assert interval.upper == np.inf
    assert "upper_not_followed" in interval.flags
