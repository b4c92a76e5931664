"""Tests and intervals on the restricted likelihood, against explicit contrasts and exact tests."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import jaxlik as jl
from jaxlik.plugins import meta

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

REFERENCE = Path(__file__).parents[1] / "reference"
PBKRTEST = json.loads((REFERENCE / "kenward_roger.json").read_text())

regression = meta.model(3)
V = np.geomspace(0.02, 0.3, 10)
X = np.column_stack([np.ones(10), np.random.default_rng(0).normal(size=(10, 2))])
DATA = {"design": X, "v": V}


def outcomes(seed, tau2=0.4):
    return np.random.default_rng(seed).normal(size=10) * np.sqrt(V + tau2) + 0.5 * X[:, 1]


def clustered(coefficients):
    return jl.RandomInterceptModel(
        {"beta": jl.real(np.zeros(coefficients)), "a": jl.nonnegative(1.0), "s": jl.positive(1.0)},
        mean=lambda p, x: x["X"] @ p["beta"],
        within=lambda p, x: p["s"],
        between=lambda p, x: p["a"],
    )


def contrast_statistics(y, design, cov, variances, kept, held, null):
    """r and r* by the textbook's trace formulas, on contrasts that are formed explicitly.

    The parameters are the `kept` coefficients and then the variances; `held` indexes them.
    """
    A = linalg.null_space(np.delete(design, kept, axis=1).T)
    z, F, count = A.T @ y, A.T @ design[:, kept], len(kept)

    def moments(theta):
        return F @ theta[:count], A.T @ cov(theta[count:]) @ A

    def loglik(theta):
        return stats.multivariate_normal.logpdf(z, *moments(theta))

    def slopes(function, theta, step):
        shifts = step * np.eye(len(theta))
        return np.array([function(theta + h) - function(theta - h) for h in shifts]) / (2 * step)

    def maximum(start, free):
        def at(values):
            theta = start.copy()
            theta[free] = values
            return theta

        rough = optimize.minimize(lambda v: -loglik(at(v)), start[free], method="Nelder-Mead").x
        return at(optimize.fsolve(lambda v: slopes(loglik, at(v), 1e-5)[free], rough, xtol=1e-9))

    def covariances(a, b):
        (fa, Va), (fb, Vb) = moments(a), moments(b)
        Pa, Pb, d = np.linalg.inv(Va), np.linalg.inv(Vb), fa - fb
        Fa, Fb = (slopes(lambda t: moments(t)[0], each, 1e-5) for each in (a, b))
        Da, Db = (slopes(lambda t: moments(t)[1], each, 1e-5) for each in (a, b))
        S = Fa @ Pb @ (Fb + Db @ Pb @ d).T + np.einsum("kij,lji->kl", Da @ Pb, Db @ Pb) / 2
        return S, Fa @ Pb @ d + np.einsum("kij,ji->k", Da, Pb - Pa) / 2

    nuisance = np.arange(count + len(variances)) != held
    hat = maximum(np.r_[np.zeros(count), variances], slice(None))
    tilde = np.where(nuisance, hat, null)
    tilde = maximum(tilde, nuisance) if nuisance.any() else tilde
    j_hat, j_tilde = (
        -slopes(lambda t: slopes(loglik, t, 1e-4), each, 1e-4) for each in (hat, tilde)
    )
    (S, q), expected = covariances(hat, tilde), covariances(hat, hat)[0]
    det, r = np.linalg.det, np.sign(hat[held] - null) * np.sqrt(2 * (loglik(hat) - loglik(tilde)))
    u = np.linalg.solve(S, q)[held] * det(S) / det(expected)
    u *= np.sqrt(det(j_hat) / det(j_tilde[np.ix_(nuisance, nuisance)]))
    return r, r + np.log(u / r) / r


@pytest.fixture(scope="module")
def reml():
    return regression.fit(outcomes(3), DATA).reml(["beta"])


@pytest.mark.parametrize(
    ("interest", "kept", "null"), [("beta[1]", [1], -0.2), ("beta[0]", [0], 1.0), ("tau2", [], 0.1)]
)
def test_r_and_rstar_are_those_of_explicit_contrasts(reml, interest, kept, null):
    expected = contrast_statistics(outcomes(3), X, lambda t: np.diag(V + t), [0.5], kept, 0, null)
    test = reml.test(interest, null)
    assert_allclose([test.r.statistic, test.rstar.statistic], expected, atol=1e-5)


@pytest.mark.slow
def test_a_covariance_that_is_not_linear_with_dropout_matches_explicit_contrasts():
    rng, lags = np.random.default_rng(2), np.abs(np.subtract.outer(range(4), range(4)))
    seen, design = np.arange(4) < rng.integers(2, 5, 9)[:, None], rng.normal(size=(9, 4, 3))
    y = rng.multivariate_normal(np.zeros(4), 0.5**lags, 9)
    model = jl.GaussianModel(
        {
            "rho": jl.bounded(0.3, -1, 1),
            "b": jl.real([0.0, 0.0]),
            "v": jl.positive(),
            "c": jl.real(),
        },
        mean=lambda p, x: x["X"] @ jnp.append(p["b"], p["c"]) + 2.0,
        cov=lambda p, x: p["v"] * jnp.array([p["rho"] ** k for k in range(4)])[lags],
    )
    reml = model.fit(y + 2, {"X": design}, seen).reml(["b", "c"])

    def cov(t):
        return np.kron(np.eye(9), t[1] * t[0] ** lags)[np.ix_(seen.ravel(), seen.ravel())]

    for interest, kept, null in (("c", [2], 0.4), ("rho", [], 0.1)):
        expected = contrast_statistics(y[seen], design[seen], cov, [0.4, 1.0], kept, 0, null)
        test = reml.test(interest, null)
        assert_allclose([test.r.statistic, test.rstar.statistic], expected, atol=1e-5)


@pytest.mark.slow
def test_wstar_is_that_of_explicit_contrasts(reml):
    A = linalg.null_space(X[:, :1].T)
    explicit = jl.GaussianModel(
        {"beta": jl.real([0.0, 0.0]), "tau2": jl.nonnegative(0.1)},
        mean=lambda p, x: A.T @ X[:, 1:] @ p["beta"],
        cov=lambda p, x: (A.T * (p["tau2"] + V)) @ A,
    )
    expected = explicit.fit([A.T @ outcomes(3)]).joint_test(["beta"], [0.1, -0.5])
    found = reml.joint_test(["beta[1]", "beta[2]"], [0.1, -0.5])
    assert found.w.statistic - found.wstar.statistic > 0.1
    for method in ("w", "wstar"):
        assert found.statistics[method].statistic == pytest.approx(
            expected.statistics[method].statistic, rel=1e-7
        )


def test_with_equal_variances_kenward_and_roger_give_the_exact_t_and_f():
    y = outcomes(3)
    reml = regression.fit(y, {"design": X, "v": np.full(10, 1e-3)}).reml("beta")
    beta, (squares,), *_ = np.linalg.lstsq(X, y)
    covariance = squares / 7 * np.linalg.inv(X.T @ X)
    t, test = beta[1] / covariance[1, 1] ** 0.5, reml.test("beta[1]", 0, "greater").kenward_roger
    assert_allclose([test.statistic, test.df, test.pvalue], [t, 7, stats.t.sf(t, 7)], rtol=1e-7)
    limits = stats.t.interval(0.9, 7, beta[1], covariance[1, 1] ** 0.5)
    assert_allclose(reml.interval("beta[1]", 0.9, "kenward_roger"), limits, rtol=1e-7)
    one_sided = reml.interval("beta[1]", 0.95, "kenward_roger", alternative="less")
    assert_allclose(one_sided, [-np.inf, limits[1]], rtol=1e-7)
    assert one_sided.pieces == [tuple(one_sided)]
    F = beta[1:] @ np.linalg.solve(covariance[1:, 1:], beta[1:]) / 2
    test = reml.joint_test(["beta[1]", "beta[2]"]).kenward_roger
    assert_allclose([test.statistic, test.df, test.pvalue], [F, 7, stats.f.sf(F, 2, 7)], rtol=1e-7)


@pytest.mark.slow
def test_kenward_and_roger_match_pbkrtest_on_unequal_clusters_and_on_the_bound():
    model, design = clustered(4), np.array(PBKRTEST["X"])
    for case, on_boundary in zip(PBKRTEST["cases"], ([], ["a"]), strict=True):
        frame = pd.DataFrame({"cluster": PBKRTEST["cluster"], "y": case["y"]})
        reml = model.fit(*jl.units(frame, "cluster", "y", matrices={"X": design})).reml("beta")
        assert reml.on_boundary == on_boundary
        assert reml.loglik == pytest.approx(case["loglik"], abs=1e-8)
        errors = [reml.test(f"beta[{k}]").kenward_roger.se for k in range(4)]
        assert_allclose(errors, case["se"], rtol=1e-6)
        for peer in case["tests"]:
            test = reml.joint_test(lambda p, L=peer["L"]: np.array(L) @ p["beta"]).kenward_roger
            expected = [peer["F"], peer["df"], peer["p"]]
            assert_allclose([test.statistic, test.df, test.pvalue], expected, rtol=1e-5)


@pytest.mark.slow
def test_a_split_plots_variance_gets_the_exact_f_test():
    cake = pd.read_csv(REFERENCE / "cake.csv").assign(
        plot=lambda d: d.recipe + d.replicate.map(str)
    )
    design = model_matrix("C(replicate) + recipe * C(temperature)", cake).to_numpy()
    with_plots = np.column_stack([design, pd.get_dummies(cake["plot"])])
    total, within = (
        np.sum((cake.angle - each @ np.linalg.lstsq(each, cake.angle)[0]) ** 2)
        for each in (design, with_plots)
    )
    exact = stats.f.sf((total - within) / 28 / (within / 210), 28, 210)
    mixed = jl.MixedDesign(design, random=[jl.RandomEffects("a", cake["plot"])])
    test = mixed.fit(cake.angle).reml("beta").test("a", 0.0, "greater")
    assert test.rstar_guarded.pvalue == pytest.approx(exact, rel=0.005)
    assert test.kenward_roger is None


def test_a_linear_combination_is_a_coefficient_of_another_design_and_compiles_nothing(reml, caplog):
    other = np.column_stack([X[:, 0], X[:, 1] / 2, X[:, 2] + X[:, 1] / 2])
    expected = regression.fit(outcomes(3), DATA | {"design": other}).reml("beta")
    tested, limits = expected.test("beta[1]", 0.3), expected.interval("beta[1]")

    def gap(p):
        return 2 * p["beta"][1] - p["beta"][2] + 10

    with jax.log_compiles():
        test, interval = reml.test(gap, 10.3), reml.interval(gap)
        joint = reml.joint_test([gap], 10.3)
    assert "Compiling" not in caplog.text
    assert test.interest == "gap"
    assert gap(test.constrained) == pytest.approx(10.3)
    assert_allclose(interval, np.add(limits, 10), atol=1e-6)
    for method, each in tested.statistics.items():
        assert test.statistics[method].pvalue == pytest.approx(each.pvalue, rel=1e-6)
    assert joint.wstar.pvalue == pytest.approx(test.rstar_guarded.pvalue, rel=1e-6)
    assert joint.kenward_roger.pvalue == pytest.approx(test.kenward_roger.pvalue, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_units_row_order_and_the_removed_coefficients_change_nothing(seed):
    y, order = outcomes(seed, 0.1), np.random.default_rng(seed).permutation(10)
    reml = regression.fit(y, DATA).reml("beta")
    other = {"design": (X * [1, 1, 50] + [0, 0, 300])[order], "v": 9 * V[order]}
    again = regression.fit(3 * (y + 40 * X[:, 2])[order], other).reml("beta")
    for interest, null, factor in (("beta[1]", 0.1, 3), ("tau2", 0.3, 9)):
        first, second = reml.test(interest, null), again.test(interest, factor * null)
        for method, each in first.statistics.items():
            assert_allclose(second.statistics[method].statistic, each.statistic, atol=1e-6)
    for method in ("wald", "rstar_guarded", "kenward_roger"):
        upper = reml.interval("beta[1]", method=method).upper
        assert reml.test("beta[1]", upper).statistics[method].pvalue == pytest.approx(
            0.05, abs=1e-5
        )


def test_a_batch_gives_what_single_fits_give():
    y = np.stack([outcomes(seed, 0.03) for seed in range(6)])
    fits = [regression.fit(each, DATA).reml("beta") for each in y]
    assert 0 < sum(bool(each.on_boundary) for each in fits) < 6

    def batch(interest, null, **options):
        return regression.fit_batch(
            y, shared=DATA, reml="beta", interest=interest, null=null, **options
        )

    one = batch("beta[1]", 0.2, intervals=["rstar_guarded", "kenward_roger"])
    two, variance = batch(["beta[1]", "beta[2]"], 0.2), batch("tau2", 0.2)
    for row, reml in enumerate(fits):
        test, joint = reml.test("beta[1]", 0.2), reml.joint_test(["beta[1]", "beta[2]"], 0.2)
        for method, each in test.statistics.items():
            pvalue = 2 * stats.norm.sf(abs(one.statistics[method][row]))
            assert pvalue == pytest.approx(each.pvalue, rel=1e-5)
        for method, each in joint.statistics.items():
            assert_allclose(stats.chi2.sf(two.statistics[method][row], 2), each.pvalue, rtol=1e-5)
        for method in one.lower:
            limits = one.lower[method][row], one.upper[method][row]
            assert_allclose(limits, reml.interval("beta[1]", method=method), atol=1e-5)
        assert one.kenward_roger.df[row] == pytest.approx(test.kenward_roger.df)
        expected = reml.test("tau2", 0.2).rstar_guarded.statistic
        assert variance.statistics["rstar_guarded"][row] == pytest.approx(expected, abs=1e-6)
        for found in (one, two, variance):
            assert_allclose(found.params["beta"][row], reml.params["beta"], atol=1e-7)
            assert_allclose(found.se["tau2"][row], reml.se["tau2"], rtol=1e-6)
    assert variance.kenward_roger is None
    assert json.dumps(one.to_dict()["kenward_roger"])


@pytest.mark.slow
def test_in_a_balanced_study_kenward_and_roger_count_as_the_t_test_does(tmp_path):
    def t_test(y, x, null):
        beta, squares, *_ = np.linalg.lstsq(X, y.T)
        t = (beta[1] - null) / np.sqrt(squares / 7 * np.linalg.inv(X.T @ X)[1, 1])
        return stats.norm.ppf(stats.t.cdf(t, 7))

    given = {"covariates": {"design": X, "v": np.full(10, 1e-4)}, "reml": "beta", "reps": 300}
    truth = {"beta": [0.0, 0.7, 0.2], "tau2": 1.0}
    options = {"null": 0.0, "comparators": {"t": t_test}, "out": tmp_path, **given}
    study = jl.simulate(regression, "beta[1]", truth, intervals="kenward_roger", **options)
    cell = study.cells[0]
    for share in ("error_lower", "error_upper", "power"):
        assert cell[share]["kenward_roger"] == cell[share]["t"] > 0
    assert cell["median_length"]["kenward_roger"] > 0
    assert "restricted likelihood" in repr(study)
    with pytest.raises(jl.InputError, match=r"reml|methods"):
        jl.simulate(regression, "beta[1]", truth, **options | {"reml": None})

    joint = jl.simulate(regression, ["beta[1]", "beta[2]"], truth, null=0.0, **given).cells[0]
    beta = np.array(truth["beta"][1:])
    noncentrality = beta @ np.linalg.solve(np.linalg.inv(X.T @ X)[1:, 1:], beta)
    power = stats.ncf.sf(stats.f.isf(0.05, 2, 7), 2, 7, noncentrality)
    assert abs(joint["power"]["kenward_roger"] - power) < 3 * np.sqrt(power * (1 - power) / 300)
    assert abs(joint["error_lower"]["kenward_roger"] - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 300)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda reml: reml.test(lambda p: p["beta"][1] / p["beta"][0]), "linear in the coeff"),
        (lambda reml: reml.test(lambda p: jnp.abs(p["beta"][1])), "linear in the coefficients"),
        (lambda reml: reml.test(lambda p: p["beta"][1] + p["tau2"]), "is neither"),
        (lambda reml: reml.interval("tau2", method="kenward_roger"), "not for a variance"),
        (lambda reml: reml.joint_test(["beta[1]", lambda p: 2 * p["beta"][1]]), "not independent"),
        (lambda reml: reml.test("slope"), "slope"),
        (lambda reml: pickle.loads(pickle.dumps(reml)).test("tau2"), "only its estimates"),
    ],
)
def test_bad_requests(reml, use, message):
    with pytest.raises(jl.InputError, match=message):
        use(reml)


@pytest.mark.parametrize(
    ("slope", "mean", "cov", "message"),
    [
        (jl.real(1.0), lambda p, x: jnp.exp(p["b"] * x["t"]), None, "but it is not"),
        (jl.real(1.0), lambda p, x: jnp.maximum(p["b"], 0) * x["t"], None, "but it is not"),
        (jl.real(1.0), lambda p, x: p["b"] * x["t"] + p["v"], None, "depends on others too"),
        (jl.real(1.0), None, lambda p, x: p["v"] + p["b"] ** 2, "covariance depends on them"),
        (jl.positive(1.0), None, None, "b has a bound"),
    ],
)
def test_a_mean_that_is_not_linear_is_refused(slope, mean, cov, message):
    model = jl.GaussianModel(
        {"b": slope, "v": jl.positive(1.0)},
        mean or (lambda p, x: p["b"] * x["t"]),
        cov or (lambda p, x: p["v"]),
    )
    with pytest.raises(jl.InputError, match=message):
        model.fit_batch([outcomes(0)], shared={"t": X[:, 1]}, reml="b", interest="b")


@pytest.mark.slow
def test_a_variance_with_no_degrees_of_freedom_left_gives_no_test():
    groups = np.repeat([0, 1], 6)
    design = jl.MixedDesign(np.eye(2)[groups], random=[jl.RandomEffects("a", groups)])
    y = np.random.default_rng(0).normal(size=12) + groups
    reml = design.fit(y).reml("beta")
    test = reml.test(lambda p: p["beta"][1] - p["beta"][0])
    assert not reml.converged
    assert np.isnan([each.pvalue for each in test.statistics.values()]).all()
    assert "no degrees of freedom" in test.warnings[0]
    assert np.isnan(reml.interval("beta[0]", method="kenward_roger")).all()
    batch = design.model.fit_batch(
        design.outcomes([y]), shared=design.covariates, reml="beta", interest="beta[0]"
    )
    assert batch.failed.all()
    assert np.isnan(list(batch.statistics.values())).all()
