"""What a term's test tests, and the weights of means and contrasts. None of this needs a fit."""

import numpy as np
import pytest
from mixed_cases import CASES, JAWS, OATS, PEERS

import jaxlik as jl
from jaxlik.plugins.mixed.formula import MixedFormula
from jaxlik.plugins.mixed.problem import Problem
from jaxlik.plugins.mixed.questions import read_questions

THINNED = CASES["oats_thinned"][0]
EMPTY_CELL = OATS[(OATS.variety != "Victory") | (OATS.nitro != 0.6)]


def problem(frame, right):
    return Problem(frame, MixedFormula(f"~ {right} + (1 | {frame.columns[0]})"))


def projections(frame, right):
    """For each term, the projection of the rows onto what is tested."""
    fixed = problem(frame, right).fixed
    spans = [fixed.basis @ fixed.hypothesis(term).T for term in fixed.terms]
    return [span @ span.T / len(frame) for span in spans]


def asked(frame, right, means=(), pairs=(), contrasts=(), at=None):
    return read_questions(problem(frame, right), means, pairs, contrasts, at)


def test_a_term_is_tested_by_its_type_two_sum_of_squares():
    def residual_squares(right):
        X = problem(THINNED, right).fixed.design
        return np.linalg.lstsq(X, THINNED["yield"])[1].item()

    y = THINNED["yield"].to_numpy()
    squares = [y @ each @ y for each in projections(THINNED, "variety * C(nitro)")]
    additive = residual_squares("variety + C(nitro)")
    expected = [residual_squares("C(nitro)") - additive, residual_squares("variety") - additive]
    expected.append(additive - residual_squares("variety * C(nitro)"))
    np.testing.assert_allclose(squares, expected)


@pytest.mark.parametrize(
    "right",
    ["C(variety, ref='Victory') * nitro", "variety * I(2015 + 5 * nitro)", "0 + variety * nitro"],
)
def test_no_hypothesis_depends_on_the_coding_or_the_origin(right):
    expected = projections(THINNED, "variety * nitro")
    np.testing.assert_allclose(projections(THINNED, right), expected, atol=1e-9)


def test_an_empty_cell_costs_the_interaction_one_degree_of_freedom():
    ranks = [np.trace(each) for each in projections(EMPTY_CELL, "variety * C(nitro)")]
    np.testing.assert_allclose(ranks, [2, 3, 5])


def test_a_term_that_another_repeats_has_nothing_to_test():
    ranks = [np.trace(each) for each in projections(OATS, "nitro + C(nitro)")]
    np.testing.assert_allclose(ranks, [0, 2])


def test_means_and_pairs_have_the_weights_of_emmeans():
    (frame, formula, options), peer = CASES["oats_thinned"], PEERS["oats_thinned"]
    found = read_questions(Problem(frame, MixedFormula(formula)), **options, contrasts=(), at=None)
    beta = peer["beta"]
    for rows, theirs, key in ((found.means, "means", "emmean"), (found.pairs, "pairs", "estimate")):
        values = [each.row @ beta for each in rows[options["means"]].values()]
        np.testing.assert_allclose(values, [each[key] for each in peer[theirs]], atol=1e-7)


@pytest.mark.parametrize("term", ["poly(age, 2)", "bs(age, df=3)", "scale(age)", "center(age)"])
def test_a_mean_at_an_observed_value_has_that_value_s_row_of_the_design(term):
    (mean,) = asked(JAWS, term, means="age", at={"age": 10}).means["age"].values()
    rows = problem(JAWS, term).fixed.design[JAWS.age == 10]
    np.testing.assert_allclose(mean.row, rows[0], atol=1e-12)


def test_a_covariate_of_two_values_is_averaged_and_another_is_held_at_its_mean():
    (mean,) = asked(JAWS, "girl + age", contrasts="mean()").contrasts.values()
    np.testing.assert_allclose(mean.row, [1, 0.5, JAWS.age.mean()])


def test_only_the_means_that_need_an_empty_cell_cannot_be_estimated():
    right = "variety * C(nitro)"
    fixed, means = problem(EMPTY_CELL, right).fixed, asked(EMPTY_CELL, right, "variety").means
    lost = [name for name, each in means["variety"].items() if fixed.weights_of(each.row) is None]
    assert lost == ["variety = Victory"]


@pytest.mark.parametrize(
    ("contrast", "name", "weights"),
    [
        ("variety[T.Victory]:nitro - 2*nitro", None, [0, 0, 0, -2, 0, 1, 0]),
        ("x = (Intercept + variety[T.Victory]) / 2 - 1e1", "x", [0.5, 0, 0.5, 0, 0, 0, -10]),
        (
            "mean(variety=Victory, nitro=0.5) - mean(variety='Golden Rain', nitro=0)",
            None,
            [0, 0, 1, 0.5, 0, 0.5, 0],
        ),
        ("a slope = mean(nitro=1) - mean(nitro=0)", "a slope", [0, 0, 0, 1, 1 / 3, 1 / 3, 0]),
        ({"x": {"nitro": 2, "Intercept": -1}}, "x", [-1, 0, 0, 2, 0, 0, 0]),
    ],
)
def test_a_contrast_as_it_is_written(contrast, name, weights):
    found = asked(OATS, "variety * nitro", contrasts=contrast).contrasts[name or contrast]
    np.testing.assert_allclose([*found.row, found.constant], weights, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"means": "block"}, "'block' is no variable of the fixed effects; they are variety and"),
        ({"means": "variety | variety"}, "write marginal means as"),
        ({"means": "nitro", "at": {"variety": "Oat"}}, "variety has no level 'Oat'"),
        ({"means": "variety", "at": {"nitro": "much"}}, "nitro holds numbers"),
        ({"pairs": "nitro", "at": {"nitro": 0}}, "need two values"),
        ({"pairs": "nitro", "at": {"nitro": range(30)}}, "435 estimates"),
        ({"at": {"nitro": 0}}, "none was asked for"),
        ({"contrasts": "nitro * nitro"}, "sum of multiples"),
        ({"contrasts": "nitrogen"}, r"The coefficients are Intercept, variety\[T.Marvellous\]"),
        ({"contrasts": "open('file')"}, "cannot read the contrast"),
        ({"contrasts": "nitro - nitro"}, "no finite weight"),
        ({"contrasts": "nitro = 70"}, r"write 'nitro - \(70\)'"),
        ({"contrasts": ["a = nitro", "a = Intercept"]}, "two contrasts are named 'a'"),
        ({"contrasts": {"a": {"dose": 1}}}, "'dose' is no coefficient"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(options, message):
    with pytest.raises(jl.InputError, match=message):
        asked(OATS, "variety * nitro", **options)
