import json
from pathlib import Path

import numpy as np
import pytest
from meta_oracle import Stacked

import jaxlik as jl
from jaxlik.plugins import meta

CASES = json.loads((Path(__file__).parents[1] / "reference/meta_regression.json").read_text())
FIELDS = ("statistic", "lower", "upper")


def numbers(tests):
    return np.array([[each[key] for key in FIELDS] for each in tests.values()])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_command_matches_the_reference(case, cli, write):
    formula = "y ~ x" if "x" in case["data"] else "y ~ 1"
    result = cli(
        "meta", write(case["data"]), "--formula", formula, "--variance", "v", "--json"
    ).json
    assert list(result["estimates"]) == case["parameters"]
    assert list(result["estimates"].values()) == pytest.approx(case["mle"], rel=1e-8)
    assert result["loglik"] == pytest.approx(case["loglik"], abs=1e-8)
    assert result["param"] == case["interest"]
    assert result["se"][case["interest"]] == pytest.approx(case["se_expected"], rel=1e-7)
    assert result["converged"]
    assert result["on_boundary"] == case["on_boundary"]
    for method, limits in case["intervals"].items():
        if case[method] is not None:
            found = [result["tests"][method][key] for key in FIELDS]
            assert found == pytest.approx([case[method], *limits], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "formula"), [("mean", "~ 1"), ("ablat", "y ~ ablat"), ("random", "~ random")]
)
def test_every_coefficient_matches_metafor(name, formula, bcg, metafor):
    peer, result = metafor["bcg"][name], meta.analyse(bcg, formula)
    assert list(result.estimates.values()) == pytest.approx(np.append(peer["beta"], peer["tau2"]))
    assert list(result.se.values()) == pytest.approx(np.append(peer["se"], peer["tau2_se"]))
    assert result.loglik == pytest.approx(peer["loglik"])
    assert list(result.intervals["tau2"]["r"].values()) == pytest.approx(
        peer["tau2_limits"], abs=1e-6
    )
    assert {key: result.heterogeneity[key] for key in peer["heterogeneity"]} == pytest.approx(
        peer["heterogeneity"]
    )
    for method in ("dl", "hksj"):
        for key, expected in peer[method].items():
            found = [tests[method][key] for tests in result.coefficients.values()]
            assert found == pytest.approx(np.ravel(expected))


def test_one_sided_test_of_another_coefficient_matches_brute_force(bcg):
    result = meta.analyse(bcg, "~ ablat", param="Intercept", null=-0.2, alternative="greater")
    oracle = Stacked(bcg.y, bcg.cov, result.regression.design)
    found = [result.tests[method]["statistic"] for method in ("r", "rstar")]
    assert found == pytest.approx(oracle.statistics(0, -0.2), abs=1e-5)
    assert all(each["statistic"] > 0 and each["pvalue"] < 0.5 for each in result.tests.values())
    against_zero = result.coefficients["Intercept"]["r"]["statistic"]
    assert against_zero == pytest.approx(oracle.statistics(0, 0.0)[0], abs=1e-6)


def test_rstar_interval_for_tau2_matches_the_closed_form():
    """With equal variances the model is a normal sample of variance tau2 + v."""
    y, count = np.random.default_rng(0).normal(size=13), 13
    result = meta.analyse(meta.from_effects(y, np.full(count, 0.01)), param="tau2", null=0.5)

    def rstar(tau2):
        ratio = np.var(y) / (tau2 + 0.01)
        r = np.sign(ratio - 1) * np.sqrt(count * (ratio - 1 - np.log(ratio)))
        return r + np.log(np.sqrt(count * ratio / 2) * (ratio - 1) / r) / r

    interval = result.intervals["tau2"]
    assert interval["method"] == "rstar_guarded"
    assert [rstar(interval["lower"]), rstar(interval["upper"])] == pytest.approx(
        [1.959964, -1.959964]
    )
    assert result.tests["rstar"]["statistic"] == pytest.approx(rstar(0.5))
    assert "dl" not in result.tests


def test_tau2_at_zero_gets_a_guarded_interval_beyond_that_from_r(bcg):
    y, v = 0.3 * np.random.default_rng(1).normal(size=13) * np.sqrt(bcg.v[:, 0]), bcg.v[:, 0]
    with pytest.warns(jl.JaxlikWarning) as caught:
        result = meta.analyse(meta.from_effects(y, v))
    assert [str(each.message) for each in caught] == result.warnings
    assert "tau2 is estimated at 0" in result.warnings[0]
    interval = result.intervals["tau2"]
    assert (result.on_boundary, interval["method"], interval["lower"]) == (
        ["tau2"],
        "rstar_guarded",
        0,
    )
    oracle = Stacked(y[:, None], v[:, None, None], np.ones((13, 1)))
    drop = result.loglik - oracle.profile(np.array([[interval["r"]["upper"]]]))[0]
    assert 2 * drop == pytest.approx(3.841459)
    assert interval["r"]["upper"] < interval["upper"] < np.inf


@pytest.mark.parametrize(
    ("shift", "stretch", "offset", "unit"),
    [(1e9, 1, 0, 1), (0, 1e-12, 0, 1e6), (2e3, 1, 1e6, 1e-8)],
)
def test_origin_units_and_order_change_nothing(shift, stretch, offset, unit, bcg):
    rows = np.random.default_rng(2).permutation(13)
    x = stretch * (bcg.covariates["ablat"] + shift)
    y, v = unit * (bcg.y[rows, 0] + offset), unit**2 * bcg.v[rows, 0]
    moved = meta.analyse(meta.from_effects(y, v, covariates={"x": x[rows]}), "~ x")
    expected = numbers(meta.analyse(bcg, "~ ablat").tests) * [1, unit / stretch, unit / stretch]
    assert moved.converged
    assert numbers(moved.tests) == pytest.approx(expected, rel=1e-5, abs=0)


def test_identical_effects_leave_hksj_undefined(bcg):
    result = meta.analyse(meta.from_effects(np.full(13, 0.3), bcg.v[:, 0]))
    assert result.estimates == pytest.approx({"Intercept": 0.3, "tau2": 0})
    assert np.isnan(numbers(result.tests)[-1]).all()
    assert any(note.startswith("hksj: undefined") for note in result.warnings)


def test_the_fit_serves_further_inference(bcg):
    result = meta.analyse(bcg, "~ ablat")
    assert result.fit.params["beta"] == pytest.approx([*result.estimates.values()][:2])
    assert tuple(result.fit.interval("beta[0]")) == pytest.approx(
        result.to_frame().loc["Intercept", "rstar_guarded"][["lower", "upper"]].tolist()
    )


def test_the_model_runs_under_the_batch_interface(bcg):
    problem = meta.regression(bcg)
    noise = np.random.default_rng(3).normal(size=(3, 13)) * np.sqrt(bcg.v.T)
    y = np.vstack([problem.y, noise * [[0.2], [2], [4]]])
    batch = problem.model.fit_batch(y, shared=problem.covariates, interest="beta[0]")
    assert batch.statistics["rstar"][0] == pytest.approx(CASES[0]["rstar"], abs=1e-6)
    assert batch.on_boundary["tau2"].tolist() == [False, True, False, False]
    for row, r in zip(y, batch.statistics["r"], strict=True):
        oracle = Stacked(row[:, None], bcg.cov, problem.design)
        assert r == pytest.approx(oracle.statistics(0, 0.0, variances_known=True)[0], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"param": "ablat"}, "one of Intercept, tau2; got 'ablat'"),
        ({"param": "tau2", "null": -1}, "null cannot be -1"),
        ({"between": "diagonal"}, "for several outcomes"),
        ({"formula": "z ~ 1"}, "has z before ~"),
        ({"level": 95}, "write 0.95"),
    ],
)
def test_bad_options(options, message, bcg):
    with pytest.raises(jl.InputError, match=message):
        meta.analyse(bcg, **options)
