"""What leads the print-out and the forest plot: for a factor, a proportion, and a review's export.

The studies in files/ are made up, some of them in the layout that RevMan Web exports.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.patches import Polygon, Rectangle

from jaxlik.plots import meta_forest_plot
from jaxlik.plugins import meta
from jaxlik.tables import read_table

pytestmark = pytest.mark.slow

FILES = Path(__file__).parent / "files"
PEER = json.loads((FILES.parents[1] / "reference/meta_levels.json").read_text())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def diamonds(ax):
    """Each diamond's lower limit, estimate and upper limit."""
    return np.array([each.get_xy()[:3, 0] for each in ax.patches if isinstance(each, Polygon)])


def words(ax):
    return [text.get_text() for text in [*ax.get_yticklabels(), *ax.texts]]


def levels_of(result, term):
    rows = result.factors[term]["levels"]
    keys = ("lower", "estimate", "upper")
    return np.array([[rows[level][key] for key in keys] for level in sorted(rows)])


def test_a_factor_leads_with_its_joint_test_and_its_levels(cli):
    arguments = ("meta", FILES / "factor-headline.csv", "--formula", "y ~ dose")
    joint, levels, meaning, *_ = cli(*arguments).out.split("\n\n")
    assert "The answer: the joint test" in joint
    assert float(joint.splitlines()[2].split()[4]) == pytest.approx(0.00009, abs=5e-6)
    # tau2 is 0, so each level has its inverse-variance mean.
    estimates = [float(line.split()[2]) for line in levels.splitlines()[2:]]
    assert estimates == pytest.approx([0.9125, 0.0875, 0.89375], abs=1e-4)
    assert meaning.startswith("The reference level of dose is high.")
    assert cli(*arguments, "--json").json["leading_term"] == "dose"
    asked = cli(*arguments, "--interest", "dose[T.low]").out
    assert "test of dose[T.low] = 0" in asked.splitlines()[0]


@pytest.mark.parametrize(("others", "peer"), [("", "alone"), ("ablat + ", "adjusted")])
def test_the_levels_match_metafor_whatever_the_reference(bcg, others, peer):
    first = meta.analyse(bcg, f"~ {others}alloc")
    second = meta.analyse(bcg, f"~ {others}C(alloc, ref='random')")
    assert levels_of(first, "alloc")[:, 1] == pytest.approx(PEER[peer], rel=1e-6)
    assert levels_of(second, "C(alloc)") == pytest.approx(levels_of(first, "alloc"), abs=1e-5)
    assert second.factors["C(alloc)"]["reference"] == "random"
    assert diamonds(meta_forest_plot(first)) == pytest.approx(levels_of(first, "alloc"))
    assert "alloc: systematic" in words(meta_forest_plot(first))


def test_a_levels_interval_is_that_of_its_coefficient_without_an_intercept(bcg):
    coded, plain = meta.analyse(bcg, "~ alloc"), meta.analyse(bcg, "~ 0 + alloc")
    rows = [tests["rstar_reml"] for tests in plain.coefficients.values()]
    limits = np.array([[row.lower, row.upper] for row in rows])
    assert levels_of(coded, "alloc")[:, ::2] == pytest.approx(limits, abs=1e-5)
    assert plain.factors["alloc"]["reference"] is None
    assert "same effect" not in str(plain)


def test_a_second_factor_is_averaged_over_with_or_without_an_intercept(bcg):
    north = np.where(bcg.covariates["ablat"] > 30, "yes", "no")
    studies = replace(bcg, covariates={**bcg.covariates, "north": north})
    coded, plain = (meta.analyse(studies, f"~ {k} + alloc + north") for k in (1, 0))
    assert levels_of(plain, "north") == pytest.approx(levels_of(coded, "north"), abs=1e-5)
    assert coded.leading_term is None
    assert "test of north[T.yes] = 0" in coded.blocks()[0].title
    assert "each level of north" in coded.blocks()[1].title


def test_a_factor_in_an_interaction_has_a_reference_but_no_pooled_levels(bcg):
    result = meta.analyse(bcg, "~ random * ablat")
    assert result.factors == {"random": {"reference": "no", "levels": {}}}


def test_a_proportion_is_tested_only_on_request():
    studies = meta.from_one_arm(np.arange(13) + 2, np.full(13, 30))
    plain = meta.analyse(studies)
    assert "p-value" not in [*plain.blocks()[0].columns, *plain.blocks()[1].columns]
    assert f"{plain.tests['rstar_guarded'].pvalue:.3e}" not in str(plain)
    assert "Test" not in words(meta_forest_plot(plain))[-1]
    assert "test of Intercept = 0" in meta.analyse(studies, null=0).blocks()[0].title


def test_identical_effects_draw_a_warning(bcg):
    result = meta.analyse(meta.from_effects(np.zeros(13), bcg.v[:, 0]))
    assert result.notes[0].code == "identical_effects"
    assert "identical_effects" not in [note.code for note in meta.analyse(bcg).notes]


@pytest.mark.parametrize(
    ("name", "options", "ratio", "expected"),
    [
        ("revman-counts-variance", [], "risk ratio", [2.11, 1.60, 2.78]),
        ("revman-counts-variance-partial", ["--drop-missing"], "risk ratio", [2.11, 1.60, 2.78]),
        ("revman-giv-variance", [], "ratio", [0.655, 0.567, 0.757]),
        ("revman-giv-variance", ["--columns", "y=GIV Mean"], "ratio", [0.655, 0.567, 0.757]),
        ("revman-not-estimable", [], "ratio", [0.655, 0.567, 0.757]),
        ("hazard-ratios", [], "hazard ratio", [0.7861, 0.6711, 0.9209]),
    ],
)
def test_a_reviews_ratio_is_pooled_and_shown_as_one(cli, name, options, ratio, expected):
    """The expected values are DerSimonian and Laird's, by metafor."""
    arguments = ("meta", FILES / f"{name}.csv", *options)
    row = cli(*arguments, "--json").json["tests"]["dl"]
    found = np.exp([row["estimate"], row["lower"], row["upper"]])
    assert found == pytest.approx(expected, rel=2e-3)
    assert cli(*arguments).out.splitlines()[3].strip().startswith(ratio)


def test_the_reviews_measure_is_taken_for_means_and_named_for_counts(cli):
    export = FILES.parents[1] / "tables/exports/cochrane_rows.csv"
    means = cli("meta", export, "--where", "Analysis number=2", "--json").json
    assert means["measure"] == "mean difference"
    counts = ("meta", export, "--where", "Analysis number=1", "--json")
    assert "the review shows the odds ratio" in cli(*counts).err
    assert "the review shows" not in cli(*counts, "--contrast", "rr").err


def test_a_reviews_study_without_events_counts_only_for_a_difference(cli, write):
    frame = pd.read_csv(FILES / "revman-counts-variance.csv")
    frame.loc[1, ["Experimental cases", "Control cases"]] = 0
    frame.loc[1, ["Mean", "CI start", "CI end"]] = np.nan
    ratio = cli("meta", write(frame), "--json")
    assert ratio.json["studies"] == 4
    assert "not estimable: row 3 (Birch 2011)" in ratio.err
    assert cli("meta", write(frame), "--contrast", "rd", "--json").json["studies"] == 5


def test_the_forest_plot_has_counts_weights_and_the_answer_as_its_diamond():
    counts = read_table("example:bcg").counts()
    result = meta.analyse(meta.from_counts(counts.x1, counts.n1, counts.x2, counts.n2))
    ax, row = meta_forest_plot(result), result.tests[result.recommended]
    answer = np.exp([[row.lower, result.estimates["Intercept"], row.upper]])
    assert diamonds(ax) == pytest.approx(answer)
    weights = [text for text in words(ax) if text.endswith("%")]
    assert weights == [*(f"{weight:.1f}%" for weight in PEER["weights"]), "100.0%"]
    assert {"4/123", "11/139"} <= {*words(ax)}
    assert "I² = 92%" in words(ax)[-1]
    assert "rstar" not in " ".join(words(ax))

    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in [*ax.get_yticklabels(), *ax.texts]]
    page = ax.figure.bbox
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)
    assert not any(a.overlaps(b) for place, a in enumerate(boxes) for b in boxes[:place])


def test_the_forest_plot_keeps_a_clusters_rows_together(bcg):
    clusters = [f"site {number % 4}" for number in range(13)]
    ax = meta_forest_plot(meta.analyse(meta.from_effects(bcg.y, bcg.v, cluster=clusters)))
    assert words(ax)[:5] == ["1", "5", "9", "13", "2"]
    assert {*clusters} <= {*words(ax)}
    bands = {round(each.get_height()) for each in ax.patches if isinstance(each, Rectangle)}
    assert 3 in bands


def test_independent_outcomes_have_the_levels_of_separate_analyses(bcg):
    y, v, columns = (
        np.hstack([bcg.y, 1 - 2 * bcg.y[::-1]]),
        np.hstack([bcg.v, bcg.v]),
        bcg.covariates,
    )
    studies = meta.from_effects(y, v, correlation=0, covariates=columns)
    both = meta.analyse(studies, "~ alloc", between="diagonal")
    second = meta.analyse(meta.from_effects(y[:, 1], v[:, 1], covariates=columns), "~ alloc")
    assert levels_of(both, "alloc[y2]") == pytest.approx(levels_of(second, "alloc"), abs=1e-3)
    assert [row[0] for row in both.blocks()[0].rows] == ["alloc[y1]", "alloc[y2]"]
    assert diamonds(meta_forest_plot(both))[3:] == pytest.approx(levels_of(both, "alloc[y2]"))
