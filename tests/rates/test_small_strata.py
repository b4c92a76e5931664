"""The conditional odds ratio, and the mark on methods that small strata bias."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from jaxlik import InputError, JaxlikWarning
from jaxlik.plots import rates_forest_plot
from jaxlik.plugins import rates

pytestmark = pytest.mark.usefixtures("quiet")


def repeated(tables):
    """The columns x1, n1, x2, n2, from how often each table occurs."""
    return np.repeat(list(tables), list(tables.values()), axis=0).T


def pairs(first_only, second_only):
    return repeated({(1, 1, 0, 1): first_only, (0, 1, 1, 1): second_only})


PAIRS = pairs(40, 10)
STRATA = np.array([[0, 3, 7, 1, 12], [20, 41, 60, 15, 90], [2, 0, 3, 4, 5], [22, 19, 58, 15, 45]])
# R's data set infert (Trichopoulos et al. 1976): any spontaneous abortion, in matched sets.
INFERT = repeated(
    {(0, 1, 0, 2): 16, (0, 1, 1, 2): 6, (0, 1, 2, 2): 6, (1, 1, 0, 2): 32}
    | {(1, 1, 1, 1): 1, (1, 1, 1, 2): 11, (1, 1, 2, 2): 11}
)


def conditional(strata, **options):
    return rates.stratified(*strata, contrast="or", method="conditional", **options)


def numbers(result):
    return [result.estimate, result.lower, result.upper, result.pvalue]


@pytest.mark.parametrize(
    ("strata", "estimate", "limits", "pvalue"),
    [  # survival::clogit's estimate; the rest from mantelhaen.test(exact = TRUE) in R.
        (PAIRS, 4.0, [1.96574105441, 8.97004114274], 1.19306658384e-05),
        (STRATA, 1.1496139134, [0.537804921385, 2.53609416811], 0.421025689988),
        (INFERT, 5.22718536939, [2.65567738499, 11.0556978134], 5.30802723882e-08),
    ],
)
def test_the_conditional_method_agrees_with_r(strata, estimate, limits, pvalue):
    result = conditional(strata, cc=0.5, alternative="greater")
    assert_allclose([result.estimate, result.pvalue], [estimate, pvalue], rtol=1e-9)
    # R finds the reciprocal of a limit to within 1.2e-4.
    assert_allclose(1 / np.array([result.lower, result.upper]), 1 / np.array(limits), atol=1.2e-4)
    assert (result.mark, result.recommended) == ("", "conditional")


@pytest.mark.parametrize("null", [1e-9, 0.7, 1.15, 3, 1e9])
def test_the_mid_p_value_by_enumeration(null):
    each = [
        stats.nchypergeom_fisher.pmf(np.arange(x1 + x2 + 1), n1 + n2, n1, x1 + x2, 1.0)
        * null ** np.arange(x1 + x2 + 1.0)
        for x1, n1, x2, n2 in STRATA.T
    ]
    total = np.ones(1)
    for terms in each:
        total = np.convolve(total, terms / terms.sum())
    observed = STRATA[0].sum()
    tails = {"greater": total[observed + 1 :].sum(), "less": total[:observed].sum()}
    for alternative, tail in tails.items():
        found = conditional(STRATA, null=null, alternative=alternative).pvalue
        assert_allclose(found, tail + total[observed] / 2, rtol=1e-9)


@pytest.mark.parametrize(("first", "second"), [(40, 10), (7, 0), (1, 1), (30_000, 29_000)])
def test_pairs_give_the_mid_p_interval_of_a_binomial(first, second):
    result = conditional(pairs(first, second), level=0.9)
    law = stats.binom(first + second, result.lower / (1 + result.lower))
    assert_allclose(law.sf(first) + law.pmf(first) / 2, 0.05, rtol=1e-8)
    assert_allclose(result.estimate, first / second if second else np.inf)
    assert np.isinf(result.upper) == (second == 0)


@pytest.mark.parametrize("cc", [0, 0.3])
def test_arms_order_and_test_agree_with_the_interval(cc):
    rng = np.random.default_rng(3)
    for _ in range(8):
        n = rng.integers(1, 9, (2, 7))
        x = rng.binomial(n, 0.4)
        strata = np.array([x[0], n[0], x[1], n[1]])
        result = conditional(strata, cc=cc)
        swapped = conditional(strata[[2, 3, 0, 1], ::-1], cc=cc)
        back = [1 / swapped.estimate, 1 / swapped.upper, 1 / swapped.lower, swapped.pvalue]
        assert_allclose(back, numbers(result), rtol=1e-9)
        assert_allclose(conditional(strata, cc=cc, null=result.upper).pvalue, 0.05)


def test_counts_that_say_nothing_and_options_that_do_not_apply():
    nothing = conditional(([0, 5], [5, 5], [0, 7], [7, 7]))
    assert (nothing.k, nothing.lower, nothing.upper, nothing.pvalue) == (0, 0, np.inf, 1)
    assert "no_information" in nothing.flags
    with pytest.raises(InputError, match="is for contrast 'or'"):
        rates.stratified(*STRATA, method="conditional")
    with pytest.raises(InputError, match=r"0 \(mid-p\) to 0.5"):
        conditional(STRATA, cc=1)
    with pytest.raises(InputError, match="too large for the exact sums"):
        conditional(STRATA * 10**6)
    assert rates.stratified(*STRATA * 10**6, contrast="or").mark == ""


@pytest.mark.parametrize(
    ("options", "published"),
    [({}, 15.9), ({"method": "mn"}, 16), ({"or_bias": True}, 5.43), ({"method": "tdas"}, 16)],
)
def test_matched_pairs_keep_the_formula_and_lead_with_the_conditional_answer(options, published):
    with pytest.warns(JaxlikWarning, match="strata are too small"):
        result = rates.stratified(*PAIRS, contrast="or", **options)
    assert result.estimate == pytest.approx(published, abs=0.01)
    assert (result.mark, result.recommended) == ("biased", "conditional")
    assert result.answer["estimate"] == pytest.approx(4)
    assert result.answer["upper"] == conditional(PAIRS).upper
    assert result.to_frame().loc["pooled", "status"] == "pooled (biased)"


def test_the_command_prints_the_answer_first(cli, tmp_path):
    file = tmp_path / "pairs.csv"
    np.savetxt(file, PAIRS.T, "%d", ",", header="x1,n1,x2,n2", comments="")
    line = "rates", file, "--stratified", "--contrast", "or"
    answer, published = cli(*line).out.splitlines()[2:4]
    assert answer.split()[:3] == ["Conditional", "likelihood", "4.000"]
    assert (published.split()[1], published.split()[-1]) == ("15.90", "biased")
    found = cli(*line, "--json").json
    assert (found["recommended"], found["flags"]) == ("conditional", ["small_strata"])
    assert (round(found["estimate"], 1), round(found["answer"]["estimate"], 9)) == (15.9, 4)


@pytest.mark.parametrize(
    ("contrast", "method", "weights"),
    [("rr", "scas", "ivs"), ("rr", "dl", "iv"), ("rd", "an", "iv"), ("rd", "an", "mh")],
)
def test_other_contrasts_are_marked_under_weights_or_variances_from_few_counts(
    contrast, method, weights
):
    strata = repeated({(1, 1, 0, 1): 80, (0, 1, 1, 1): 20, (1, 1, 1, 1): 40, (0, 1, 0, 1): 60})
    result = rates.stratified(*strata, contrast=contrast, method=method, weights=weights)
    default = rates.stratified(*strata, contrast=contrast)
    assert "small_strata" in result.flags
    assert (result.recommended, result.answer) == ("scas", default.answer)
    assert default.mark == ""
    assert default.estimate == pytest.approx({"rr": 120 / 60, "rd": 60 / 200}[contrast], rel=0.01)


def test_large_strata_are_not_marked():
    for contrast, method in itertools.product(["rd", "rr", "or"], ["scas", "mn", "an", "dl"]):
        result = rates.stratified(*STRATA * 20, contrast=contrast, method=method)
        assert (result.mark, result.recommended) == ("", method)
        assert result.answer["lower"] == result.lower


def test_strata_that_differ_get_no_fixed_effect_in_place_of_random_effects():
    strata = repeated({(5, 5, 1, 5): 20, (4, 5, 0, 5): 15, (1, 5, 4, 5): 10})
    result = rates.stratified(*strata, contrast="or", method="tdas")
    assert (result.mark, result.recommended) == ("biased", "tdas")
    assert "strata also differ" in result.warnings[0]


def test_a_biased_scas_never_stands_in_for_an_artefact():
    result = rates.stratified(*pairs(12, 0), contrast="or", method="tdas")
    assert (result.mark, result.recommended) == ("withheld", "conditional")
    assert rates_forest_plot(result).get_yticklabels()[-1].get_text().startswith("Conditional")
    pyplot.close("all")


def test_the_answer_covers_in_matched_pairs():
    # Exact: of 30 discordant pairs, those that favour the first arm are binomial.
    first = np.arange(15, 31)
    results = [rates.stratified(*pairs(count, 30 - count), contrast="or") for count in first]
    chances = stats.binom.pmf(first, 30, 4 / 5)
    assert chances @ [each.lower < 4 < each.upper for each in results] < 0.8
    assert chances @ [each.answer["lower"] < 4 < each.answer["upper"] for each in results] > 0.93
