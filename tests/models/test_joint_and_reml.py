"""Joint tests and REML, against closed forms and metafor."""

import json
from pathlib import Path

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, random_effects
from scipy import optimize, stats

import jaxlik as jl
from jaxlik.plugins import meta

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
REFERENCE = json.loads((Path(__file__).parents[1] / "reference/mixed_models.json").read_text())

linear = jl.GaussianModel(
    {"beta": jl.real(np.zeros(5)), "sigma2": jl.positive(1.0)},
    mean=lambda p, x: jnp.sum(x["X"] * p["beta"]),
    cov=lambda p, x: p["sigma2"],
)
X = np.column_stack([np.ones(12), np.random.default_rng(0).normal(size=(12, 4))])
LAST_THREE = ["beta[2]", "beta[3]", "beta[4]"]


def outcomes_with(w):
    """In the linear model every statistic is a function of w, so any data with that w will do."""
    basis = np.linalg.qr(X, "complete").Q
    return 3 * basis[:, 0] + basis[:, 7] + np.sqrt(np.expm1(w / 12)) * basis[:, 3]


@pytest.fixture(scope="module")
def fit():
    return linear.fit(outcomes_with(21.4126), {"X": X})


def test_the_linear_model_gives_the_worked_figures_and_nears_the_f_test(fit):
    joint = fit.joint_test(LAST_THREE)
    assert (joint.df, joint.w.statistic) == (3, pytest.approx(21.4126, abs=1e-9))
    assert joint.wald.statistic == pytest.approx(12 * np.expm1(21.4126 / 12))
    assert joint.wstar.statistic == pytest.approx(14.0308, abs=1e-4)
    exact = stats.f.sf(np.expm1(21.4126 / 12) * 7 / 3, 3, 7)
    assert [joint.w.pvalue, joint.wstar.pvalue, exact] == pytest.approx(
        [0.00009, 0.0029, 0.0042], abs=5e-5
    )
    assert joint.wstar.flags == ()
    assert joint.constrained["beta"][2:].tolist() == [0, 0, 0]
    assert list(joint.to_frame().index) == list(joint.to_dict()["tests"]) == ["wald", "w", "wstar"]


@pytest.mark.slow
def test_w_and_wstar_do_not_depend_on_how_the_null_is_written(fit):
    def curved(p):
        b = p["beta"]
        return jnp.stack([jnp.exp(b[2] + b[3]), b[3] * (1 + p["sigma2"]) - b[4], b[4] + b[2] ** 3])

    plain, other = fit.joint_test(LAST_THREE), fit.joint_test(curved, [1, 0, 0])
    assert other.interests == ["curved[0]", "curved[1]", "curved[2]"]
    assert other.w.statistic == pytest.approx(plain.w.statistic, abs=1e-8)
    assert other.wstar.statistic == pytest.approx(plain.wstar.statistic, abs=1e-6)


def test_each_interest_has_its_own_null_in_the_order_given(fit):
    shifted = linear.fit(outcomes_with(21.4126) + X @ [0, 0, 1, 2, 3], {"X": X})
    joint = shifted.joint_test(LAST_THREE[::-1], [3, 2, 1])
    assert joint.wstar.statistic == pytest.approx(14.0308, abs=1e-4)


def test_wstar_is_zero_where_the_adjustment_would_change_its_sign():
    joint = linear.fit(outcomes_with(0.01), {"X": X}).joint_test(LAST_THREE)
    assert 0 <= joint.wstar.statistic < joint.w.statistic


@pytest.mark.parametrize("spread", [1.0, 0.2], ids=["inside", "on the bound"])
@pytest.mark.parametrize(("interest", "null"), [("mu", 0.0), ("mu", 0.9), ("tau2", 4.0)])
def test_one_constraint_gives_the_square_of_the_guarded_statistic(spread, interest, null):
    fit = random_effects.fit(spread * SAMPLE, {"v": VARIANCES})
    assert bool(fit.on_boundary) == (spread < 1)
    test, joint = fit.test(interest, null), fit.joint_test([interest], null)
    for ours, theirs in [("wald", "wald"), ("w", "r"), ("wstar", "rstar_guarded")]:
        expected = test.statistics[theirs]
        assert joint.statistics[ours].statistic == pytest.approx(expected.statistic**2, rel=1e-6)
        assert joint.statistics[ours].pvalue == pytest.approx(expected.pvalue, rel=1e-5)
    assert joint.wstar.flags == test.rstar_guarded.flags


def test_a_null_on_a_bound_is_pointed_out():
    joint = random_effects.fit(SAMPLE, {"v": VARIANCES}).joint_test(["mu", "tau2"])
    assert "null_on_bound" in [note.code for note in joint.notes]


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.joint_test([]), "at least one"),
        (lambda fit: fit.joint_test(["beta", "beta[1]"]), "given twice"),
        (lambda fit: fit.joint_test(["beta[9]"]), "unknown parameter"),
        (lambda fit: fit.joint_test([3]), "a parameter's name or a function"),
        (lambda fit: fit.joint_test(LAST_THREE, [0, 1]), "each of 3 interests"),
        (lambda fit: fit.joint_test(["beta[0]", "sigma2"]), "outside its range"),
        (lambda fit: fit.joint_test(["beta[0]", lambda p: 2 * p["beta"][0]]), "only 1"),
        (lambda fit: fit.reml([]), "names of the mean's"),
        (lambda fit: fit.reml(["beta", "sigma2"]), "none to estimate"),
    ],
)
def test_bad_requests(fit, use, message):
    with pytest.raises(jl.InputError, match=message):
        use(fit)


def test_reml_divides_by_the_residual_degrees_of_freedom(fit):
    reml = fit.reml("beta")
    assert reml.params["sigma2"] == pytest.approx(1 / 7, rel=1e-6)
    assert reml.se["sigma2"] == pytest.approx(np.sqrt(2 / 7) / 7, rel=1e-3)
    np.testing.assert_allclose(reml.covariance[:5, :5], np.linalg.inv(X.T @ X) / 7, rtol=1e-6)


@pytest.mark.parametrize("expected", REFERENCE["meta"], ids=["inside", "on the bound"])
def test_reml_is_metafors(expected):
    reml = random_effects.fit(expected["y"], {"v": expected["v"]}).reml(["mu"])
    ours = reml.params | {"se": reml.se["mu"], "loglik": reml.loglik}
    assert ours == pytest.approx({name: expected[name] for name in ours}, abs=1e-6)
    assert reml.on_boundary == (["tau2"] if expected["tau2"] == 0 else [])


@pytest.mark.slow
def test_a_curved_mean_gets_cox_and_reids_adjustment():
    t, y = np.arange(1.0, 9.0), np.exp(-0.3 * np.arange(1.0, 9.0)) + 0.2 * (SAMPLE - 1.2)
    model = jl.GaussianModel(
        {"rate": jl.real(0.1), "tau2": jl.nonnegative()},
        mean=lambda p, x: jnp.exp(-p["rate"] * x["t"]),
        cov=lambda p, x: p["tau2"] + x["v"],
    )

    def loss(tau2):
        weights = 1 / (tau2 + VARIANCES / 10)
        rate = optimize.brentq(
            lambda b: weights @ ((y - np.exp(-b * t)) * t * np.exp(-b * t)), 0, 1
        )
        information = weights @ (t * np.exp(-rate * t)) ** 2
        return weights @ (y - np.exp(-rate * t)) ** 2 - np.log(weights).sum() + np.log(information)

    best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-12}).x
    reml = model.fit(y, {"t": t, "v": VARIANCES / 10}).reml("rate")
    assert reml.params["tau2"] == pytest.approx(best, rel=1e-5)


def test_residuals_and_observed_errors(fit):
    y, beta = outcomes_with(21.4126), np.linalg.lstsq(X, outcomes_with(21.4126))[0]
    np.testing.assert_allclose(fit.fitted_values, X @ beta, atol=1e-9)
    np.testing.assert_allclose(fit.standardised_residuals, (y - X @ beta) * 12**0.5, atol=1e-8)
    meta = random_effects.fit(SAMPLE, {"v": VARIANCES})
    w, e = 1 / (meta.params["tau2"] + VARIANCES), SAMPLE - meta.params["mu"]
    observed = [[w.sum(), w**2 @ e], [w**2 @ e, w**3 @ e**2 - w @ w / 2]]
    assert list(meta.observed_se.values()) == pytest.approx(np.diag(np.linalg.inv(observed)) ** 0.5)


def test_a_fit_that_has_been_used_survives_cloudpickle():
    fit = random_effects.fit(SAMPLE, {"v": VARIANCES})
    results = [fit.test("mu"), fit.reml("mu"), fit.joint_test(["mu", "tau2"], 1.0)]
    loaded, *others = cloudpickle.loads(cloudpickle.dumps([fit, *results]))
    assert repr([loaded, *others]) == repr([fit, *results])
    assert loaded.test("mu").to_dict() == results[0].to_dict()


def test_a_batch_repeats_the_lone_joint_test_and_reml(fit):
    y = np.stack([outcomes_with(21.4126), outcomes_with(3.0)])
    batch = linear.fit_batch(y, shared={"X": X}, interest=LAST_THREE)
    assert batch.statistics["w"] == pytest.approx([21.4126, 3.0])
    assert batch.statistics["wstar"][0] == pytest.approx(14.0308, abs=1e-4)
    assert not batch.failed.any()
    batch = linear.fit_batch(y * [[1], [2]], shared={"X": X}, reml="beta")
    assert batch.params["sigma2"] == pytest.approx([1 / 7, 4 / 7], rel=1e-6)


def test_the_bootstrap_of_w_is_the_f_test():
    result = jl.bootstrap(linear.fit(outcomes_with(7.0), {"X": X}), LAST_THREE, reps=500)
    exact = stats.f.sf(np.expm1(7 / 12) * 7 / 3, 3, 7)  # 0.23, where chi-squared gives 0.07
    assert (result.method, result.failed) == ("w", 0)
    assert result.pvalue == pytest.approx(exact, abs=3 * result.mc_se)


@pytest.mark.slow
def test_wstar_mends_the_size_in_meta_regression():
    """Three of five coefficients on 12 studies. Larger runs give about 0.19 and 0.065."""
    v = np.linspace(0.02, 0.2, 12)
    y = np.sqrt(1 + v) * np.random.default_rng(4).normal(size=(600, 12))
    batch = meta.model(5).fit_batch(y, shared={"design": X, "v": v}, interest=LAST_THREE)
    sizes = [np.mean(batch.statistics[m] > stats.chi2.isf(0.05, 3)) for m in ("w", "wstar")]
    assert sizes == [pytest.approx(0.192, abs=0.05), pytest.approx(0.065, abs=0.03)]
