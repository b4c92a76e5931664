"""A maximum on the edge of the support, against the exact distributions of its estimates."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import expon
from scipy import stats

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

Y = np.array([3.1, 0.9, 5.6, 2.2, 7.9, 1.4, 4.3])
N, REPS = len(Y), 999


def uniform(y, low, high):
    return jnp.where((low <= y) & (y <= high), -jnp.log(high - low), -jnp.inf)


UP_TO = jl.CustomModel(
    {"end": jl.positive(10.0)},
    lambda p, x, y: uniform(y, 0.0, p["end"]),
    lambda key, p, x: p["end"] * jax.random.uniform(key),
)
SHIFTED = jl.CustomModel(
    {"start": jl.real(0.0), "scale": jl.positive(1.0)},
    lambda p, x, y: expon.logpdf(y, p["start"], p["scale"]),
    lambda key, p, x: p["start"] + p["scale"] * jax.random.exponential(key),
)


def assert_is_share(found, exact):
    assert abs(found - exact) < 3.5 * np.sqrt(exact * (1 - exact) / REPS)


def test_the_fit_is_the_maximum_and_gives_no_normal_answer():
    fit = SHIFTED.fit(Y)
    assert fit.params == pytest.approx({"start": Y.min(), "scale": Y.mean() - Y.min()}, rel=1e-9)
    assert [note.code for note in fit.notes] == ["moving_support"]
    assert "calibrate" in fit.warnings[0]
    assert np.isnan([fit.se["scale"], fit.test("start", 0.0).rstar_guarded.pvalue]).all()


@pytest.mark.slow
def test_the_end_of_a_uniform_distribution():
    fit = cloudpickle.loads(cloudpickle.dumps(UP_TO.fit(Y)))
    result = jl.calibrate(fit, "end", 11.0, "less", reps=REPS)
    assert (result.estimate, result.failed) == (pytest.approx(Y.max()), 0)
    assert_is_share(result.pvalue, (Y.max() / 11) ** N)
    assert_is_share((Y.max() / result.lower) ** N, 0.975)
    assert_is_share((Y.max() / result.upper) ** N, 0.025)
    impossible = jl.calibrate(fit, "end", 7.0, level=None, reps=REPS)
    assert (impossible.pvalue, impossible.flags[-1]) == (0, "null_impossible")


@pytest.mark.slow
def test_both_parameters_of_a_shifted_exponential():
    fit, excess = SHIFTED.fit(Y), np.sum(Y - Y.min())
    start = jl.calibrate(fit, "start", -0.5, "greater", level=None, reps=REPS)
    assert_is_share(start.pvalue, stats.f.sf(N * (N - 1) * (Y.min() + 0.5) / excess, 2, 2 * N - 2))
    scale = jl.calibrate(fit, "scale", 2.0, reps=REPS)
    assert_is_share(stats.gamma.sf(excess / scale.lower, N - 1), 0.025)
    assert_is_share(stats.gamma.cdf(excess / scale.upper, N - 1), 0.025)
    with pytest.raises(jl.InputError, match="a parameter's name"):
        jl.calibrate(fit, lambda p: p["start"] + p["scale"])


@pytest.mark.slow
def test_two_edges_are_found_only_if_each_is_a_parameter():
    ends = jl.CustomModel(
        {"a": jl.real(0.0), "b": jl.real(10.0)}, lambda p, x, y: uniform(y, p["a"], p["b"])
    )
    assert ends.fit(Y).params == pytest.approx({"a": Y.min(), "b": Y.max()})
    shared = jl.CustomModel(
        {"a": jl.real(0.0), "width": jl.positive(10.0)},
        lambda p, x, y: uniform(y, p["a"], p["a"] + p["width"]),
    ).fit(Y)
    assert [note.code for note in shared.notes] == ["not_converged", "moving_support"]
