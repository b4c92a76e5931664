"""Against lme4, pbkrtest, emmeans and nlme, and against the exact tests of balanced designs."""

import numpy as np
import pytest
from mixed_cases import BEETS, CASES, PEERS, analysed, codes
from numpy.testing import assert_allclose
from scipy import stats


def cases(*names):
    """Each structure compiles anew, so the quick suite has one."""
    return [pytest.param(name, marks=[pytest.mark.slow] * ("beets" not in name)) for name in names]


OF_LME4 = cases(*(name for name in CASES if name not in ("us", "cs", "ar1")))


def grouping(name):
    """lme4 calls b within a "b:a", and the second term of a grouping "a.1"."""
    return {"variety:block": "block:variety"}.get(name, name.removesuffix(".1"))


def our_name(row):
    if row["group"] == "Residual":
        return "sigma2"
    effects = [row[key].strip("()") for key in ("first", "second") if row.get(key)]
    return (
        f"{'var' if len(effects) == 1 else 'cor'}({', '.join(effects)} | {grouping(row['group'])})"
    )


@pytest.mark.parametrize("case", cases(*CASES))
def test_the_fit(case):
    result, peer = analysed(case), PEERS[case]
    names = result.design.names
    assert result.converged
    assert_allclose(result.loglik, peer["loglik"], atol=1e-6)
    assert_allclose(result.loglik_reml, peer["loglik_reml"], atol=1e-6)
    gaps = np.subtract([result.estimates[name] for name in names], peer["beta"])
    assert_allclose(gaps / peer["se"], 0, atol=1e-5)
    assert_allclose([result.se[name] for name in names], peer["se"], 1e-4)


@pytest.mark.parametrize("case", OF_LME4)
def test_the_variances_and_predictions_are_lme4_s(case):
    result, peer = analysed(case), PEERS[case]
    for row in peer["variances"]:
        assert_allclose(result.estimates[our_name(row)], row["value"], 1e-5, 1e-9)
    assert_allclose(result.residuals["fitted"][:12], peer["fitted"], 1e-6)
    for name, theirs in peer["effects"].items():
        step = 1 if grouping(name) == name else -1
        levels = [":".join(level.split(":")[::step]) for level in theirs["levels"]]
        ours = result.random_effects[grouping(name)].loc[levels]
        assert_allclose(ours, theirs["values"], atol=1e-5 * np.abs(theirs["values"]).max() + 1e-9)


@pytest.mark.parametrize("case", OF_LME4)
def test_kenward_and_roger_s_tests_are_pbkrtest_s(case):
    result, peer = analysed(case), PEERS[case]
    rows = [each["kenward_roger"] for each in result.coefficients.values()]
    assert_allclose([row.df for row in rows], peer["df"], 1e-4)
    assert_allclose([row.pvalue for row in rows], peer["pvalue"], 1e-3, 1e-9)
    assert list(result.joint_tests) == [row["term"] for row in peer["terms"]]
    for row in peer["terms"]:
        term = result.joint_tests[row["term"]]
        ours = term["tests"]["kenward_roger"]
        assert term["df"] == row["df"]
        assert_allclose([ours["statistic"], ours["df"]], [row["F"], row["denominator"]], 1e-4)


@pytest.mark.parametrize("case", cases("beets", "oats"))
def test_a_balanced_design_has_the_exact_f_tests(case):
    tests = {term: each["tests"] for term, each in analysed(case).joint_tests.items()}
    for row in PEERS[f"{case}_exact"]:
        assert_allclose(tests[row["term"]]["kenward_roger"]["pvalue"], row["pvalue"], 1e-4)
        # Judged on the normal scale, since beets' whole plots have only 2 degrees of freedom.
        ours = tests[row["term"]]["wstar_reml"]["pvalue"]
        assert_allclose(stats.norm.isf(ours / 2), stats.norm.isf(row["pvalue"] / 2), 0.03, 0.1)


def test_a_balanced_design_has_the_exact_t_and_chi_squared_limits():
    result, name = analysed("beets"), "sow[T.sow2]"
    means = BEETS.groupby("sow").sugpct.mean()
    within = BEETS.sugpct - BEETS.groupby(["block", "harvest"]).sugpct.transform("mean")
    squares = np.sum((within - within.groupby(BEETS.sow).transform("mean")) ** 2)
    margin = stats.t.ppf(0.975, 20) * np.sqrt(squares / 20 * 2 / 6)
    exact = means["sow2"] - means["sow1"] + np.array([-margin, margin])
    for method, tolerance in (("kenward_roger", 1e-6), ("rstar_reml", 0.005)):
        row = result.coefficients[name][method]
        assert_allclose([row.lower, row.upper], exact, atol=tolerance * margin, rtol=0)
    limits = [result.intervals["sigma2"][end] for end in ("lower", "upper")]
    assert_allclose(limits, squares / stats.chi2.ppf([0.975, 0.025], 20), 0.005)


def test_the_intraclass_correlation_has_the_exact_limits_where_balanced():
    result, name = analysed("beets"), "icc(block:harvest)"
    between, within = (result.estimates[k] for k in ("var(Intercept | block:harvest)", "sigma2"))
    assert_allclose(result.estimates[name], between / (between + within))
    ratio = (1 + 5 * between / within) / stats.f.ppf(0.025, 2, 20)
    assert result.intervals[name]["lower"] == 0
    assert_allclose(result.intervals[name]["upper"], (ratio - 1) / (ratio + 4), 0.01)


@pytest.mark.slow
def test_nested_groups_share_the_variance_of_those_around_them():
    values = {our_name(row): row["value"] for row in PEERS["oats"]["variances"]}
    block, total = values["var(Intercept | block)"], sum(values.values())
    found = [analysed("oats").estimates[f"icc({name})"] for name in ("block", "block:variety")]
    assert_allclose(found, [block / total, 1 - values["sigma2"] / total], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["means", "pairs"])
def test_means_and_pairs_are_those_of_emmeans(kind):
    (found,) = getattr(analysed("oats_thinned"), kind).values()
    for each, row in zip(found.values(), PEERS["oats_thinned"][kind], strict=True):
        ours = each["tests"]["kenward_roger"]
        expected = [row[key] for key in ("SE", "df", "lower.CL", "upper.CL")]
        assert_allclose([ours.se, ours.df, ours.lower, ours.upper], expected, 1e-4)
        assert_allclose(ours.pvalue, row.get("p.value", np.nan), 1e-3)


@pytest.mark.slow
def test_a_term_s_likelihood_ratio_is_that_of_two_fits_by_lme4():
    statistic = analysed("oats_thinned").joint_tests["variety:factor(nitro)"]["tests"]["w"][
        "statistic"
    ]
    assert_allclose(statistic, PEERS["oats_thinned_w"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["us", "cs", "ar1"])
def test_the_covariance_of_the_visits_is_nlme_s(structure):
    result, matrix = analysed(structure), np.array(PEERS[structure]["covariance"])
    if structure == "us":
        assert_allclose(result.params["Sigma"], matrix, 1e-3)
        expected = {
            "var(visit[3] | child)": matrix[2, 2],
            "cor(visit[1], visit[3] | child)": matrix[0, 2] / np.sqrt(matrix[0, 0] * matrix[2, 2]),
        }
    else:
        expected = {"sigma2": matrix[0, 0], "rho": matrix[0, 1] / matrix[0, 0]}
    assert_allclose([result.estimates[name] for name in expected], list(expected.values()), 1e-3)


def test_a_singular_fit_is_said_plainly():
    result, name = analysed("beets_singular"), "var(Intercept | block:harvest)"
    assert (codes(result), result.on_boundary) == (["singular_fit"], [name])
    assert f"Singular fit: {name} is estimated at 0" in result.warnings[0]
    assert "on its bound" in str(result)
