"""Many data sets at once give what they give one at a time."""

import jax
import numpy as np
import pytest
from common_models import VARIANCES, random_effects
from control_rate_oracle import draw_counts

import jaxlik as jl
from jaxlik.compiler.lanes import Lanes
from jaxlik.inference.chunk import batch_for
from jaxlik.inference.methods import METHOD_NAMES as METHODS
from jaxlik.likelihood.interest import Constraint
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.search import Effort
from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.simulation import generate

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def alone(model, y, covariates, interest, null):
    fit = model.fit(y, covariates)
    test = fit.test(interest, null)
    return fit, [getattr(test, method).statistic for method in METHODS]


def test_control_rate_batched_and_alone():
    rng = np.random.default_rng(5)
    counts = [draw_counts(rng, 5, -3, -2, tau=0.3, sigma=1.0) for _ in range(300)]
    studies = [control_rate.from_counts(*each, family="poisson") for each in counts]
    y, gamma = np.array([s.y for s in studies]), np.array([s.gamma for s in studies])
    batch = control_rate.model().fit_batch(y, {"gamma": gamma}, interest="beta1", null=1.0)
    assert not batch.failed.any()
    assert batch.flags["rstar"]["bridged"].any()
    for i in range(len(y)):
        fit, statistics = alone(control_rate.model(), y[i], {"gamma": gamma[i]}, "beta1", 1.0)
        assert batch.loglik[i] == pytest.approx(fit.loglik, abs=1e-9)
        assert batch.on_boundary["tau2"][i] == ("tau2" in fit.on_boundary)
        batched = [batch.statistics[method][i] for method in METHODS]
        assert batched == pytest.approx(statistics, rel=1e-5, abs=1e-5, nan_ok=True)


def test_shared_covariates_a_null_for_each_and_more_than_one_chunk():
    rng = np.random.default_rng(6)
    y, null = rng.normal(size=(9000, 8)), rng.normal(size=9000)
    batch = random_effects.fit_batch(y, shared={"v": VARIANCES}, interest="mu", null=null)
    for i in (0, 8191, 8192, 8999):
        fit, statistics = alone(random_effects, y[i], {"v": VARIANCES}, "mu", null[i])
        assert batch.params["tau2"][i] == pytest.approx(fit.params["tau2"])
        assert batch.se["mu"][i] == pytest.approx(fit.se["mu"])
        assert [batch.statistics[method][i] for method in METHODS] == pytest.approx(statistics)
    assert batch.to_frame().shape == (9000, 7 + len(METHODS))
    assert "9,000 data sets" in repr(batch)


def test_a_data_set_that_cannot_be_fitted_is_marked_and_harms_no_other():
    y, v = np.random.default_rng(7).normal(size=(3, 8)), np.tile(VARIANCES, (3, 1))
    clean = random_effects.fit_batch(y, {"v": v})
    y[1] *= 1e200
    with pytest.warns(jl.JaxlikWarning, match="1 of 3 data sets"):
        batch = random_effects.fit_batch(y, {"v": v}, interest="mu")
    assert batch.failed.tolist() == [False, True, False]
    assert np.isnan([batch.params["mu"][1], batch.statistics["r"][1]]).all()
    np.testing.assert_array_equal(batch.loglik[::2], clean.loglik[::2])
    assert clean.statistics == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones(8)}, r"\(data sets, n\)"),
        ({"y": np.full((3, 8), np.nan)}, r"y\[0, 0\] is NaN"),
        ({"covariates": {"v": VARIANCES}, "shared": None}, r"must start with \(3, 8\)"),
        ({"covariates": {"v": VARIANCES}}, "in both"),
        ({"interest": "tau2", "null": [0, 1, -1]}, "outside its range"),
        ({"interest": "mu", "null": [0, 1]}, "null"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jl.InputError, match=message):
        random_effects.fit_batch(**{"y": np.ones((3, 8)), "shared": {"v": VARIANCES}} | arguments)


def test_the_kernels_lower_for_cuda_with_no_host_callback():
    kernels, size = control_rate.model()._engine.kernels(None, batch_for("gpu")), 128

    def job(key, theta):
        p = kernels.objective.space.unpack(theta)
        y, x = jax.vmap(lambda key: generate(key, p, {"studies": 5}))(jax.random.split(key, size))
        data, ones = Data(y, x), np.ones(size)
        constraint = Constraint(np.zeros((size, 5), bool), ones, np.ones((size, 5)))
        peak = kernels.maximise(kernels.start(data), constraint, Effort(ones, ones), data)
        summary = kernels.summarise(ones > 0, peak.theta, data)
        return kernels.compare(ones > 0, (summary, peak.theta, constraint), data).corrections

    exported = jax.export.export(jax.jit(job), platforms=["cuda"])(jax.random.key(0), np.ones(5))
    program = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in program
    for host_feature in ("callback", "xla_cpu", "lapack"):
        assert host_feature not in program


def test_the_control_rate_kernels_unroll(monkeypatch):
    """Falling back to vmap gives the same numbers, so only this would show it."""
    unrolled, original = [], Lanes.__init__

    def record(lanes, *arguments):
        original(lanes, *arguments)
        unrolled.append(lanes.unrolled)

    monkeypatch.setattr(Lanes, "__init__", record)
    kernels = control_rate.model()._engine.kernels(None, batch_for("cpu"))
    data = Data(np.ones((3, 7, 2)), {"gamma": np.ones((3, 7, 2, 2))})
    ones, theta = np.ones(3), np.ones((3, 5))
    constraint = Constraint(theta > 0, ones, theta)
    jax.eval_shape(kernels.maximise, theta, constraint, Effort(ones, ones), data)
    summary = jax.eval_shape(kernels.summarise, ones > 0, theta, data)
    jax.eval_shape(kernels.compare, ones > 0, (summary, theta, constraint), data)
    assert unrolled == [True] * 3


@pytest.mark.slow
def test_a_thorough_batch_finds_a_distant_mode():
    parabola = jl.GaussianModel(
        {"a": jl.real(1.0)}, lambda p, x: [p["a"] ** 2, 0.2 * p["a"]], lambda p, x: np.eye(2)
    )
    y = np.random.default_rng(0).normal([9.0, 0.0], 1.0, (200, 1, 2))
    # The score is a cubic, with a maximum near each of +3 and -3.
    roots = np.array([np.roots([2, 0, 0.04 - 2 * u, -0.2 * v]).real for u, v in y[:, 0]])
    distances = (y[:, :, 0] - roots**2) ** 2 + (y[:, :, 1] - 0.2 * roots) ** 2
    best = roots[np.arange(len(y)), distances.argmin(axis=1)]
    assert 50 < np.sum(best < 0) < 150
    np.testing.assert_allclose(parabola.fit_batch(y, thorough=True).params["a"], best, rtol=1e-10)
    assert [parabola.fit(each).params["a"] for each in y] == pytest.approx(best, rel=1e-10)
