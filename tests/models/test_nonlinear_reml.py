"""Cox and Reid's adjustment of a nonlinear mean, against brute force. It has poles far away."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxlik as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")]
FOLDER = Path(__file__).parents[1] / "reference"
MEAN = ["height", "b", "c"]


def logistic(xp, b, c, t):
    return 1 / (1 + xp.exp((b - t) / c))


def absorption(xp, b, c, t):
    return xp.exp(-xp.exp(b) * t) - xp.exp(-xp.exp(c) * t)


CASES = {
    "orange": (logistic, [200.0, 700.0, 350.0], "Tree", "age", "circumference"),
    "theophylline": (absorption, [10.0, -2.5, 0.5], "Subject", "Time", "conc"),
}


def moments(xp, curve, theta, t):
    """A curve whose height varies between units."""
    height, b, c, between, within = theta
    shape = curve(xp, b, c, t)
    return height * shape, between * xp.outer(shape, shape) + within * xp.eye(len(t))


@functools.cache
def case(name):
    curve, start, group, time, outcome = CASES[name]
    params = dict(zip(MEAN, map(jl.real, start), strict=True))
    params |= {"between": jl.nonnegative(), "within": jl.positive()}

    def of_unit(part, p, x):
        return moments(jnp, curve, [p[name] for name in params], x["t"])[part]

    model = jl.GaussianModel(params, functools.partial(of_unit, 0), functools.partial(of_unit, 1))
    units = pd.read_csv(FOLDER / f"{name}.csv").groupby(group)
    t, y = (np.array([unit[column] for _, unit in units], float) for column in (time, outcome))
    return model, curve, t, y


def brute_force(curve, times, outcomes, start, named):
    """The local maximum by `start`, with the first `named` parameters fitted by Fisher scoring."""

    def sums(theta):
        loglik, score, information = 0.0, 0.0, 0.0
        for t, y in zip(times, outcomes, strict=True):
            mean, cov = moments(np, curve, theta, t)
            moved = [moments(np, curve, theta + 1e-30j * e, t) for e in np.eye(5)[:named]]
            of_mean, of_cov = (np.imag(each) / 1e-30 for each in zip(*moved, strict=True))
            precision = np.linalg.inv(cov)
            w, shares = precision @ (y - mean), precision @ of_cov
            loglik -= (np.linalg.slogdet(2 * np.pi * cov)[1] + w @ (y - mean)) / 2
            score += of_mean @ w + (w @ of_cov @ w - np.trace(shares, axis1=1, axis2=2)) / 2
            information += of_mean @ precision @ of_mean.T
            information += np.einsum("aij,bji->ab", shares, shares) / 2
        return loglik, score, information

    def profile(log_ratios):
        theta = start * np.exp(np.r_[np.zeros(named), log_ratios])
        for _ in range(50):
            loglik, score, information = sums(theta)
            theta[:named] += (step := np.linalg.solve(information, score))
            if step @ score < 1e-20:
                break
        return theta, loglik - np.linalg.slogdet(information / (2 * np.pi))[1] / 2

    best = optimize.minimize(lambda z: -profile(z)[1], np.zeros(5 - named), jac="3-point")
    return profile(best.x)


@pytest.mark.parametrize("named", [3, 1])
@pytest.mark.parametrize("name", ["orange", pytest.param("theophylline", marks=pytest.mark.slow)])
def test_the_estimate_is_the_maximum_next_to_the_fit(name, named):
    model, curve, t, y = case(name)
    fit = model.fit(y, {"t": t})
    theta, loglik = brute_force(curve, t, y, np.array(list(fit.params.values())), named)
    reml = fit.reml(MEAN[:named])
    assert (reml.converged, reml.warnings) == (True, [])
    assert list(reml.params.values()) == pytest.approx(theta, rel=1e-4)
    assert reml.loglik == pytest.approx(loglik, abs=1e-7)
    assert np.isfinite(reml.covariance).all()


@pytest.fixture(scope="module")
def noisy_trees():
    """In the first two, a distant start finds a pole. The last has no maximum short of one."""
    model, curve, t, _ = case("orange")
    rng, shape = np.random.default_rng(0), curve(np, 728, 348, t[:4])
    draws = [
        (192 + 31 * rng.normal(size=(4, 1))) * shape + 25 * rng.normal(size=(4, 7))
        for _ in range(4)
    ]
    return model, curve, t[:4], np.array(draws)[[0, 1, 3]]


def test_a_pole_is_not_taken_for_the_maximum(noisy_trees):
    model, curve, t, y = noisy_trees
    fit = model.fit(y[0], {"t": t})
    theta, _ = brute_force(curve, t, y[0], np.array(list(fit.params.values())), 1)
    assert list(fit.reml("height").params.values()) == pytest.approx(theta, rel=1e-4)


def test_without_a_maximum_there_is_no_estimate(noisy_trees):
    model, curve, t, y = noisy_trees
    fit = model.fit(y[2], {"t": t})
    with pytest.warns(jl.JaxlikWarning, match="no maximum near the fit"):
        reml = fit.reml(MEAN)
    assert (fit.converged, reml.converged, reml.on_boundary) == (True, False, [])
    assert np.isnan([*reml.params.values(), *reml.se.values(), reml.loglik]).all()

    batch = model.fit_batch(y, shared={"t": t}, reml=MEAN)
    assert batch.failed.tolist() == [False, False, True]
    theta, _ = brute_force(curve, t, y[1], np.array([226.0, 813, 348, 418, 473]), 3)
    assert [each[1] for each in batch.params.values()] == pytest.approx(theta, rel=1e-4)


def test_a_variance_with_no_degrees_of_freedom_has_no_estimate():
    """A mean for each unit leaves nothing that tells of the variance between units."""
    model = jl.GaussianModel(
        {"mu": jl.real(np.zeros(3)), "between": jl.nonnegative(), "within": jl.positive()},
        mean=lambda p, x: x["unit"] @ p["mu"],
        cov=lambda p, x: p["between"] + p["within"] * jnp.eye(4),
    )
    reml = model.fit(np.random.default_rng(0).normal(size=(3, 4)), {"unit": np.eye(3)}).reml("mu")
    assert not reml.converged
    assert "degrees of freedom" in reml.warnings[0]
