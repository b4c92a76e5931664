"""A log-density alone, and samplers that do not match their density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlik as jl

TIMES = np.array([3.1, 0.9, 5.0, 2.2, 5.0, 1.4, 4.3, 5.0])
EVENTS = 1.0 * (TIMES < 5)
MEAN = {"mean": jl.positive(1.0)}


def censored(p, time, event):
    return -event * jnp.log(p["mean"]) - time / p["mean"]


def codes(result):
    return [note.code for note in result.notes]


@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
def test_a_log_density_alone_gives_r_and_says_what_rstar_needs():
    model = jl.CustomModel(MEAN, lambda p, x, y: censored(p, y, x["event"]))
    with pytest.warns(jl.JaxlikWarning, match=r"For r\*, give .* `support=`"):
        fit = model.fit(TIMES, {"event": EVENTS})
    mean = TIMES.sum() / 5
    assert (fit.params["mean"], fit.se["mean"]) == pytest.approx((mean, mean / np.sqrt(5)))
    test, r = fit.test("mean", 2.0), np.sqrt(10 * (mean / 2 - 1 - np.log(mean / 2)))
    assert test.r.statistic == test.rstar_guarded.statistic == pytest.approx(r)
    assert np.isnan([test.rstar.statistic, test.rstar_boundary.statistic]).all()
    assert "no_expectations" in set(test.rstar.flags) & set(test.rstar_guarded.flags)
    assert codes(test) == ["log_density_alone", "no_expectations"]
    interval = fit.interval("mean")
    assert tuple(interval) == pytest.approx(tuple(fit.interval("mean", method="r")))
    assert "log_density_alone" in codes(interval)
    assert "no_expectations" in fit.joint_test(["mean"], 2.0).wstar.flags
    for use in (
        lambda: jl.bootstrap(fit, "mean", 2.0, reps=99),
        lambda: model.likelihood(TIMES, {"event": EVENTS}).expected_information([2.0]),
        lambda: fit.fitted_values,
    ):
        with pytest.raises(jl.InputError, match="support"):
            use()


def sample_survival(key, p, x):
    """The covariates choose the slip, so that all cases share one compilation."""
    shape = jnp.array([jax.random.exponential(key), 2 * jax.random.uniform(key)])
    time = p["mean"] * x["factor"] * jnp.where(x["uniform"], shape[1], shape[0])
    return jnp.array([jnp.minimum(time, x["end"]), time < x["end"]])


survival = jl.CustomModel(MEAN, lambda p, x, y: censored(p, *y), sample_survival)
RIGHT = {"end": 5.0, "factor": 1.0, "uniform": 0.0}


@pytest.mark.filterwarnings("error")
def test_a_sampler_that_censors_gives_the_information_of_censored_data():
    fit = survival.fit(np.column_stack([TIMES, EVENTS]), RIGHT)
    mean = fit.params["mean"]
    assert fit.se["mean"] == pytest.approx(mean / np.sqrt(-8 * np.expm1(-5 / mean)), rel=0.01)


@pytest.mark.parametrize(
    ("slip", "events", "message"),
    [
        ({"end": 1e9}, EVENTS, r"always draws y\[1\] = 1"),
        ({"factor": 1.2}, EVENTS, "score for mean does not average 0"),
        ({"end": 1e9, "uniform": 1.0}, EVENTS**0, "variance of the score for mean"),
    ],
)
def test_a_wrong_sampler_is_reported_wherever_it_matters(slip, events, message):
    with pytest.warns(jl.JaxlikWarning, match=message):
        fit = survival.fit(np.column_stack([TIMES, events]), RIGHT | slip)
    assert "sampler_mismatch" in set(codes(fit.test("mean", 3.0))) & set(
        codes(fit.interval("mean"))
    )


def test_ignoring_censoring_that_a_covariate_marks_is_caught_with_a_known_k_too():
    model = jl.CustomModel(
        MEAN,
        lambda p, x, y: censored(p, y, x["event"]),
        lambda key, p, x: p["mean"] * jax.random.exponential(key),
        expected_logpdf=lambda truth, p, x: censored(p, truth["mean"], 1.0),
    )
    with pytest.warns(jl.JaxlikWarning, match="must censor its draws"):
        model.fit(TIMES, {"event": EVENTS})
