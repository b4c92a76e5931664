"""The result's invariances, its notes, and the way from it to the engine."""

import numpy as np
import pytest
from mixed_cases import BEETS, CASES, SLEEP, analyse_quietly, analysed, codes
from numpy.testing import assert_allclose

import jaxlik as jl
from jaxlik.plugins import mixed
from jaxlik.plugins.mixed import variances, workload

FORMULA = CASES["beets"][1]
KEYS = ("statistic", "pvalue", "lower", "upper")


def numbers(rows, keys=KEYS):
    return np.array([[row[key] for key in keys] for row in rows.values()])


def term_pvalues(result):
    return np.array([numbers(each["tests"], ["pvalue"]) for each in result.joint_tests.values()])


@pytest.mark.slow
def test_units_row_order_and_coding_change_no_test():
    frame = BEETS.sample(frac=1, random_state=1).assign(sugpct=lambda rows: 1e6 * rows.sugpct + 3e9)
    usual = analysed("beets")
    other = mixed.analyse(frame, FORMULA.replace("sow", "C(sow, ref='sow3')"))
    assert_allclose(term_pvalues(other), term_pvalues(usual), 1e-4)
    name = "harvest[T.harv2]"
    expected = numbers(usual.coefficients[name]) * [1, 1, 1e6, 1e6]
    assert_allclose(numbers(other.coefficients[name]), expected, 1e-4)
    assert_allclose(
        other.intervals["sigma2"]["upper"], 1e12 * usual.intervals["sigma2"]["upper"], 1e-5
    )
    assert_allclose(other.loglik, usual.loglik - 30 * np.log(1e6))


def test_a_term_of_one_coefficient_has_that_coefficient_s_pvalues():
    result = analysed("beets")
    term, rows = result.joint_tests["harvest"]["tests"], result.coefficients["harvest[T.harv2]"]
    assert list(rows) == ["wald", "r", "rstar_guarded", "rstar_reml", "kenward_roger"]
    assert list(term) == ["wald", "w", "wstar", "wstar_reml", "kenward_roger"]
    assert_allclose(numbers(term, ["pvalue"]), numbers(rows, ["pvalue"]), 1e-6)


def test_a_limit_is_where_its_contrast_s_pvalue_reaches_the_level():
    name = "sow[T.sow4]"
    row = analysed("beets").coefficients[name]["rstar_reml"]
    contrasts = {end: f"{name} - ({row[end]:.17g})" for end in ("lower", "upper")}
    found = mixed.analyse(BEETS, FORMULA, contrasts=contrasts, intervals=False).contrasts
    assert_allclose([each["tests"]["rstar_reml"].pvalue for each in found.values()], 0.05, 1e-4)


def test_pairs_are_differences_of_means_with_holm_s_pvalues():
    result = mixed.analyse(BEETS, FORMULA, means="block", pairs="block", intervals=False)
    means = BEETS.groupby("block").sugpct.mean()
    assert_allclose([each["estimate"] for each in result.means["block"].values()], means)
    pairs = result.pairs["block"]
    assert_allclose(pairs["block3 - block1"]["estimate"], means["block3"] - means["block1"])
    ordered = sorted(pairs.values(), key=lambda each: each["tests"]["rstar_reml"].pvalue)
    a, b, c = (each["tests"]["rstar_reml"].pvalue for each in ordered)
    expected = np.minimum([3 * a, max(3 * a, 2 * b), max(3 * a, 2 * b, c)], 1)
    assert_allclose([each["pvalue_holm"] for each in ordered], expected)


def test_aliased_columns_leave_their_terms_untested_and_say_so():
    frame = BEETS.assign(late=1.0 * (BEETS.harvest == "harv2"))
    with pytest.warns(jl.JaxlikWarning) as caught:
        result = mixed.analyse(frame, f"{FORMULA} + late", contrasts="late", intervals=False)
    assert codes(result) == ["aliased", "no_degrees_of_freedom", "not_estimable"]
    assert [str(each.message) for each in caught] == result.warnings
    assert list(result.joint_tests) == ["block", "sow"]
    assert "harvest 0 no degrees of freedom left" in " ".join(str(result).split())
    assert result.to_dict()["aliased"] == ["late"]


def test_an_outcome_that_the_effects_fit_exactly_has_no_headline():
    plot = BEETS.groupby(["block", "harvest"]).sugpct.transform("mean")
    frame = BEETS.assign(sugpct=plot + BEETS.groupby("sow").sugpct.transform("mean"))
    result = analyse_quietly(frame, FORMULA)
    assert (result.converged, codes(result)) == (False, ["not_converged"])
    assert str(result).startswith("The fit did not converge")
    assert np.isnan([*result.estimates.values(), *term_pvalues(result).ravel()]).all()
    assert result.to_dict()["random_effects"] == {}


def test_the_engine_s_model_is_on_the_user_s_scale():
    result = analysed("beets")
    fit = result.model.fit(result.y, result.covariates)
    reml, name = fit.reml(["beta"]), "harvest[T.harv2]"
    assert_allclose([fit.loglik, reml.loglik], [result.loglik, result.loglik_reml])
    for key, value in result.params.items():
        assert_allclose(reml.params[key], value, 1e-5, 1e-10)
    assert_allclose(reml.se["tau2"], result.se["var(Intercept | block:harvest)"], 1e-4)
    expected = fit.test(f"beta[{name}]").rstar_guarded.pvalue
    assert_allclose(result.coefficients[name]["rstar_guarded"].pvalue, expected, 1e-5)


@pytest.mark.slow
def test_a_calendar_year_changes_nothing_of_the_slopes():
    usual, origin = analysed("sleep"), 2015
    moved = analyse_quietly(SLEEP.assign(Days=SLEEP.Days + origin), CASES["sleep"][1])
    assert codes(moved) == ["far_origin"]
    assert_allclose(numbers(moved.coefficients["Days"]), numbers(usual.coefficients["Days"]), 1e-5)
    for name in ("var(Days | Subject)", "sigma2"):
        found = numbers({0: moved.intervals[name], 1: usual.intervals[name]}, KEYS[2:])
        assert_allclose(*found, 1e-5)
    G = usual.params["G"]
    for name, at in (("Intercept", -origin), ("Intercept at mean", 4.5)):
        name = f"var({name} | Subject)"
        assert_allclose(moved.estimates[name], [1, at] @ G @ [1, at], 1e-5)
        assert (
            moved.intervals[name]["lower"] < moved.estimates[name] < moved.intervals[name]["upper"]
        )
    assert moved._fits._design.model is usual._fits._design.model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
@pytest.mark.parametrize(
    ("name", "interest"),
    [
        ("var(Intercept | Subject)", "G[0,0]"),
        ("var(Days | Subject)", "G[1,1]"),
        (
            "cor(Intercept, Days | Subject)",
            lambda p: p["G"][0, 1] / (p["G"][0, 0] * p["G"][1, 1]) ** 0.5,
        ),
    ],
)
def test_a_variance_s_limits_are_those_of_the_model_as_it_was_written(name, interest):
    result = analysed("sleep")
    expected = result.fit.reml(["beta"]).interval(interest)
    assert_allclose([result.intervals[name][end] for end in KEYS[2:]], expected, 1e-4)


@pytest.mark.slow
def test_each_correlation_of_the_visits_is_found_again_in_the_fit_for_its_limits():
    result = analysed("us")
    pairs = [each for each in variances.components(result._fits) if each.kind == "correlation"]
    assert len(pairs) == 6
    for each in pairs:
        reml, interest, _ = each.locate()
        assert_allclose(interest(reml.params), result.estimates[each.name], 1e-5)


def test_a_large_model_says_what_it_left_out_and_shows_kenward_and_roger_s_limits(monkeypatch):
    monkeypatch.setattr(workload, "_ALLOWED", 1.5)
    result, name = analyse_quietly(BEETS, FORMULA), "harvest[T.harv2]"
    assert codes(result) == ["left_out"]
    assert "the coefficients' tests, the coefficients' limits, the variances'" in result.warnings[0]
    table, rows = result.blocks()[1], result.coefficients[name]
    assert table.title.endswith("intervals by kenward_roger")
    theirs = analysed("beets").coefficients[name]["kenward_roger"]
    assert_allclose(table.rows[-1][3:6], [theirs.lower, theirs.upper, theirs.pvalue])
    assert rows["rstar_reml"]["flags"] == rows["r"]["flags"] == ["test_left_out", "limits_left_out"]
    assert_allclose(term_pvalues(result), term_pvalues(analysed("beets")))


def test_ten_visits_of_a_thousand_patients_get_less_than_four_visits_of_two_hundred():
    def affordable(operations, visits):
        kinds = ["variance"] * visits + ["correlation"] * (visits * (visits - 1) // 2)
        return workload.Workload.affordable(operations, 0, 2 * visits + 1, kinds)

    assert all(affordable(1.4e5, 4))
    assert not any(affordable(4.4e7, 10)[1:])


def test_kenward_and_roger_s_test_alone_is_the_one_among_all_methods():
    reml, name = analysed("beets").fit.reml(["beta"]), "beta[harvest[T.harv2]]"
    assert reml.kenward_roger(name, -0.05) == reml.test(name, -0.05).kenward_roger
    with pytest.raises(jl.InputError, match="not for a variance"):
        reml.kenward_roger("tau2")
