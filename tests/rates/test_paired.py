"""Paired proportions: against ratesci, McNemar's test and a numerical multinomial maximum."""

import itertools
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxlik import InputError, JaxlikWarning
from jaxlik.plugins import rates

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference/rates_paired.csv")
CELLS = ["both", "first", "second", "neither"]
CONTRASTS = ["rd", "rr", "or"]
WEIGHTS = {
    "rd": lambda t: np.array([-t, 1 - t, -1 - t, -t]),
    "rr": lambda t: np.array([1 - t, 1, -t, 0]),
    "or": lambda t: np.array([0, 1, -t, 0]),
}


def tables(pairs):
    heads = [c for c in itertools.product(range(pairs + 1), repeat=3) if sum(c) <= pairs]
    return np.array([(*head, pairs - sum(head)) for head in heads]).T


@pytest.mark.parametrize("method", ["scas", "mn"])
@pytest.mark.parametrize("contrast", CONTRASTS)
def test_limits_agree_with_ratesci(contrast, method):
    rows = REFERENCE.query("contrast == @contrast and method == @method")
    result = rates.paired(*rows[CELLS].T.values, contrast=contrast, method=method)
    rtol = 1e-3 if contrast == "or" else 1e-5  # ratesci rounds the proportion behind its odds
    assert_allclose([result.lower, result.upper], [rows.lower, rows.upper], rtol=rtol, atol=1e-7)


def multinomial_maximum(counts, w):
    """By its Lagrange multiplier; an empty cell takes the mass that the others cannot."""
    f, seen = counts / counts.sum(), counts > 0
    ends = -1 / w.max() * (1 - 1e-13), -1 / w.min() * (1 - 1e-13)

    def mean(multiplier):
        return np.sum((f * w / (1 + multiplier * w))[seen])

    if mean(ends[0]) > 0 > mean(ends[1]):
        return f / (1 + optimize.brentq(mean, *ends, xtol=1e-15) * w)
    at, empty = (ends[0], w.argmax()) if mean(ends[0]) <= 0 else (ends[1], w.argmin())
    p = f / (1 + at * w)
    p[empty] += 1 - p.sum()
    return p


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_each_limit_solves_the_skewness_corrected_equation(contrast, quiet):
    counts = np.hstack([tables(6), [[10**7, 3], [2, 10**6], [40, 0], [10**8, 5]]])
    result, z = rates.paired(*counts, contrast=contrast), stats.norm.isf(0.025)
    solved = 0
    for limits, target in ((result.lower, z), (result.upper, -z)):
        for cells, theta in zip(counts.T, limits, strict=True):
            if theta in ((-1, 1) if contrast == "rd" else (0, np.inf)):
                continue
            w, n = WEIGHTS[contrast](theta), cells.sum()
            p = multinomial_maximum(cells, w)
            variance, third = p @ w**2 / (n - 1), p @ w**3 / n**2
            found = cells @ w / n / variance**0.5 - (z**2 - 1) * third / (6 * variance**1.5)
            assert found == pytest.approx(target, abs=1e-5), cells
            solved += 1
    assert solved > 100


@pytest.mark.parametrize("cc", [0, 0.5])
@pytest.mark.parametrize("contrast", CONTRASTS)
def test_the_plain_score_test_is_mcnemars(contrast, cc):
    result = rates.paired(
        9, 14, 5, 22, contrast=contrast, method="mn", cc=cc, variance_factor=False
    )
    assert result.pvalue == pytest.approx(stats.chi2.sf((14 - 5 - 2 * cc) ** 2 / 19, 1))


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_exchanging_the_occasions_mirrors_the_interval(contrast, quiet):
    a, b, c, d = np.hstack([tables(1), tables(2), tables(9)])
    one, other = (rates.paired(a, *pair, d, contrast=contrast) for pair in ((b, c), (c, b)))
    with np.errstate(divide="ignore"):
        mirrored = -other.upper if contrast == "rd" else 1 / other.upper
    assert_allclose(one.lower, mirrored, rtol=1e-7, atol=1e-10)
    assert not np.isnan(one.lower).any()
    assert np.all((one.lower <= one.crude) | np.isnan(one.crude))


def test_the_result():
    with pytest.warns(JaxlikWarning, match=re.escape("In 1 of 2 tables (b)")):
        result = rates.paired([1, 4], [1, 0], [7, 0], 12, contrast="or", labels=["a", "b"])
    assert [note.code for note in result.notes] == ["no_information"]
    assert (result.lower[1], result.upper[1], result.pvalue[1]) == (0, np.inf, 1)
    assert list(result.to_frame().loc["a", [*CELLS, "crude"]]) == [1, 1, 7, 12, 1 / 7]
    assert "or_bias" not in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    at_limit = rates.paired(1, 1, 7, 12, contrast="or", null=result.upper[0], alternative="less")
    assert at_limit.pvalue == pytest.approx(0.025)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ((1, -1, 2, 3), {}, "first = -1: a count cannot be negative"),
        ((1, 1, 2.5, 3), {}, "second = 2.5: a count must be a whole number"),
        (([1, 0], [2, 0], 0, 0), {}, "pairs[1] = 0: the table is empty"),
        (([1, 2], [1, 2, 3], 0, 0), {}, "shapes do not match"),
        ((pd.Series([1, 2]), pd.Series([1, 2], [1, 0]), 0, 0), {}, "different orders"),
        ((1, 1, 2, 3), {"contrast": "rate"}, "paired contrast must be one of rd, rr, or"),
        ((1, 1, 2, 3), {"method": "tdas"}, "paired method must be one of scas, mn"),
    ],
)
def test_bad_input_names_its_cause(cells, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rates.paired(*cells, **options)
