"""An interval stops where the same fit comes round again."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxlik as jl
from jaxlik.inference import routes

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

COUNT = 8
TURNS = np.arange(COUNT) / COUNT
CHI2 = stats.chi2.ppf(0.95, 1)


def wave(p, x):
    return p["height"] * jnp.cos(2 * np.pi * (x["turn"] - p["peak"] / x["period"]))


def waves(height):
    return jl.GaussianModel({"peak": jl.real(0.0), "height": height}, wave, lambda p, x: 1.0)


rhythm, signed_rhythm = waves(jl.nonnegative(1.0)), waves(jl.real(1.0))


def data(strength, period=24.0, peak=0.1):
    """With |r| = strength |sin(angle)|, at an angle of up to a quarter turn from the peak."""
    y = strength * np.sqrt(2 / COUNT) * np.cos(2 * np.pi * (TURNS - peak))
    return y + 0.3 * np.cos(4 * np.pi * TURNS), {"turn": TURNS, "period": np.full(COUNT, period)}


def half_width(strength, period):
    return period * np.arcsin(np.sqrt(CHI2) / strength) / (2 * np.pi)


@pytest.mark.parametrize("period", [2 * np.pi, 24.0, 360.0, 1e-3])
@pytest.mark.parametrize("method", ["r", "rstar", "rstar_guarded"])
def test_the_limits_are_the_nearest_crossings(period, method):
    """The variance is known and the hypothesis linear, so r* is r while the height is not 0."""
    fit = rhythm.fit(*data(3.0, period))
    interval, reach = fit.interval("peak", method=method), half_width(3.0, period)
    assert np.subtract(interval, fit.params["peak"]) == pytest.approx([-reach, reach], rel=1e-6)
    assert interval.pieces == [tuple(interval)]
    assert f"changes by {period:.6g}." in " ".join(interval.warnings)


@pytest.mark.parametrize("strength", [1.5, 0.3, 0.01])
@pytest.mark.parametrize("method", ["r", "rstar_guarded"])
def test_the_whole_circle_is_one_period(strength, method):
    fit = rhythm.fit(*data(strength))
    interval = fit.interval("peak", method=method)
    assert np.subtract(interval, fit.params["peak"]) == pytest.approx([-12, 12])
    assert {"periodic", "lower_on_bound", "upper_on_bound"} <= set(interval.flags)


@pytest.mark.slow
def test_a_height_of_either_sign_halves_the_period():
    fit = signed_rhythm.fit(*data(3.0))
    interval, reach = fit.interval("peak"), half_width(3.0, 24.0)
    assert np.subtract(interval, fit.params["peak"]) == pytest.approx([-reach, reach], rel=1e-6)
    assert "changes by 12." in " ".join(interval.warnings)


def test_a_function_of_a_periodic_parameter():
    fit = rhythm.fit(*data(3.0))
    in_degrees = fit.interval(lambda p: 15 * p["peak"])
    assert in_degrees == pytest.approx(15 * np.array(fit.interval("peak")), rel=1e-7)


@pytest.mark.parametrize(
    "threshold", [np.inf, pytest.param(0.0, marks=pytest.mark.slow)], ids=["in turn", "vectorised"]
)
def test_a_batch_stops_too(threshold, monkeypatch):
    monkeypatch.setattr(routes, "_WORTH_VECTORISING", threshold)
    strengths = [0.5, 1.5, 3.0, 6.0, 20.0]
    y = np.stack([data(strength)[0] for strength in strengths])
    batch = rhythm.fit_batch(
        y, shared=data(1.0)[1], interest="peak", intervals=["r", "rstar_guarded"]
    )
    expected = [12, 12, *(half_width(strength, 24.0) for strength in strengths[2:])]
    for method in ("r", "rstar_guarded"):
        assert batch.upper[method] - batch.estimate == pytest.approx(expected, rel=1e-6)
        assert batch.estimate - batch.lower[method] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [3.0, 12.0])
def test_an_angle_across_the_ends_of_its_range_has_two_pieces(strength):
    def mean(p, x):
        return p["b"] @ jnp.stack([jnp.cos(2 * np.pi * x["turn"]), jnp.sin(2 * np.pi * x["turn"])])

    model = jl.GaussianModel({"b": jl.real([1.0, 1.0])}, mean, lambda p, x: 1.0)
    fit = model.fit(*data(strength, peak=0.49))
    interval = fit.interval(lambda p: jnp.arctan2(p["b"][1], p["b"][0]), method="r")
    estimate, reach = 0.98 * np.pi, half_width(strength, 2 * np.pi)
    expected = [-np.pi, estimate + reach - 2 * np.pi, estimate - reach, np.pi]
    assert np.ravel(interval.pieces) == pytest.approx(expected)


def test_a_mirror_image_is_the_same_fit_but_another_mode_is_not():
    """The mean is b^2 or b^2 + b x. Both have modes at 1 and -1, of one height."""
    model = jl.GaussianModel(
        {"b": jl.real(0.5)}, lambda p, x: p["b"] ** 2 + p["b"] * x["x"], lambda p, x: 1.0
    )
    y = np.ones(COUNT)
    mirrored = model.fit(y, {"x": np.zeros(COUNT)}).interval("b", method="r")
    assert mirrored == pytest.approx(np.sqrt(1 + np.array([-1, 1]) * np.sqrt(CHI2 / COUNT)))
    assert "relabelled" in mirrored.flags

    def deviance(b):
        return COUNT * ((1 - b**2) ** 2 + 0.01 * b**2 - (0.005**2 + 0.01 * 0.995)) - CHI2

    two_modes = model.fit(y, {"x": 0.1 * (-1) ** np.arange(COUNT)}).interval("b", method="r")
    inner, outer = optimize.brentq(deviance, 0, 1), optimize.brentq(deviance, 1, 3)
    assert np.ravel(two_modes.pieces) == pytest.approx([-outer, -inner, inner, outer])
