"""Named elements serve wherever an index does, and change no number."""

import cloudpickle
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik.compiler.recipe import Recipe
from jaxlik.models.parameters import ParameterSpace

NAMES = ["(Intercept)", "arm[T.b]", "time:arm"]
ARM = "beta[arm[T.b]]"
RNG = np.random.default_rng(3)
X = {"X": np.column_stack([np.ones(12), np.arange(12) % 2, RNG.normal(size=12)])}
Y = X["X"] @ [1.0, 2.0, -1.0] + RNG.normal(size=12)
LEAST_SQUARES = np.linalg.lstsq(X["X"], Y)[0]


def regression(names):
    params = {"beta": jl.real(np.zeros(3), names=names), "var": jl.positive(1.0)}
    return jl.GaussianModel(params, lambda p, x: x["X"] @ p["beta"], lambda p, x: p["var"])


@pytest.fixture(scope="module")
def model():
    return regression(NAMES)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(Y, X)


def test_results_show_the_names(model, fit):
    labels = (*(f"beta[{name}]" for name in NAMES), "var")
    assert model.names == tuple(fit.to_dict()["estimates"]) == tuple(fit.to_frame().index) == labels
    assert list(fit.params) == ["beta", "var"]
    for result in (fit, fit.test("beta[1]"), fit.joint_test("beta"), fit.reml("beta")):
        assert ARM in repr(result)
        assert "beta[1]" not in repr(result)


@pytest.mark.parametrize("label", [ARM, "beta[1]"])
def test_either_spelling_finds_the_element(fit, label):
    assert fit.params[label] == fit.params.get(label) == pytest.approx(LEAST_SQUARES[1])
    assert (fit.se[label], fit.observed_se[label]) == pytest.approx([fit.se["beta"][1]] * 2)
    test = fit.test(label, 1.0)
    assert (test.interest, test.constrained[label]) == (ARM, 1.0)
    assert test.wald.statistic == pytest.approx((LEAST_SQUARES[1] - 1) / fit.se["beta"][1])
    reach = stats.norm.ppf(0.975) * fit.se["beta"][1]
    assert fit.interval(label, method="wald") == pytest.approx(test.estimate + np.r_[-reach, reach])
    assert fit.profile(label, [1.0]).interest == ARM
    assert list(fit.joint_test([label, "beta[2]"]).interests) == [ARM, "beta[time:arm]"]
    reml = fit.reml(["beta[0]", label, "beta[time:arm]"])
    assert reml.params["var"] == pytest.approx(fit.params["var"] * 12 / 9)


def test_a_batch_looks_elements_up(model, fit):
    batch = model.fit_batch(np.stack([Y, 2 * Y]), shared=X, interest=ARM)
    assert batch.params[ARM] == pytest.approx(LEAST_SQUARES[1] * np.array([1, 2]))
    assert batch.statistics["r"][0] == pytest.approx(fit.test("beta[1]").r.statistic)
    assert not batch.on_boundary["beta[1]"].any()
    assert batch.to_frame()[f"se_{ARM}"].tolist() == batch.se["beta"][:, 1].tolist()
    assert list(batch.to_dict()["params"]) == ["beta", "var"]


def test_a_grid_varies_one_element(model):
    def power(truth, grid):
        study = jl.simulate(model, ARM, truth, grid=grid, covariates=X, null=0.0, reps=40)
        return study.cells[0]["power"]["r"]

    assert power({"beta": [0, 0, 0], "var": 1.0}, {ARM: [50.0]}) == 1
    assert power({"beta": [0, 0, 0], ARM: 0, "var": 1.0}, {"beta[1]": [50.0]}) == 1
    assert power({"beta": [0, 0, 0], ARM: 50, "var": 1.0}, {"beta": [[0, 0, 0]]}) < 0.5
    with pytest.raises(jl.InputError, match=r"unknown parameter 'beta\[arm\]'"):
        power({"beta": [0, 0, 0], "var": 1.0}, {"beta[arm]": [50.0]})


def test_theta_can_be_given_by_element(model, fit):
    lik = model.likelihood(Y, X)
    assert lik.loglik(fit.to_dict()["estimates"]) == pytest.approx(fit.loglik)
    assert jax.grad(lik.loglik)(fit.params)[ARM] == pytest.approx(0, abs=1e-6)
    assert model.fit(Y, X, start={ARM: 5.0}).loglik == pytest.approx(fit.loglik)
    with pytest.raises(jl.InputError, match=r"no value was given for .*\(Intercept\)"):
        lik.loglik({ARM: 1.0, "var": 1.0})
    with pytest.raises(jl.InputError, match="given twice"):
        lik.loglik({"beta": np.zeros(3), ARM: 1.0, "beta[1]": 2.0, "var": 1.0})


def test_other_names_need_no_compilation(fit, monkeypatch):
    fit.test(ARM)
    monkeypatch.setattr(Recipe, "compile", lambda _: pytest.fail("a kernel was compiled"))
    renamed = regression(["a", "b", "c"]).fit(Y, X)
    assert renamed.test("beta[b]").rstar.statistic == fit.test(ARM).rstar.statistic


def test_a_models_functions_read_elements_even_after_pickling():
    rates = jl.nonnegative([1.0, 1.0], names=["control", "treated"])
    model = jl.PoissonModel(
        {"rate": rates}, lambda p, x: p["rate[control]"] * (1 - x["t"]) + p["rate[1]"] * x["t"]
    )
    with pytest.warns(jl.JaxlikWarning, match=r"rate\[treated\]"):
        fit = cloudpickle.loads(cloudpickle.dumps(model)).fit([3, 5, 0], {"t": [0, 0, 1]})
    fit = cloudpickle.loads(cloudpickle.dumps(fit))
    assert fit.params["rate[control]"] == pytest.approx(4)
    assert fit.on_boundary == ["rate[treated]"]
    assert "rate[1]" in fit.on_boundary
    assert "rate[0]" not in fit.on_boundary


def test_a_matrix_is_named_by_its_rows():
    space = ParameterSpace({"G": jl.covariance(np.eye(2), names=pd.Index(["one", "time"]))})
    assert space.labels == ("G[one,one]", "G[one,time]", "G[time,time]")
    for label in ("G[one,time]", "G[time, one]", "G[one][time]", "G[1,0]", "G[0,time]"):
        assert (space.index(label), space.shown(label)) == (1, "G[one,time]")
    theta = space.pack({"G[time,one]": 0.5}, space.start, xp=np)
    assert space.unpack(theta)["G"].tolist() == [[1, 0.5], [0.5, 1]]
    with pytest.raises(jl.InputError, match="could mean two elements"):
        ParameterSpace({"G": jl.covariance(np.eye(4), names=["a", "a,b", "b,c", "c"])})


@pytest.mark.parametrize("kind", [jl.real, jl.positive, jl.nonnegative, jl.bounded])
@pytest.mark.parametrize(
    ("start", "names", "message"),
    [
        ([1, 1], ["a"], "one name for each element, which makes 2; got 1"),
        (1.0, ["a"], "the single number 1"),
        ([1, 1], ["a", "a"], "'a' is given 2 times"),
        ([1, 1], ["1", "2"], "reads as the index of element 1"),
        ([1, 1], "ab", "a list of strings"),
        ([1, 1], {"a", "b"}, "in order"),
        ([1, 1], ["a", None], "got None"),
    ],
)
def test_bad_names_are_refused(kind, start, names, message):
    with pytest.raises(jl.InputError, match=message):
        kind(start, names=names)


def test_numbers_that_are_no_other_index_are_names():
    assert jl.real([0, 0], names=[0, 2019]).names == ("0", "2019")


def test_an_unknown_name_lists_the_known_ones(fit):
    for use in (fit.test, fit.interval, fit.joint_test, fit.reml, fit.params.__getitem__):
        with pytest.raises(jl.InputError, match=r"'beta\[age\]'.*beta\[time:arm\]"):
            use("beta[age]")
