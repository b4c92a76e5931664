import numpy as np
import pytest
from meta_oracle import Stacked
from scipy.optimize import minimize

import jaxlik as jl
from jaxlik.plugins import meta

ONES = np.ones((5, 1))


@pytest.fixture
def berkey(metafor):
    return {name: np.array(column) for name, column in metafor["berkey"]["data"].items()}


@pytest.fixture
def gaps(berkey):
    for row, names in ((1, ("PD", "v1", "c12")), (4, ("AL", "v2", "c12"))):
        for name in names:
            berkey[name][row] = np.nan
    return berkey


def studies(data, **options):
    cov = np.array([[data["v1"], data["c12"]], [data["c12"], data["v2"]]]).T
    return meta.from_effects(np.column_stack([data["PD"], data["AL"]]), cov, **options)


def assert_matches(result, peer):
    expected = [*peer["beta"], *peer["tau2"], peer["rho"]]
    assert list(result["estimates"].values()) == pytest.approx(expected, abs=2e-5)
    assert list(result["se"].values())[:2] == pytest.approx(peer["se"], abs=2e-6)
    assert result["loglik"] == pytest.approx(peer["loglik"], abs=1e-7)
    assert result["heterogeneity"]["Q"] == pytest.approx(peer["Q"])


@pytest.mark.slow
def test_complete_outcomes_match_metafor_and_brute_force(berkey, metafor):
    data = studies(berkey)
    result = meta.analyse(data, param="Intercept[y1]", null=0.25)
    peer = metafor["berkey"]["complete"]
    assert_matches(result.to_dict(), peer)
    assert list(result.intervals["tau2[y1]"]["r"].values()) == pytest.approx(
        peer["tau2_limits"], abs=1e-5
    )
    oracle = Stacked(data.y, data.cov, ONES)
    found = [result.tests[method]["statistic"] for method in ("r", "rstar")]
    assert found == pytest.approx(oracle.statistics(0, 0.25), abs=1e-5)
    assert result.fit.loglik == pytest.approx(result.loglik)


@pytest.mark.slow
def test_missing_outcomes_on_the_command_line(gaps, metafor, cli, write, tmp_path):
    options = ["--formula", "PD + AL ~ 1", "--variance", "v1,v2", "--covariance", "c12"]
    result = cli("meta", write(gaps), *options, "--json", "--plot", tmp_path / "forest.svg").json
    assert_matches(result, metafor["berkey"]["gaps"])
    assert result["missing"] == {"PD": ["2"], "AL": ["5"]}
    assert result["param"] == "Intercept[AL]"
    data = studies(gaps)
    found = [result["tests"][method]["statistic"] for method in ("r", "rstar")]
    oracle = Stacked(data.y, data.cov, ONES)
    assert found == pytest.approx(oracle.statistics(1, 0.0), abs=1e-5)

    # This profile has modes at both signs of rho. metafor follows the lower one, to 0.086.
    sd = np.sqrt(result["intervals"]["tau2[PD]"]["r"]["upper"])

    def drop(row):
        root = np.array([[sd, 0], row])
        return result["loglik"] - oracle.profile(root @ root.T)[0]

    least = min(minimize(drop, [start, 0.1]).fun for start in (-0.3, 0.3))
    assert 2 * least == pytest.approx(3.841459)
    assert (tmp_path / "forest.svg").stat().st_size > 1000


def test_diagonal_covariance_matches_metafor(gaps, metafor):
    peer, result = metafor["berkey"]["diagonal"], meta.analyse(studies(gaps), between="diagonal")
    assert list(result.estimates.values()) == pytest.approx(
        [*peer["beta"], *peer["tau2"]], abs=1e-6
    )
    assert result.loglik == pytest.approx(peer["loglik"], abs=1e-8)
    assert list(result.intervals["tau2[y1]"]["r"].values()) == pytest.approx(
        peer["tau2_limits"], abs=1e-6
    )


def test_three_outcomes_with_a_covariate_have_the_dense_likelihood():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(7, 3)), rng.normal(size=7)
    y[0, :2] = y[3, 2] = np.nan
    data = meta.from_effects(
        y, se=rng.uniform(0.2, 1, y.shape), correlation=0.4, covariates={"x": x}
    )
    problem = meta.regression(data, "~ x")
    factor, conditional = np.array([[1, 0, 0], [0.5, 1, 0], [-1, 2, 1]]), [0.3, 0.0, 0.1]
    loglik, beta, _ = Stacked(y, data.cov, problem.design).profile(factor * conditional @ factor.T)
    at = {"beta": beta, "conditional": conditional, "loading": [0.5, -1, 2]}
    assert float(
        problem.model.likelihood(problem.y, problem.covariates).loglik(at)
    ) == pytest.approx(loglik)
    assert problem.coefficients[:3] == ("Intercept[y1]", "x[y1]", "Intercept[y2]")


@pytest.mark.slow
def test_correlation_se_matches_the_closed_form():
    y = np.random.default_rng(4).normal(size=(5, 2))
    result = meta.analyse(meta.from_effects(y, np.full((5, 2), 1e-9), correlation=0))
    rho = np.corrcoef(y.T)[0, 1]
    assert result.estimates["rho[y1,y2]"] == pytest.approx(rho)
    assert result.se["rho[y1,y2]"] == pytest.approx((1 - rho**2) / np.sqrt(5))


@pytest.mark.slow
def test_a_correlation_of_minus_one_is_reached_whatever_the_order_and_units(berkey):
    berkey["AL"] = -berkey["PD"] * 1.5 + [0.01, 0, -0.02, 0.01, 0]
    data = studies(berkey)
    result = meta.analyse(data)
    assert (result.on_boundary, result.estimates["rho[y1,y2]"]) == (["rho[y1,y2]"], -1)
    assert "rho[y1,y2] is estimated at -1" in result.warnings[0]
    oracle = Stacked(data.y, data.cov, ONES)
    assert result.loglik == pytest.approx(oracle.maximise()[0], abs=1e-8)
    drop = result.loglik - oracle.maximise((1, result.tests["r"]["upper"]))[0]
    assert 2 * drop == pytest.approx(3.841459)

    units = np.array([1e4, 1e-3])
    cov = data.cov[:, ::-1, ::-1] * np.outer(units, units)
    swapped = meta.analyse(meta.from_effects(data.y[:, ::-1] * units, cov), param="Intercept[y1]")
    for key, unit in (("statistic", 1), ("lower", 1e4), ("upper", 1e4)):
        expected = unit * result.tests["rstar_boundary"][key]
        assert swapped.tests["rstar_boundary"][key] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_no_variation_between_studies(berkey):
    berkey["PD"], berkey["AL"] = 0.1 * berkey["PD"], 0.1 * berkey["AL"]
    data = studies(berkey)
    result = meta.analyse(data)
    assert result.on_boundary == ["tau2[y1]", "tau2[y2]"]
    assert np.isnan(result.estimates["rho[y1,y2]"])
    assert all(
        0 == each["lower"] < each["r"]["upper"] <= each["upper"] < 1
        for each in result.intervals.values()
    )
    expected = Stacked(data.y, data.cov, ONES).statistics(1, 0.0, variances_known=True)
    found = [result.tests[method]["statistic"] for method in ("r", "rstar_boundary")]
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_one_variance_of_zero():
    y = np.column_stack([np.zeros(5), [-2, -1, 0, 1, 2]])
    result = meta.analyse(meta.from_effects(y, np.full((5, 2), 0.5), correlation=0))
    assert result.on_boundary == ["tau2[y1]"]
    assert result.between == pytest.approx(np.diag([0, 1.5]))


def test_outcomes_that_never_meet_need_a_diagonal_covariance():
    y = np.array([[1, np.nan], [2, np.nan], [np.nan, 1], [np.nan, 3], [np.nan, 2]])
    data = meta.from_effects(y, np.ones((5, 2)), correlation=0)
    with pytest.raises(jl.InputError, match="no study reports both y1 and y2"):
        meta.regression(data)
    assert meta.regression(data, between="diagonal").model.names[-1] == "tau2[1]"


@pytest.mark.slow
def test_three_outcomes_reach_a_singular_covariance():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(9, 1)) * [0.6, 0.4, -0.5] + rng.normal(size=(9, 3)) * 0.35
    y[0, 1] = y[4, 2] = np.nan
    data = meta.from_effects(y, se=rng.uniform(0.2, 0.4, y.shape), correlation=0.3)
    problem, oracle = meta.regression(data), Stacked(data.y, data.cov, np.ones((9, 1)))
    fit, (loglik, _, between) = problem.model.fit(problem.y, problem.covariates), oracle.maximise()
    assert np.linalg.matrix_rank(between, 1e-8) < 3
    assert fit.on_boundary == ["Sigma[0,1]", "Sigma[0,2]", "Sigma[1,2]"]
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert fit.params["Sigma"] == pytest.approx(between, abs=1e-5)
    assert fit.params["conditional"][[0, 2]] == pytest.approx([between[0, 0], 0], abs=1e-5)


@pytest.mark.slow
def test_the_factors_of_sigma_keep_their_names_and_standard_errors():
    """With equal, known sampling errors, the loading is a regression slope in Sigma."""
    y = np.random.default_rng(1).multivariate_normal([0, 1], [[2, 1], [1, 3]], 30)
    problem = meta.regression(meta.from_effects(y, se=np.full(y.shape, 1e-6), correlation=0.0))
    fit, spread = problem.model.fit(problem.y, problem.covariates), np.cov(y.T, ddof=0)
    slope = spread[0, 1] / spread[0, 0]
    conditional = np.array([spread[0, 0], spread[1, 1] - slope * spread[0, 1]])
    assert fit.params["loading"] == pytest.approx([slope])
    assert fit.se["conditional"] == pytest.approx(conditional * np.sqrt(2 / 30))
    assert fit.se["loading"] == pytest.approx([np.sqrt(conditional[1] / spread[0, 0] / 30)])
    test = fit.test("loading[0]", 0.0)
    assert test.r.statistic**2 == pytest.approx(30 * np.log(spread[1, 1] / conditional[1]))
    assert test.constrained["loading"] == pytest.approx([0], abs=1e-9)
    batch = problem.model.fit_batch(problem.y[None], shared=problem.covariates)
    assert batch.params["conditional"][0] == pytest.approx(conditional)
    assert set(batch.to_dict()["params"]) == {"beta", "Sigma"}


@pytest.mark.slow
def test_the_factors_stand_beside_the_matrix():
    """With equal sampling errors, Sigma is the outcomes' own covariance less those errors."""
    y = np.random.default_rng(3).multivariate_normal([0.3, -0.3], [[0.3, 0.1], [0.1, 0.2]], 12)
    problem = meta.regression(meta.from_effects(y, np.tile(0.02 * np.eye(2), (12, 1, 1))))
    model, x = problem.model, problem.covariates
    (first, shared), (_, second) = np.cov(y.T, ddof=0) - 0.02 * np.eye(2)
    fit = model.fit(y, x, start={"loading": [0.2]})
    assert "loading" in fit.params
    assert fit.params.get("loading") == pytest.approx([shared / first])
    plain = fit.to_dict()
    assert plain["estimates"]["conditional[1]"] == pytest.approx(second - shared**2 / first)
    assert plain["se"]["conditional[0]"] == pytest.approx((first + 0.02) * np.sqrt(2 / 12))
    assert fit.test("loading[0]").to_dict()["constrained"]["loading"] == pytest.approx([0])

    collinear = np.c_[y[:, 0], 2 * y[:, 0]]
    singular = model.fit(collinear, x)
    assert singular.on_boundary == ["Sigma[0,1]"]
    assert "conditional[1]" in singular.on_boundary
    assert "conditional[0]" not in singular.on_boundary
    batch = model.fit_batch([y, collinear], shared=x)
    assert batch.se["loading"][0] == pytest.approx(fit.se["loading"])
    assert batch.to_dict()["params"]["loading"][0] == pytest.approx([shared / first])
    assert batch.to_dict()["on_boundary"]["conditional"] == [[False, False], [False, True]]

    lik, truth = model.likelihood(y, x), {"beta": [0, 0], "conditional": [0.3, 0.2], "loading": [9]}
    changed = lik.loglik({"beta": [0, 0], "Sigma": np.diag([0.3, 0.2]), "loading": [9]})
    assert changed == pytest.approx(lik.loglik(truth))
    with pytest.raises(jl.InputError, match="give either"):
        lik.loglik(truth | {"Sigma": np.eye(2)})
    grid = {"loading": [[0.0], [0.5]]}
    study = jl.simulate(model, "Sigma[0,1]", truth, grid=grid, covariates=x, reps=2)
    assert [cell["loading"] for cell in study.cells] == grid["loading"]
