"""Leaps to the wrong basin, spikes, suprema at infinity, and maxima at the rounding floor."""

import importlib.util
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, random_effects
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import jaxlik as jl
from jaxlik.inference.routes import Job
from jaxlik.likelihood.constraints.interest import Constraint, Function
from jaxlik.likelihood.optimise.multistart import Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

PROJECT = Path(__file__).parents[2]
NIST = PROJECT.parent / "shared" / "reference" / "nist"


def peak_of(model, y, x=None, start=None, held=None, interest=None, value=0.0):
    """The result of a thorough search, with the coordinates in `held` at their values."""
    engine, space = model._engine, model._engine.space
    data, selected = model.likelihood(y, x)._data, np.zeros(space.size, bool)
    for index, held_value in (held or {}).items():
        selected[index], value = True, held_value
    problem = Problem(
        space.start if start is None else np.array(start, float),
        Constraint(selected, np.array(value, float), np.ones(space.size)),
        Starts.usual(space.bounds, np.True_, thorough=True),
    )
    peak = engine.maximiser(Job(data), interest).search(problem, engine.model.pad(data))
    return jax.tree.map(np.asarray, peak)


def bell_curve(b, t, xp=np):
    return b[0] / b[1] * xp.exp(-0.5 * ((t - b[2]) / b[1]) ** 2)


bell = jl.GaussianModel(
    {"b": jl.real([1.0, 10.0, 470.0]), "sigma2": jl.positive(1.0)},
    mean=lambda p, x: x["unit"] * bell_curve(p["b"], x["t"], jnp),
    cov=lambda p, x: p["sigma2"],
)
TIMES, BELL = np.linspace(400, 500, 35), np.array([1.5, 4.0, 451.0])
NOISE = np.random.default_rng(0).normal(size=35)


def fit_bell(noise, unit=1.0, **start):
    y = bell_curve(BELL, TIMES) + noise * NOISE
    return y, bell.fit(unit * y, {"t": TIMES, "unit": np.full(35, unit)}, start=start)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("variance", [1e-3, 1.0, 1e4])
def test_a_start_in_the_tail_of_a_curve(variance, unit):
    y, fit = fit_bell(0.005, unit, sigma2=variance)
    peer = optimize.least_squares(
        lambda b: bell_curve(b, TIMES) - y, BELL, "cs", ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    assert fit.converged
    assert fit.params["b"] == pytest.approx(peer.x, rel=1e-7)


def test_a_maximum_at_the_rounding_floor_is_converged():
    _, fit = fit_bell(3e-12)
    assert fit.converged
    assert fit.params["b"] == pytest.approx(BELL, rel=1e-10)
    assert fit.params["sigma2"] == pytest.approx(9e-24 * NOISE.var(), rel=0.25)


def test_an_exact_fit_has_no_maximum():
    peak = peak_of(bell, bell_curve(BELL, TIMES), {"t": TIMES, "unit": np.ones(35)})
    assert (peak.status, peak.unbounded) == (Status.DIVERGED, True)


def test_two_functions_held_at_once():
    y, fit = fit_bell(0.005)
    both = Function(lambda t: jnp.stack([t[0] / t[1], t[2] + t[1] ** 2]), bell._engine.space)
    x, start = {"t": TIMES, "unit": np.ones(35)}, [*fit.params["b"], fit.params["sigma2"]]
    peak = peak_of(bell, y, x, start, interest=both, value=[0.36, 468.0])

    def along(width):
        return np.array([0.36 * width, width, 468 - width**2])

    def squares(width):
        return np.sum((y - bell_curve(along(width), TIMES)) ** 2)

    best = optimize.minimize_scalar(squares, (4, 4.2), tol=1e-12)
    assert peak.status == Status.CONVERGED
    assert peak.theta == pytest.approx([*along(best.x), best.fun / 35], rel=1e-7)


def test_an_estimate_is_not_converged_where_its_effect_has_died_out():
    y = 1 + 0.01 * NOISE + ((TIMES - 450) / 100) ** 2  # a bowl, which the flattest bell fits best
    fit = bell.fit(y, {"t": TIMES, "unit": np.ones(35)}, start={"b": [50, 50, 450]})
    assert not fit.converged


def test_an_unidentified_sum_in_large_units_has_not_run_off():
    model = jl.GaussianModel(
        {"a": jl.real([1.0, 1.0])}, lambda p, x: p["a"].sum(), lambda p, x: 1.0
    )
    fit = model.fit(1e9 + NOISE)
    assert (fit.converged, fit.unidentified) == (True, ["a[0]", "a[1]"])


def test_a_model_with_no_derivative_at_its_bound():
    rooted = jl.GaussianModel(
        {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: jnp.sqrt(p["tau2"]) * jnp.sqrt(p["tau2"]) + x["v"],
    )
    for shrink in (1.0, 0.1):  # the estimate inside, and on the bound
        fit, plain = (m.fit(shrink * SAMPLE, {"v": VARIANCES}) for m in (rooted, random_effects))
        assert fit.converged
        assert fit.params == pytest.approx(plain.params, rel=1e-9)
        assert fit.se == pytest.approx(plain.se, rel=1e-9)
        for interest, null, method in (("tau2", 0.0, "r"), ("mu", 0.5, "rstar_boundary")):
            ours, theirs = (f.test(interest, null).statistics[method] for f in (fit, plain))
            assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-7)


def test_a_held_bound_other_than_zero_with_no_derivative():
    model = jl.GaussianModel(
        {"mu": jl.real(0.0), "share": jl.bounded(0.5, -1, 1)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: jnp.sqrt(1 - p["share"]) ** 2 + x["v"],
    )
    fit, plain = (m.fit(SAMPLE, {"v": VARIANCES}) for m in (model, random_effects))
    assert fit.test("share", 1.0).r.statistic == pytest.approx(-plain.test("tau2").r.statistic)


mixture = jl.CustomModel(
    {"mean": jl.real([0.0, 5.0]), "sd": jl.positive([1.0, 1.0])},
    lambda p, x, y: jax.nn.logsumexp(norm.logpdf(y, p["mean"], p["sd"])) - np.log(2),
    lambda key, p, x: jax.random.normal(key),
)


@pytest.mark.parametrize(("shift", "first_sd"), [(0, 1.0), (10, 0.03)])
@pytest.mark.slow
def test_a_spike_does_not_beat_a_maximum(shift, first_sd):
    y = np.round(np.r_[NOISE[:20], 6 + NOISE[20:]]) + shift

    def loss(theta):
        return -np.sum(special.logsumexp(stats.norm.logpdf(y[:, None], theta[:2], theta[2:]), 1))

    peer = optimize.minimize(
        loss, [shift, shift + 6, 1, 1], bounds=[(-20, 20)] * 2 + [(0.3, 9)] * 2, tol=1e-14
    )
    peak = peak_of(mixture, y, start=[shift, shift + 6, first_sd, 1])
    assert (peak.status, peak.unbounded) == (Status.CONVERGED, True)
    assert peak.loglik == pytest.approx(-peer.fun - 35 * np.log(2), abs=1e-8)


logistic = jl.BinomialModel(
    {"b": jl.real(np.zeros(3))}, lambda p, x: jax.nn.sigmoid(x["X"] @ p["b"]), lambda p, x: 1.0
)
GROUP, DOSE = np.arange(20) % 2, NOISE[:20]
EVENTS = np.where(GROUP, 1.0, [1, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0])


def supremum(slope=None):
    """The group with nothing but events adds 0, so the other group's maximum."""

    def loss(b):
        logit = b[0] + (b[1] if slope is None else slope) * DOSE
        return np.sum((np.logaddexp(0, logit) - EVENTS * logit)[GROUP == 0])

    return -optimize.minimize(loss, [0, 0], tol=1e-10).fun


@pytest.mark.parametrize(
    ("column", "runaway"), [(GROUP, [0, 1, 0]), (1 - GROUP, [1, -1, 0]), (GROUP + 50, [-1, 1, 0])]
)
@pytest.mark.parametrize("slope", [None, 0.5])
@pytest.mark.slow
def test_separation_ends_at_the_supremum(column, runaway, slope):
    x = {"X": np.column_stack([np.ones(20), column, DOSE])}
    peak = peak_of(logistic, EVENTS, x, held=None if slope is None else {2: slope})
    assert (peak.status, peak.unbounded) == (Status.ASYMPTOTE, False)
    assert peak.runaway.tolist() == runaway
    constant = logistic.likelihood(EVENTS, x).loglik(peak.theta) - peak.loglik
    assert peak.loglik + constant == pytest.approx(supremum(slope), abs=1e-7)


def test_collinear_columns_are_no_asymptote():
    peak = peak_of(logistic, EVENTS, {"X": np.column_stack([np.ones(20), DOSE, 3 * DOSE + 1])})
    assert peak.status == Status.CONVERGED
    assert not peak.runaway.any()


@pytest.mark.slow
@pytest.mark.skipif(not NIST.exists(), reason="NIST's files are not part of the project")
@pytest.mark.parametrize("name", ["Gauss3", "Lanczos1", "MGH10"])
def test_the_hardest_of_nist(name):
    spec = importlib.util.spec_from_file_location("nist", PROJECT / "benchmarks" / "nist.py")
    nist = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(nist)
    starts, certified, y, x = nist.read(NIST / f"{name}.dat")
    model = nist.model(json.loads((NIST / "means.json").read_text())[name], len(certified))
    for start, variance in zip(starts, (1e4, 1.0), strict=True):
        fit = model.fit(y, x | {"unit": np.ones(len(y))}, start={"b": start, "sigma2": variance})
        assert fit.converged
        assert fit.params["b"] == pytest.approx(certified, rel=1e-6)
