"""Counts with no events, or nothing but events, whose estimates lie on a closed bound."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

DROP = stats.chi2.ppf(0.95, 1) / 2

risks = jl.BinomialModel(
    {"p": jl.bounded([0.5, 0.5], 0, 1)},
    prob=lambda p, x: jnp.where(x["arm"] > 0, p["p"][1], p["p"][0]),
    trials=lambda p, x: x["n"],
)
rates = jl.PoissonModel(
    {"rate": jl.nonnegative(1.0), "ratio": jl.nonnegative(1.0)},
    mean=lambda p, x: p["rate"] * jnp.where(x["arm"] > 0, p["ratio"], 1.0) * x["time"],
)


@pytest.mark.parametrize("n", [1, 20, 10**6])
def test_no_events_and_nothing_but_events(n):
    fit = risks.fit([0, n], {"arm": [0, 1], "n": n})
    assert (fit.converged, fit.params["p"].tolist()) == (True, [0, 1])
    assert [note.code for note in fit.notes] == ["estimate_on_bound"]
    limit = -np.expm1(-DROP / n)
    assert fit.interval("p[0]") == pytest.approx((0, limit))
    assert 1 - np.array(fit.interval("p[1]")) == pytest.approx((limit, 0))
    r = -np.sqrt(-2 * n * np.log(0.9))
    assert fit.test("p[0]", 0.1).rstar_guarded.statistic == pytest.approx(r)


def test_a_difference_ends_where_its_range_does():
    fit = risks.fit([0, 20], {"arm": [0, 1], "n": 20})
    lower, upper = fit.interval(lambda p: p["p"][1] - p["p"][0], method="r")
    assert (lower, upper) == (pytest.approx(2 * np.exp(-DROP / 40) - 1), 1.0)


def test_a_batch_with_no_events():
    shared = {"arm": [0, 1], "n": [20, 20]}
    batch = risks.fit_batch([[0, 5], [0, 0]], shared=shared, interest="p[0]", intervals="r")
    assert not batch.failed.any()
    assert batch.upper["r"] == pytest.approx([-np.expm1(-DROP / 20)] * 2)


@pytest.mark.parametrize("time", [1e-9, 1.0, 325.0, 1e9])
def test_a_rate_of_zero_in_any_unit_of_time(time):
    fit = rates.fit([0, 0], {"arm": [0, 0], "time": [time / 4, 3 * time / 4]})
    assert (fit.converged, fit.params["rate"]) == (True, 0)
    assert "unbounded_likelihood" not in [note.code for note in fit.notes]
    assert fit.interval("rate") == pytest.approx((0, DROP / time))


def test_a_ratio_of_zero_and_its_reciprocal():
    """Given the total, the count is binomial with the odds `ratio`."""
    arms, limit = {"arm": [0, 1], "time": 10.0}, np.expm1(DROP / 5)
    assert rates.fit([5, 0], arms).interval("ratio") == pytest.approx((0, limit))
    swapped = rates.fit([0, 5], arms)
    assert (swapped.converged, swapped.params) == (False, {"rate": 0, "ratio": np.inf})
    assert swapped.interval("ratio") == pytest.approx((1 / limit, np.inf))
    assert swapped.interval("rate") == pytest.approx((0, DROP / 10))


def test_a_variance_that_collapses_on_its_bound_is_still_a_failure():
    params = {"mu": jl.real(0.0), "var": jl.nonnegative(1.0)}
    model = jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["var"])
    assert not model.fit([1.0, 1.0, 1.0]).converged
