"""A support that moves with the parameters is noticed, and a fixed one never taken for it."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from jax.scipy.special import gammaln, xlogy
from scipy import stats

import jaxlik as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")]

SEA_LEVELS = np.loadtxt(Path(__file__).parents[1] / "reference" / "port_pirie.csv", skiprows=1)
TIMES = np.array([3.1, 0.9, 5.6, 2.2, 7.9, 1.4, 4.3])
CENSORED = np.column_stack([np.minimum(TIMES, 5), TIMES < 5])
INTERVALS = np.column_stack([np.floor(TIMES), np.where(TIMES > 7, np.inf, np.ceil(TIMES))])
REAL, POSITIVE = jl.real, jl.positive


def bare_extreme_value(y, mu, scale, shape):
    t = 1 + shape * (y - mu) / scale
    return -jnp.log(scale) - (1 + 1 / shape) * jnp.log(t) - t ** (-1 / shape)


def extreme_value(y, mu, scale, shape, outside=-jnp.inf):
    inside = 1 + shape * (y - mu) / scale > 0
    return jnp.where(inside, bare_extreme_value(y, mu, scale, shape), outside)


def pareto(y, scale, shape):
    return -jnp.log(scale) - (1 + 1 / shape) * jnp.log1p(shape * y / scale)


def weibull(y, scale, shape):
    return jnp.log(shape / scale) + (shape - 1) * jnp.log(y / scale) - (y / scale) ** shape


def censored_weibull(y, scale, shape):
    hazard = (y[0] / scale) ** shape
    return y[1] * jnp.log(shape * hazard / y[0]) - hazard


def weibull_in_interval(y, scale, shape):
    survival = jnp.exp(-((y / scale) ** shape))
    return jnp.log(survival[0] - survival[1])


def censored_logistic(y, mu, scale):
    z = (mu - y[0]) / scale
    return jnp.where(
        y[1] == 1, densities.logistic.logpdf(y[0], mu, scale), z - jnp.log(1 + jnp.exp(z))
    )


def uniform(y, end):
    return jnp.where(y <= end, -jnp.log(end), -jnp.inf)


def moving_parameters(logpdf, parameters, y):
    params = {f"p{index}": each for index, each in enumerate(parameters)}
    engine = jl.CustomModel(params, lambda p, x, y: logpdf(y, *p.values()))._engine
    return engine.probe.moves_with(engine.space.start, engine.intake.data(y, None))


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e5])
@pytest.mark.parametrize(
    ("logpdf", "parameters", "moving"),
    [
        (extreme_value, lambda u: [REAL(3 * u), POSITIVE(2 * u), REAL(0.1)], [0, 1, 2]),
        (bare_extreme_value, lambda u: [REAL(3 * u), POSITIVE(2 * u), REAL(-0.1)], [0, 1, 2]),
        (
            lambda *given: extreme_value(*given, outside=-1e10),
            lambda u: [REAL(3 * u), POSITIVE(2 * u), REAL(-0.1)],
            [0, 1, 2],
        ),
        (pareto, lambda u: [POSITIVE(u), REAL(0.5)], [1]),
        (uniform, lambda u: [POSITIVE(10 * u)], [0]),
        (uniform, lambda u: [jl.bounded(10 * u, lower=7.9 * u)], [0]),
        (densities.expon.logpdf, lambda u: [REAL(0.0), POSITIVE(u)], [0]),
        (densities.pareto.logpdf, lambda u: [POSITIVE(1.0), REAL(0.0), POSITIVE(u / 2)], [1, 2]),
        (
            lambda y, start, *rest: weibull(y - start, *rest),
            lambda u: [REAL(0.0), POSITIVE(u), POSITIVE(1.0)],
            [0],
        ),
        (
            lambda y, start, mu: densities.norm.logpdf(jnp.log(y - start), mu) - jnp.log(y - start),
            lambda u: [REAL(0.0), REAL(0.0)],
            [0],
        ),
    ],
)
def test_an_edge_that_moves_is_found_in_any_units(logpdf, parameters, moving, unit):
    assert moving_parameters(logpdf, parameters(unit), unit * TIMES) == moving


@pytest.mark.parametrize(
    ("logpdf", "parameters", "y"),
    [
        (lambda *given: jnp.log(densities.norm.pdf(*given)), [REAL(3.0), POSITIVE(1.0)], TIMES),
        (densities.norm.logpdf, [REAL(0.0), REAL(1.0)], TIMES),
        (lambda y, k, s: densities.gamma.logpdf(y, k, scale=s), [REAL(1.0), REAL(1.0)], TIMES),
        (lambda y, m, s: (m - y) / s - jnp.exp((m - y) / s), [REAL(0.0), POSITIVE(1.0)], TIMES),
        (pareto, [POSITIVE(1.0), jl.nonnegative(0.5)], TIMES),
        (densities.beta.logpdf, [POSITIVE(1.0), POSITIVE(1.0)], TIMES / 7.9001),
        (weibull, [POSITIVE(1.0), POSITIVE(1.0)], TIMES),
        (lambda y, s, k: weibull(y, jnp.exp(s), jnp.exp(k)), [REAL(0.0), REAL(0.0)], TIMES),
        (censored_weibull, [POSITIVE(1.0), POSITIVE(1.0)], CENSORED),
        (lambda y, s, k: censored_weibull(y, s, jnp.exp(k)), [REAL(9.0), REAL(0.0)], CENSORED),
        (censored_logistic, [REAL(9.0), POSITIVE(0.1)], CENSORED),
        (weibull_in_interval, [POSITIVE(3.0), POSITIVE(1.0)], INTERVALS),
        (lambda y, m: xlogy(y, m) - m - gammaln(y + 1), [REAL(1.0)], np.arange(5.0)),
        (lambda y, p: xlogy(y, p) + xlogy(4 - y, 1 - p), [REAL(0.5)], np.arange(5.0)),
        (lambda y, p: jnp.log(jnp.where(y >= 1, p, 1 - p)), [REAL(0.5)], np.arange(5.0) % 2),
        (
            lambda y, m, s: densities.norm.logpdf(y, m, s) - jnp.log(densities.norm.cdf(m / s)),
            [REAL(1.0), POSITIVE(1.0)],
            TIMES,
        ),
    ],
)
def test_overflow_and_impossible_parameters_are_no_edge(logpdf, parameters, y):
    assert moving_parameters(logpdf, parameters, y) == []


def sea_level_model(**known):
    params = {"mu": REAL(3.9), "scale": POSITIVE(0.2), "shape": REAL(0.1)}
    return jl.CustomModel(params, lambda p, x, y: extreme_value(y, *p.values()), **known)


def draw_level(key, p, x):
    return p["mu"] + p["scale"] * (jax.random.exponential(key) ** -p["shape"] - 1) / p["shape"]


SAMPLED = sea_level_model(sample=draw_level)


@pytest.mark.parametrize(
    "model",
    [
        SAMPLED,
        sea_level_model(support="real"),
        sea_level_model(expected_logpdf=lambda truth, p, x: -((truth["mu"] - p["mu"]) ** 2)),
    ],
    ids=["sample", "support", "expected_logpdf"],
)
def test_the_correction_is_withheld_at_every_null(model):
    fit = model.fit(SEA_LEVELS)
    shape, mu, scale = stats.genextreme.fit(SEA_LEVELS)
    assert list(fit.params.values()) == pytest.approx([mu, scale, -shape], abs=2e-4)
    (note,) = fit.notes
    assert note.code == "moving_support"
    assert "mu, scale, shape" in note.text
    assert "calibrate" in note.text
    for null in (-0.114, -0.115, 0.1):
        test = fit.test("shape", null)
        assert np.isnan(test.rstar.statistic)
        assert test.rstar_guarded.statistic == test.r.statistic
        assert "moving_support" in set(test.rstar.flags) & set(test.rstar_guarded.flags)
        assert {note.code for note in test.notes} == {"moving_support"}
    interval = fit.interval("shape")
    assert interval == pytest.approx(tuple(fit.interval("shape", method="r")))
    assert "moving_support" in interval.flags
    joint = fit.joint_test(["scale", "shape"], [0.2, 0.1])
    assert joint.wstar.statistic == joint.w.statistic
    assert "moving_support" in joint.wstar.flags


def test_a_support_can_be_declared_fixed():
    fit = sea_level_model(check_support=False).fit(SEA_LEVELS)
    assert [note.code for note in fit.notes] == ["log_density_alone"]


def test_batches_and_studies_withhold_it_too():
    batch = SAMPLED.fit_batch(SEA_LEVELS[None] + [[0], [1]], interest="shape", null=0.1)
    assert batch.flags["rstar_guarded"]["moving_support"].all()
    assert batch.statistics["rstar_guarded"].tolist() == batch.statistics["r"].tolist()
    truth = {"mu": 3.9, "scale": 0.2, "shape": -0.05}
    study = jl.simulate(SAMPLED, "shape", truth, grid={"units": [65]}, reps=32)
    assert study.cells[0]["undefined"]["rstar"] == 32
    assert batch.notes[0].code == study.notes[0].code == "moving_support"


def test_calibration_agrees_with_a_bootstrap_by_scipy():
    def root(y):
        fits = (stats.genextreme.fit(y, 0.1, loc=3.9, scale=0.2, **k) for k in ({}, {"f0": 0.1}))
        free, held = fits
        drop = stats.genextreme.nnlf(held, y) - stats.genextreme.nnlf(free, y)
        return np.sign(0.1 - free[0]) * np.sqrt(2 * max(drop, 0)), held

    observed, held = root(SEA_LEVELS)
    replicates = stats.genextreme.rvs(*held, size=(120, 65), random_state=1)
    share = np.mean([root(y)[0] >= observed for y in replicates])
    result = jl.calibrate(SAMPLED.fit(SEA_LEVELS), "shape", -0.1, "greater", level=None, reps=999)
    assert (result.statistic, result.failed) == (pytest.approx(observed, abs=1e-3), 0)
    assert abs(result.resampled_pvalue - share) < 3 * np.sqrt(share * (1 - share) / 120)
