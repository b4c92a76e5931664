"""What the print-out leads with, what it marks, and what it advises."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from jaxlik.plots import meta_forest_plot
from jaxlik.plugins import meta

CATHETERS = Path(__file__).parents[1] / "reference/meta_catheters.csv"


def test_the_answer_comes_first_and_points_to_calibration(cli):
    result = cli("meta", CATHETERS, "--json").json
    assert result["recommended"] == "rstar_guarded"
    row, plain = result["tests"]["rstar_guarded"], result["tests"]["r"]
    assert (row["pvalue"], plain["pvalue"]) == pytest.approx((0.038, 0.077), abs=1e-3)
    assert [note["code"] for note in result["notes"]] == ["methods_disagree"]
    assert "--calibrate" in result["warnings"][0]
    headline = cli("meta", CATHETERS).out.split("\n\n")[0].splitlines()
    assert "rstar_guarded" in headline[2]
    assert headline[3].split()[:3] == [
        "rate",
        "ratio",
        f"{np.exp(result['estimates']['Intercept']):.4f}",
    ]
    assert "Details" in cli("meta", CATHETERS, "--details").out


@pytest.mark.slow
def test_resampling_sides_with_r(cli):
    """A bootstrap of r with many more replicates gives 0.068."""
    result = cli("meta", CATHETERS, "--calibrate", 999, "--bootstrap", 4000, "--json").json
    assert result["recommended"] == "calibrated"
    assert result["tests"]["bootstrap"]["pvalue"] == pytest.approx(0.068, abs=0.02)
    row = result["tests"]["calibrated"]
    assert (row["pvalue"] > 0.05) == (row["lower"] < 0 < row["upper"])


def test_an_interval_narrower_than_fixed_effects_is_marked_in_its_row(bcg):
    y = 0.3 + 0.1 * np.random.default_rng(1).normal(size=13) * np.sqrt(bcg.v[:, 0])
    result = meta.analyse(meta.from_effects(y, bcg.v[:, 0]))
    fixed = 2 * 1.959964 / np.sqrt(np.sum(1 / bcg.v))
    narrow = [name for name, row in result.tests.items() if row.upper - row.lower < 0.99 * fixed]
    assert "hksj" in narrow
    assert [note.methods for note in result.notes if note.code == "narrower_than_fixed"] == [
        tuple(narrow)
    ]
    (line,) = (line for line in str(result).splitlines() if line.startswith("  hksj"))
    assert line.endswith("! narrower than fixed effects")


def test_a_proportion_is_shown_as_one():
    result = meta.analyse(meta.from_one_arm(np.arange(13) + 2, np.full(13, 30)))
    row = result.tests[result.recommended]
    shown = expit([result.estimates["Intercept"], row.lower, row.upper])
    assert result.blocks()[0].rows[1][:4] == ["proportion", *map(pytest.approx, shown)]
    assert meta_forest_plot(result).get_xlabel().startswith("proportion")


def test_rows_are_chosen_and_dropped_before_the_fit(cli, write, bcg, metafor):
    extra = {"y": [9, np.nan, 9], "v": [1, 1, 1], "x": [1, 1, np.nan], "kind": ["b", "a", "a"]}
    data = {"y": bcg.y[:, 0], "v": bcg.v[:, 0], "x": bcg.covariates["ablat"], "kind": ["a"] * 13}
    path = write({name: [*extra[name], *data[name]] for name in data})
    options = ["--formula", "y ~ x", "--where", "kind=a", "--drop-missing", "--json"]
    outcome = cli("meta", path, *options)
    assert outcome.json["estimates"]["x"] == pytest.approx(metafor["bcg"]["ablat"]["beta"][1])
    assert "left out 2 of 15 rows for a missing 'y' or 'x': rows 3, 4" in outcome.err


def test_reml_and_the_prediction_interval_match_metafor(bcg, measures):
    peer, mean, slope = measures["bcg"], meta.analyse(bcg), meta.analyse(bcg, "~ ablat")
    found = [each.heterogeneity["tau2_reml"] for each in (mean, slope)]
    assert found == pytest.approx(list(peer["reml"].values()), rel=1e-6)
    assert list(mean.prediction.values()) == pytest.approx([*peer["prediction"], 11], rel=1e-6)
    assert "new study: (-2.008, 0.5793)" in str(mean)
    assert slope.prediction is None
    assert meta.analyse(meta.from_effects([0, 1], [1, 1])).prediction is None


def test_a_factor_gets_a_joint_test_whatever_its_reference_level(bcg, measures):
    results = [
        meta.analyse(bcg, f"~ {term} + ablat") for term in ("alloc", "C(alloc, ref='random')")
    ]
    assert [list(each.joint_tests) for each in results] == [["alloc"], ["C(alloc)"]]
    first, second = (
        {method: row["statistic"] for method, row in test["tests"].items()}
        for each in results
        for test in each.joint_tests.values()
    )
    peer = measures["bcg"]["alloc"]
    assert {method: first[method] for method in peer} == pytest.approx(peer, rel=1e-6)
    assert second == pytest.approx(first, rel=1e-6)
    assert "Joint tests" in str(results[0])
