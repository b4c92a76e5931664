"""The options that exist to match other software, each against that software or its paper."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxlik import InputError
from jaxlik.plugins import rates

OPTIONS = Path(__file__).parents[1] / "reference/rates_stratified_options.json"
STRATA = [0, 3, 7, 1, 12], [20, 41, 60, 15, 90], [2, 0, 3, 4, 5], [22, 19, 58, 15, 45]


@pytest.mark.parametrize(
    ("data", "row"),
    [
        pytest.param(case["data"], row, id="-".join(map(str, [case["name"], *row.values()][:5])))
        for case in json.loads(OPTIONS.read_text(encoding="utf-8"))
        for row in case["results"]
    ],
)
def test_tang_and_tdas_with_mh_weights_agree_with_ratesci(data, row, quiet):
    options = {name: row[name] for name in ("contrast", "method", "weights", "tang")}
    result = rates.stratified(**data, **options)
    for name in ("estimate", "lower", "upper"):
        assert_allclose(getattr(result, name), float(row[name]), rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("cc", [0, 0.5])
def test_tang_leaves_one_table_as_it_is(family, cc):
    options = {"contrast": "rr", "family": family, "cc": cc}
    one, pooled = (
        rates.interval(7, 34, 1, 34, **options),
        rates.stratified(7, 34, 1, 34, tang=True, **options),
    )
    assert_allclose([pooled.lower, pooled.upper], [one.lower, one.upper], rtol=1e-9)


def test_mee_and_koopman():
    mee = rates.interval(7, 34, 1, 34, method="mn", variance_factor=False)
    assert (round(mee.lower, 3), round(mee.upper, 3)) == (0.028, 0.344)
    # Koopman (1984), Biometrics 40, 513-517.
    koopman = rates.interval(36, 40, 16, 80, contrast="rr", method="mn", variance_factor=False)
    assert (round(koopman.lower, 2), round(koopman.upper, 2)) == (2.94, 7.15)
    pearson = stats.chi2_contingency([[7, 27], [1, 33]], correction=False)
    assert mee.pvalue == pytest.approx(pearson.pvalue)


def test_without_the_factor_ivs_is_inv():
    ivs, inv = (rates.stratified(*STRATA, weights=w, variance_factor=False) for w in ("ivs", "inv"))
    assert_allclose([ivs.lower, ivs.upper], [inv.lower, inv.upper], rtol=1e-9)
    assert rates.stratified(*STRATA, weights="inv").upper > inv.upper


# Newcombe (1998), Statistics in Medicine 17, 873-890, Table II: methods 10 and 11.
@pytest.mark.parametrize(
    ("table", "plain", "corrected"),
    [
        ((56, 70, 48, 80), (0.0524, 0.3339), (0.0428, 0.3422)),
        ((9, 10, 3, 10), (0.1705, 0.8090), (0.1013, 0.8387)),
        ((5, 56, 0, 29), (-0.0381, 0.1926), (-0.0667, 0.2037)),
        ((0, 10, 0, 20), (-0.1611, 0.2775), (-0.2005, 0.3445)),
        ((10, 10, 0, 20), (0.6791, 1.0), (0.6014, 1.0)),
    ],
)
def test_newcombe(table, plain, corrected):
    for analyse in (rates.interval, rates.stratified):
        for cc, expected in ((0, plain), (0.5, corrected)):
            result = analyse(*table, method="newcombe", cc=cc)
            assert_allclose([result.lower, result.upper], expected, atol=5e-5)


def test_stratified_newcombe_agrees_with_tern():
    """The simulated strata that the R package tern holds to SAS, with its output."""
    counts = [8, 4, 2, 5, 6, 5], [9, 4, 5, 7, 7, 8], [3, 6, 2, 3, 3, 3], [6, 12, 5, 4, 8, 5]
    result = rates.stratified(*counts, method="newcombe")
    expected = [0.25390590, 0.03467969, 0.44544132]
    assert_allclose([result.estimate, result.lower, result.upper], expected, atol=1e-8)


def test_stratified_newcombe_with_no_events_in_an_arm(quiet):
    # Equal strata then act as one table of their summed size, whose Wilson limit is z² / (n + z²).
    result = rates.stratified([0, 0], 25, [0, 0], 25, method="newcombe")
    z = stats.norm.isf(0.025)
    wilson = z**2 / (50 + z**2)
    assert result.upper == pytest.approx(z * np.sqrt(wilson * (1 - wilson) / 50))


@pytest.mark.parametrize("contrast", ["rd", "rr", "or"])
def test_the_corrected_test_is_that_of_mantelhaen_test_in_r(contrast):
    strata = [3, 7, 12], [41, 60, 90], [1, 3, 5], [19, 58, 45]
    result = rates.stratified(*strata, contrast=contrast, method="mn", cc=0.5)
    assert result.pvalue == pytest.approx(0.3552897276)


def test_sato_agrees_with_metafor():
    """metafor 3.8-1: rma.mh(ai, n1i, ci, n2i, measure = "RD")."""
    result = rates.stratified(*STRATA, method="sato")
    expected = [0.0119350738408, -0.0474766361954, 0.0713467838769, 0.6937786216019]
    assert_allclose([result.estimate, result.lower, result.upper, result.pvalue], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tang": True}, "tang is for contrast 'rr', not 'rd'"),
        ({"tang": True, "contrast": "rr", "weights": "mh"}, "weights 'ivs' and 'inv'"),
        ({"tang": True, "contrast": "rr", "method": "dl"}, "no option tang"),
        ({"variance_factor": False, "method": "an"}, "no option variance_factor"),
        ({"variance_factor": "no"}, "must be True or False"),
        ({"method": "sato", "contrast": "rr"}, "is for contrast 'rd' in family 'binomial'"),
        ({"method": "newcombe", "family": "poisson"}, "is for contrast 'rd' in family 'binomial'"),
        ({"method": "newcombe", "null": 0.1}, "no test"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rates.stratified(*STRATA, **options)
