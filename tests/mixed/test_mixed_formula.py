"""From a formula and a frame to arrays, and what is said of a model that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest
from mixed_cases import OATS, ORTHODONT

import jaxlik as jl
from jaxlik.plugins import mixed
from jaxlik.plugins.mixed import identification
from jaxlik.plugins.mixed.formula import MixedFormula
from jaxlik.plugins.mixed.problem import Problem

FRAME = ORTHODONT.assign(
    same="a",
    row=range(len(ORTHODONT)),
    kid=ORTHODONT.child + "x",
    months=12 * ORTHODONT.age,
    average=ORTHODONT.groupby("child").distance.transform("mean"),
    late=ORTHODONT.age > 10,
    rho=ORTHODONT.age,
)


def problem(formula, frame=FRAME):
    return Problem(frame, MixedFormula(formula))


@pytest.mark.parametrize(
    ("right", "fixed", "random"),
    [
        ("(1|child)", ["Intercept"], {"child": ["Intercept"]}),
        ("(age | child) + age", ["Intercept", "age"], {"child": ["Intercept", "age"]}),
        ("age + (0 + age | child) - 1", ["age"], {"child": ["age"]}),
        ("-1 + age + (age - 1 | `child`)", ["age"], {"child": ["age"]}),
        ("(1 | sex/child)", ["Intercept"], {"sex": ["Intercept"], "sex:child": ["Intercept"]}),
        ("(1 | factor(age):sex)", ["Intercept"], {"age:sex": ["Intercept"]}),
        (
            "I(age - 11) + (I(age - 11) | child)",
            ["Intercept", "I(age - 11)"],
            {"child": ["Intercept", "I(age - 11)"]},
        ),
        ("I(sex == 'girl') + ar1(age | child)", ["Intercept", "I(sex == 'girl')"], {}),
    ],
)
def test_the_notation(right, fixed, random):
    found = problem(f"distance ~ {right}")
    assert list(found.fixed.columns) == fixed
    assert {each.groups.name: list(each.columns) for each in found.random} == random


def test_a_double_bar_gives_each_effect_a_variance_of_its_own():
    names = mixed.design(FRAME, "~ age + (age || child)").model.names
    assert names[2:] == ("sigma2", "tau2_child_Intercept", "tau2_child_age")


def test_an_outcome_may_be_transformed_even_if_python_reserves_its_name():
    found = problem("log(yield) ~ nitro + (1 | block)", OATS)
    np.testing.assert_allclose(found.y, np.log(OATS["yield"]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("distance ~ age", "has no random term"),
        ("distance + (1 | child)", "needs one ~"),
        ("~ age + (1 | child)", "needs an outcome"),
        ("distance + age ~ (1 | child)", "has one outcome"),
        ("distance ~ distance + (1 | child)", "both sides"),
        ("distance ~ age + 1 | child", "parentheses of its own"),
        ("distance ~ age * (1 | child)", "parentheses of its own"),
        ("distance ~ age - (1 | child)", "not subtracted"),
        ("distance ~ age + (1 | child", "do not match"),
        ("distance ~ (1 | child + sex)", "Crossed groups take a term each"),
        ("distance ~ toep(age | child)", "are us, cs, ar1"),
        ("distance ~ us(age | sex/child)", "share one covariance"),
        ("distance ~ us(age | child) + cs(age | sex)", "one term of repeated measures"),
        ("distance ~ (__import__('os') | child)", "a formula cannot hold"),
        ("distance ~ Age + (1 | child)", "no column 'Age'; the columns are child, sex"),
        ("distance ~ rho + cs(age | child)", "two parameters would be named 'rho'"),
        ("sex ~ (1 | child)", "outcome must be numbers"),
        ("log(distance - 20) ~ (1 | child)", r"row 16: log\(distance - 20\) is -inf"),
        ("distance ~ (1 | same)", "the grouping same has one level only"),
        ("distance ~ (1 | row)", "each of the 108 levels of row has one row"),
        ("distance ~ cs(age | row)", "each of the 108 levels of row has one row"),
        ("distance ~ C(row) + (1 | child)", "too few rows"),
        ("distance ~ sex + (1 | sex)", r"no degrees of freedom .* fixed effects \(sex\)"),
        ("distance ~ child * age + (0 + age | child)", r"no degrees .* for var\(age \| child\)"),
        ("distance ~ child + cs(age | child)", "no degrees of freedom are left for rho"),
        ("distance ~ (1 | child) + (1 | kid)", "child and kid divide the rows into the same"),
        ("distance ~ (1 | child) + (age | child)", "the same random effect"),
        ("distance ~ (sex | child)", "does not vary within any child"),
        ("distance ~ (C(age) | child)", "cannot separate .* and sigma2"),
        ("distance ~ (age + months | child)", "months of child is always 0 or collinear"),
        ("distance ~ (1 | child) + us(age | child)", "already holds that random effect"),
        ("distance ~ us(late | child)", "F01 has more than one row at late = False: rows 64 and"),
        ("average ~ age + (1 | child)", "average does not vary within any child"),
        ("months ~ age + (1 | child)", "fit months exactly"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(formula, message):
    with pytest.raises(jl.InputError, match=message):
        mixed.analyse(FRAME, formula)


def test_an_unstructured_covariance_needs_subjects_and_pairs_of_visits():
    with pytest.raises(jl.InputError, match="more than that many subjects, and child has 4"):
        problem("distance ~ us(age | child)", FRAME[:16])
    apart = FRAME[FRAME.age != np.where(FRAME.sex == "boy", 8, 14)]
    with pytest.raises(jl.InputError, match="no child has both age 8 and 14"):
        problem("distance ~ us(age | child)", apart)


def test_the_inner_products_of_the_variances_are_those_of_whole_matrices():
    rng = np.random.default_rng(1)
    columns = {name: rng.integers(size, size=40) for name, size in (("a", 5), ("b", 7))}
    frame = pd.DataFrame(columns | {name: rng.normal(size=40) for name in "xz"})
    found = problem("~ x * z + (x + z | a) + (z | b)", frame)
    X, sources = found.fixed.design, [identification._source(e, found.fixed) for e in found.random]
    projection = np.eye(40) - X @ np.linalg.pinv(X)

    def matrices(source):
        codes, Z = source.effects.groups.codes, source.design
        halves = [np.outer(Z[:, j], Z[:, k]) for j, k in zip(*source.pairs, strict=True)]
        return [projection @ ((half + half.T) * (codes[:, None] == codes)) for half in halves]

    for first, second in (sources, sources[:1] * 2):
        expected = [[np.trace(V @ W) for W in matrices(second)] for V in matrices(first)]
        np.testing.assert_allclose(identification._inner_products(first, second)[0], expected)


def test_incomplete_rows_are_left_out_and_named():
    frame = FRAME.assign(
        distance=FRAME.distance.mask(FRAME.row == 3),
        child=FRAME.child.mask(FRAME.row == 9),
        months=np.nan,
    )
    with pytest.warns(
        jl.JaxlikWarning, match="2 of 108 rows .*'distance' or 'child': rows 3 and 9"
    ):
        design = mixed.design(frame, "distance ~ age + (1 | child)")
    assert len(design.X) == 106
    with pytest.raises(jl.InputError, match="no complete row: each lacks 'months'"):
        mixed.design(frame, "~ months + (1 | sex)")


def test_an_aliased_column_is_left_out_and_named():
    with pytest.warns(jl.JaxlikWarning, match="left out: months is collinear with age"):
        assert mixed.design(FRAME, "~ age + months + (1 | child)").names == ("Intercept", "age")


@pytest.mark.parametrize(
    ("labels", "kind", "order", "notes"),
    [
        (["week 2", "week 6", "week 10", "week 14"], str, [0, 1, 2, 3], []),
        (["day -7", "day -1", "day 3", "day 10"], "category", [0, 1, 2, 3], []),
        (["pre", "mid", "post", "end"], str, [3, 1, 2, 0], ["order_of_visits"]),
        (["pre", "mid", "post", "end"], None, [0, 1, 2, 3], []),
        ([1, 2, 4, 12], int, [0, 1, 2, 3], ["unequal_steps"]),
    ],
)
def test_the_order_of_the_visits(labels, kind, order, notes):
    visits = FRAME.age.map(dict(zip([8, 10, 12, 14], labels, strict=True)))
    frame = FRAME.assign(visit=visits.astype(kind or pd.CategoricalDtype(labels)))
    found = problem("~ ar1(visit | child)", frame)
    assert found.repeated.visits.levels == tuple(str(labels[place]) for place in order)
    assert [note.code for note in found.notes] == notes


def test_a_visit_that_everyone_missed_still_counts_as_a_step():
    frame = FRAME.assign(distance=FRAME.distance.mask(FRAME.age == 10))
    measures = problem("distance ~ ar1(age | child)", frame).design.repeated
    assert measures.places[:3].tolist() == [0, 2, 3]


def test_a_crossed_design_that_is_too_large_is_refused_by_its_groupings():
    rng = np.random.default_rng(2)
    rows = {name: rng.integers(1500, size=6000) for name in ("pupil", "teacher")}
    with pytest.raises(jl.InputError, match=r"too large.*pupil.*teacher"):
        mixed.analyse(rows | {"y": rng.normal(size=6000)}, "y ~ (1 | pupil) + (1 | teacher)")
