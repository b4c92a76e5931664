"""Each way in which r* or its interval can go wrong is handled and flagged."""

import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, normal, random_effects
from scipy import optimize

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

Z = 1.959963984540054


def by_hand(y, v, hat, tilde):
    """r and u for the mean of the random-effects model, and |j| at the estimate."""
    w, w0 = 1 / (v + hat["tau2"]), 1 / (v + tilde["tau2"])
    e, e0, shift = y - hat["mu"], y - tilde["mu"], hat["mu"] - tilde["mu"]
    r = np.sign(shift) * np.sqrt(np.sum(np.log(w / w0) - w * e**2 + w0 * e0**2))
    expected = np.sum(w) * np.sum(w**2) / 2
    observed = np.sum(w) * np.sum(w**3 * e**2 - w**2 / 2) - np.sum(w**2 * e) ** 2
    nuisance = np.sum(w0**3 * e0**2 - w0**2 / 2)
    cramer = shift * (np.sum(w0) * np.sum(w0**2) / 2 - np.sum(w0**2) * np.sum(w0 - w) / 2)
    u = cramer * np.sqrt(observed if observed > 0 else expected) / expected
    return r, u / np.sqrt(nuisance if nuisance > 0 else np.sum(w0**2) / 2), observed


def test_the_expected_information_replaces_an_indefinite_one():
    y = 0.1 * SAMPLE
    fit = random_effects.fit(y, {"v": VARIANCES})
    with pytest.warns(jl.JaxlikWarning, match="expected information took its place"):
        test = fit.test("mu", -0.3)
    r, u, determinant = by_hand(y, VARIANCES, fit.params, test.constrained)
    assert determinant < 0
    assert test.rstar.statistic == pytest.approx(r + np.log(u / r) / r, abs=1e-9)
    assert {"expected_information", "estimate_on_bound"} <= set(test.rstar.flags)
    assert "expected_information" not in test.rstar_boundary.flags


def test_leaving_out_the_bound_gives_the_fixed_effect_test_nearby():
    fit = random_effects.fit(0.1 * SAMPLE, {"v": VARIANCES})
    test = fit.test("mu", 0.0)
    assert test.constrained["tau2"] == 0
    assert test.rstar_boundary.statistic == pytest.approx(test.wald.statistic, abs=1e-10)


def test_an_interest_on_its_own_bound():
    fit = random_effects.fit(0.1 * SAMPLE, {"v": VARIANCES})
    with pytest.warns(jl.JaxlikWarning, match="Use r"):
        test = fit.test("tau2", 0.3)
    assert np.isnan(test.rstar_boundary.statistic)
    assert test.r.statistic < 0
    left_out, from_r = (fit.interval("tau2", method=m) for m in ("rstar_boundary", "r"))
    assert left_out.lower == from_r.lower == 0
    assert np.isnan(left_out.upper)
    assert "interest_on_bound" in left_out.flags
    assert fit.test("tau2", from_r.upper).r.statistic == pytest.approx(-Z)
    with pytest.warns(jl.JaxlikWarning, match="is a bound of tau2"):
        fit.test("tau2", 0.0)


# One observation on a curve, so that the geometry gives every answer.
circle = jl.GaussianModel(
    {"angle": jl.bounded(0.1, -5, 5)},
    mean=lambda p, x: x["radius"] * jnp.stack([jnp.cos(p["angle"]), jnp.sin(p["angle"])]),
    cov=lambda p, x: jnp.eye(2),
)


def test_rstar_is_undefined_where_u_over_r_is_not_positive():
    fit = circle.fit([[1.5, 0.0]], {"radius": [1.0]})
    r, u = -2 * np.sqrt(1.5) * np.sin(0.5), -np.sqrt(1.5) * np.sin(1.0)
    assert fit.test("angle", 1.0).rstar.statistic == pytest.approx(r + np.log(u / r) / r)
    with pytest.warns(jl.JaxlikWarning, match="u/r is not positive"):
        test = fit.test("angle", 4.0)
    assert test.r.statistic == pytest.approx(-2 * np.sqrt(1.5) * np.sin(2.0))
    assert np.isnan([test.rstar.statistic, test.rstar.pvalue]).all()
    assert "ratio_not_positive" in test.rstar.flags
    assert "undefined" in repr(test)
    assert "partly_undefined" in fit.interval("angle", method="rstar").flags


def test_a_curve_that_turns_back_is_flagged_and_its_outermost_part_counts():
    fit = circle.fit([[1.5, 0.0]], {"radius": [1.0]})
    with pytest.warns(jl.JaxlikWarning, match="not monotone.*values that the test rejects"):
        interval = fit.interval("angle", method="r")
    assert abs(fit.test("angle", 3.0).r.statistic) > Z
    assert interval == (-5, 5)
    assert {"not_monotone", "lower_on_bound", "upper_on_bound"} <= set(interval.flags)


def test_an_unbounded_interval():
    saturating = jl.GaussianModel(
        {"a": jl.real(0.0)},
        mean=lambda p, x: 2 * p["a"] / jnp.sqrt(1 + p["a"] ** 2),
        cov=lambda p, x: 1.0,
    )
    with pytest.warns(jl.JaxlikWarning, match="upper limit for a is infinite"):
        interval = saturating.fit([1.0]).interval("a", method="r")
    assert interval.upper == np.inf
    assert "upper_unbounded" in interval.flags
    exact = optimize.brentq(lambda a: 2 * a / np.sqrt(1 + a**2) - (1 - Z), -9, 9, xtol=1e-14)
    assert interval.lower == pytest.approx(exact, abs=1e-9)

    distant = saturating.fit([2 - Z - 1e-6]).interval("a", method="r")
    assert distant.upper == pytest.approx(1000, rel=1e-3)


def test_collinear_parameters_are_named():
    model = jl.GaussianModel(
        {"a": jl.real(), "b": jl.real(), "var": jl.positive()},
        mean=lambda p, x: p["a"] + 3 * p["b"],
        cov=lambda p, x: p["var"],
    )
    with pytest.warns(jl.JaxlikWarning, match="do not identify a, b"):
        fit = model.fit(SAMPLE)
    assert fit.converged
    assert fit.unidentified == ["a", "b"]
    assert np.isnan(fit.se["a"])
    assert fit.se["var"] == pytest.approx(SAMPLE.var() / 2)
    assert fit.interval("a") == (-np.inf, np.inf)
    expected = normal.fit(SAMPLE).test("var", 3.0).rstar.statistic
    assert fit.test("var", 3.0).rstar.statistic == pytest.approx(expected)
