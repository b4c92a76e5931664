"""Bounds, several modes, scales, and fits that cannot succeed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, random_effects, random_effects_loglik
from scipy import optimize

import jaxlik as jl
from jaxlik.inference.routes import Job
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.likelihood.optimise.state import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def best_on_a_grid(y, v):
    tau2 = np.concatenate([[0.0], np.geomspace(1e-3 * v.min(), 10 * y.var(), 3000)])[:, None]
    mu = np.average(np.broadcast_to(y, (len(tau2), len(y))), 1, 1 / (v + tau2), keepdims=True)
    heights = random_effects_loglik(mu, tau2, y, v)
    peaks = np.sum(np.diff(np.sign(np.diff(heights, prepend=-np.inf))) < 0)
    return heights.max(), peaks


def test_the_global_maximum_among_several_modes():
    rng, several = np.random.default_rng(0), 0
    for _ in range(300):
        v = 10 ** rng.uniform(-4, 0, 8)
        y = rng.normal(size=8) * np.sqrt(v) * np.where(v > 0.01, 2.5, 1.0)
        unit = 10 ** rng.uniform(-4, 4)
        height, peaks = best_on_a_grid(y * unit, v * unit**2)
        fit = random_effects.fit(y * unit, {"v": v * unit**2})
        assert fit.converged
        assert fit.loglik > height - 1e-9
        several += peaks > 1
    assert several > 20


def test_a_bound_is_reached_exactly_and_reported():
    with pytest.warns(jl.JaxlikWarning, match="tau2 is estimated at 0"):
        fit = random_effects.fit(0.1 * SAMPLE, {"v": VARIANCES})
    assert fit.params["tau2"] == 0.0
    assert fit.on_boundary == ["tau2"]
    assert fit.params["mu"] == pytest.approx(np.average(0.1 * SAMPLE, weights=1 / VARIANCES), 1e-13)
    assert "on its bound" in repr(fit)


def test_a_standard_deviation_at_zero_is_on_its_bound_and_identified():
    model = jl.GaussianModel(
        {"mu": jl.real(0.0), "tau": jl.nonnegative(0.3)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: p["tau"] ** 2 + x["v"],
    )
    for shrink in np.linspace(0.02, 0.3, 15):
        fit, by_variance = (
            m.fit(shrink * SAMPLE, {"v": VARIANCES}) for m in (model, random_effects)
        )
        assert (fit.converged, fit.on_boundary, fit.unidentified) == (True, ["tau"], [])
    limits = np.square(fit.interval("tau", method="r"))
    assert limits == pytest.approx(by_variance.interval("tau2", method="r"))


def test_vector_parameters_with_two_sided_bounds():
    model = jl.GaussianModel(
        {"beta": jl.bounded([0.0, 0.0, 0.0], -1, [1, 1, 9]), "var": jl.positive()},
        mean=lambda p, x: x["X"] @ p["beta"],
        cov=lambda p, x: p["var"],
    )
    rng = np.random.default_rng(1)
    for _ in range(30):
        X = rng.normal(size=(8, 3)) + rng.normal(size=(8, 1))
        y = X @ rng.uniform(-2, 2, 3) + 0.3 * rng.normal(size=8)
        peer = optimize.lsq_linear(X, y, (-1, [1, 1, 9]), method="bvls", tol=1e-14)
        fit = model.fit(y, {"X": X})
        np.testing.assert_allclose(fit.params["beta"], peer.x, atol=1e-10)
        assert fit.on_boundary == [f"beta[{i}]" for i in np.flatnonzero(peer.active_mask)]


def test_starting_values_far_off():
    expected = random_effects.fit(SAMPLE, {"v": VARIANCES}).params
    for start in ({"mu": 1e8}, {"tau2": 1e14}, {"mu": -1e3, "tau2": 0.0}):
        fit = random_effects.fit(SAMPLE, {"v": VARIANCES}, start=start)
        assert fit.params == pytest.approx(expected, rel=1e-10)


def test_an_estimate_that_runs_away_is_a_failure():
    model = jl.GaussianModel(
        {"log_tau2": jl.real(0.0), "mu": jl.real(0.0)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: jnp.exp(p["log_tau2"]) + x["v"],
    )
    with pytest.warns(jl.JaxlikWarning, match="did not converge"):
        fit = model.fit(0.1 * SAMPLE, {"v": VARIANCES})
    assert not fit.converged
    assert np.isnan(fit.se["mu"])
    assert "NOT CONVERGED" in repr(fit)
    assert np.isnan(fit.test("mu").r.statistic)
    assert "fit_failed" in fit.test("mu").rstar.flags
    assert np.isnan(fit.interval("mu")).all()


def test_lbfgs_takes_over_when_newton_gives_up(monkeypatch):
    first = random_effects.fit(SAMPLE, {"v": VARIANCES})
    expected, maximiser = first.params, first._engine.maximiser(Job(first._data))
    search, starts = maximiser.search, []

    def stalls_once(problem, padded):
        starts.append(problem.start)
        peak = search(problem, padded)
        if len(starts) > 1:
            return peak
        return peak._replace(theta=np.array([-3.0, 20.0]), loglik=-99.0, status=Status.STALLED)

    monkeypatch.setattr(maximiser, "search", stalls_once)
    fit = random_effects.fit(SAMPLE, {"v": VARIANCES})
    assert starts[1] == pytest.approx(list(expected.values()), rel=1e-5)
    assert fit.converged
    assert fit.params == pytest.approx(expected, rel=1e-12)


def test_a_higher_constrained_maximum_is_never_hidden():
    fit = random_effects.fit(SAMPLE, {"v": VARIANCES})
    theta = np.array([3.0, 4.0])
    there = Maximum.unsearched(theta)._replace(at=fit._engine.model.expand(theta, fit._padded)[0])
    summary = fit._engine.summarise(fit._padded, there)
    fit._fitted = fit._fitted._replace(summary=summary)
    with pytest.warns(jl.JaxlikWarning, match="only a local maximum"):
        assert np.isnan(fit.test("mu", 1.3).r.statistic)
    assert np.isnan(fit.interval("mu", method="r")).all()


def test_new_data_of_the_same_shape_compile_nothing():
    def analyse(y, v):
        fit = random_effects.fit(y, {"v": v})
        return fit.test("mu", 0.2), fit.test("tau2", 0.5), fit.interval("mu"), fit.profile("mu")

    random_effects.fit(SAMPLE, {"v": VARIANCES}).test("mu")
    events = []

    def listen(event, _seconds, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        analyse([1, 5, 2, 8, 0, 3, 3, 9], [1, 2, 1, 1, 3, 1, 2, 1])
        analyse(0.1 * SAMPLE, VARIANCES)
        quiet = list(events)
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert quiet == []
    assert events
