"""Many data sets at once give what they give one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import VARIANCES, random_effects
from control_rate_oracle import draw_counts

import jaxlik as jl
from jaxlik.inference.batch.sizing import ON_CPU
from jaxlik.inference.testing.methods import METHOD_NAMES as METHODS
from jaxlik.plugins import control_rate

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def alone(model, y, covariates, interest, null):
    fit = model.fit(y, covariates)
    test = fit.test(interest, null)
    return fit, [getattr(test, method).statistic for method in METHODS]


def assert_unrolled(model, interest):
    """Falling back to vmap gives the same numbers, so only this would show it."""
    kernels = model._engine.vectorised(ON_CPU, model._engine.interest(interest)[0])
    assert all(each.any_count for each in (kernels.search, kernels.summarise, kernels.compare))


@pytest.mark.slow
def test_control_rate_batched_and_alone(use):
    use("tuned")
    rng = np.random.default_rng(5)
    counts = [draw_counts(rng, 5, -3, -2, tau=0.3, sigma=1.0) for _ in range(300)]
    studies = [control_rate.from_counts(*each, family="poisson") for each in counts]
    y, gamma = np.array([s.y for s in studies]), np.array([s.gamma for s in studies])
    batch = control_rate.model().fit_batch(y, {"gamma": gamma}, interest="beta1", null=1.0)
    assert_unrolled(control_rate.model(), "beta1")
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


@pytest.mark.parametrize("kernels", ["quick", "tuned"])
def test_a_data_set_that_cannot_be_fitted_is_marked_and_harms_no_other(use, kernels):
    use(kernels)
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


@pytest.mark.slow
def test_a_function_of_interest_in_the_tuned_kernels(use):
    def ratio(p):
        return p["mu"] / (1 + p["tau2"]) ** 0.5

    y = np.random.default_rng(8).normal(0.5, 0.7, (60, 8))
    options = {"shared": {"v": VARIANCES}, "interest": ratio, "null": 0.3}
    use("quick")
    quick = random_effects.fit_batch(y, **options)
    use("tuned")
    for method, values in random_effects.fit_batch(y, **options).statistics.items():
        np.testing.assert_allclose(values, quick.statistics[method], atol=1e-6)
    assert_unrolled(random_effects, ratio)


@pytest.mark.slow
def test_a_model_with_a_sampler_gives_a_batch_what_it_gives_alone(use):
    """The variance is often estimated at 0, where the expected information must be drawn too."""
    model = jl.CustomModel(
        {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)},
        lambda p, x, y: jax.scipy.stats.norm.logpdf(y, p["mu"], jnp.sqrt(p["tau2"] + x["v"])),
        lambda key, p, x: p["mu"] + jnp.sqrt(p["tau2"] + x["v"]) * jax.random.normal(key),
        draws=500,
    )
    y = np.random.default_rng(9).normal(0.0, np.sqrt(VARIANCES), (40, 8))
    options = {"shared": {"v": VARIANCES}, "interest": "mu"}
    use("quick")
    quick = model.fit_batch(y, **options)
    assert quick.flags["rstar"]["expected_information"].any()
    use("tuned")
    tuned = model.fit_batch(y, **options)
    for method, values in quick.statistics.items():
        np.testing.assert_allclose(tuned.statistics[method], values, atol=1e-6)
