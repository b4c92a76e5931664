"""Pooled results that come from the method and not from the data are withheld or marked."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlik import InputError, JaxlikWarning
from jaxlik.plots import rates_forest_plot
from jaxlik.plugins import rates

OPTIONS = Path(__file__).parents[1] / "reference/rates_stratified_options.json"
BCG = json.loads(OPTIONS.read_text(encoding="utf-8"))[0]["data"]
NO_EVENTS = 0, [50, 51], 0, [100, 102]
PROPORTIONAL = [1, 2, 3], [11, 12, 13], [2, 4, 6], [11, 12, 13]


def pooled_row(result):
    return next(line for line in repr(result).splitlines() if line.startswith("  pooled"))


@pytest.mark.parametrize(
    ("strata", "contrast", "method", "flag"),
    [
        (NO_EVENTS, "rd", "tdas", "no_events"),
        (NO_EVENTS, "rd", "hksj", "no_events"),
        (([0] * 12, 50, 0, 500), "rd", "dl", "no_events"),
        (([50, 51], [50, 51], [100, 102], [100, 102]), "rr", "tdas", "no_events"),
        (([5, 6, 5], 20, 0, 20), "rr", "tdas", "no_events_in_arm"),
        ((0, 20, [5, 6, 5], 20), "or", "tdas", "no_events_in_arm"),
        (([0, 2], 20, [2, 4], 20), "rr", "tdas", "collapsed_variance"),
        (PROPORTIONAL, "or", "tdas", "collapsed_variance"),
        (PROPORTIONAL, "or", "hksj", "collapsed_variance"),
        (([7] * 3, 30, 3, 33), "rd", "hksj", "zero_width"),
    ],
)
def test_an_artefact_has_no_test_and_stands_beside_scas(strata, contrast, method, flag):
    with pytest.warns(JaxlikWarning):
        result = rates.stratified(*strata, contrast=contrast, method=method)
    assert flag in result.flags
    assert np.isnan([result.statistic, result.pvalue]).all()
    assert result.prediction is None
    assert result.mark.upper() in pooled_row(result)
    if flag.startswith("no_events"):
        assert (result.lower, result.upper) == ((-1, 1) if contrast == "rd" else (0, np.inf))
    scas = rates.stratified(*strata, contrast=contrast)
    assert result.to_dict()["fixed_effect"]["upper"] == scas.upper
    assert "'scas'" in next(note.text for note in result.notes if note.code == flag)


@pytest.mark.parametrize("contrast", ["rd", "or"])
@pytest.mark.parametrize(("method", "fixed"), [("tdas", "scas"), ("hksj", "an")])
def test_no_overconfident_result_is_unmarked(method, fixed, contrast, quiet):
    rng, marked = np.random.default_rng(5), 0
    scale = np.log if contrast == "or" else np.asarray
    for k in rng.integers(3, 7, 30):
        strata = rng.binomial(25, 0.3, k), 25, rng.binomial(25, 0.2, k), 25
        random, other = (
            rates.stratified(*strata, contrast=contrast, method=m) for m in (method, fixed)
        )
        with np.errstate(divide="ignore"):
            widths = [np.ptp(scale([each.lower, each.upper])) for each in (random, other)]
        if widths[0] < widths[1]:
            assert "narrower_than_fixed" in random.flags
            assert random.mark.lower() in pooled_row(random).lower()
            marked += 1
    assert 0 < marked < 20


def test_endless_limits_are_noted_and_point_to_tang():
    with pytest.warns(JaxlikWarning, match="tang=True"):
        published = rates.stratified(**BCG, contrast="rr", method="tdas")
    assert (published.lower, round(published.upper, 1)) == (0, 49.3)
    assert {"unbounded_limit", "unbounded_prediction"} <= set(published.flags)
    tang = rates.stratified(**BCG, contrast="rr", method="tdas", tang=True)
    assert (round(tang.lower, 3), round(tang.upper, 3), tang.mark) == (0.333, 0.733, "")


def test_the_forest_plot_shows_the_mark(quiet):
    ax = rates_forest_plot(rates.stratified(*PROPORTIONAL, contrast="or", method="hksj"))
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[-2:] == ["Pooled (artefact)", "SCAS, fixed effect"]


# Simulated strata from the tests of the R package tern, with the first treated arm emptied.
WITH_EMPTY_ARM = np.array(
    [[0, 2, 1, 8, 2, 1], [0, 9, 4, 9, 6, 6], [4, 8, 3, 4, 9, 7], [12, 11, 8, 11, 13, 11]]
)


def test_a_stratum_with_an_empty_arm_is_dropped():
    with pytest.warns(JaxlikWarning, match=r"an empty arm: 1 of 6 strata \(1\)"):
        result = rates.stratified(*WITH_EMPTY_ARM, method="mn")
    assert_allclose(
        [result.estimate, result.lower, result.upper], [-0.172, -0.373, 0.047], atol=5e-4
    )
    assert (result.k, result.strata.status[0], result.strata.weight[0]) == (5, "dropped", 0)
    assert len(rates_forest_plot(result).get_yticklabels()) == 7


@pytest.mark.parametrize(
    "options",
    [
        {"method": "tdas", "contrast": "or"},
        {"method": "dl", "contrast": "rr", "add_half": "all"},
        {"method": "newcombe"},
        {"family": "poisson"},
    ],
)
def test_an_empty_arm_changes_nothing_else(options, quiet):
    whole, rest = (rates.stratified(*WITH_EMPTY_ARM[:, i:], **options) for i in (0, 1))
    assert (whole.lower, whole.upper, whole.Q) == (rest.lower, rest.upper, rest.Q)


def test_events_in_an_empty_arm_and_nothing_but_empty_arms_are_refused():
    with pytest.raises(InputError, match=r"n1\[0\] = 0: the arm is empty"):
        rates.stratified([1, 2], [0, 9], 1, 9)
    with pytest.raises(InputError, match="every stratum has an empty arm"):
        rates.stratified([0, 2], [0, 9], [1, 0], [9, 0])


def test_values_accepted_beyond_the_limits_of_tdas_with_mh_weights_are_noted():
    options = {"contrast": "rr", "method": "tdas", "weights": "mh"}
    with pytest.warns(JaxlikWarning):
        result = rates.stratified(**BCG, null=0.05, **options)
    assert result.null < result.lower
    assert result.pvalue > 0.05
    assert "disconnected" in result.flags
    assert rates.stratified(**BCG, **options | {"contrast": "rd"}).flags == ()
