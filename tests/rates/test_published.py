"""Against the tables of Laud (2017) and the output of the R package ratesci."""

import csv
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlik.plugins import rates

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

REFERENCE = Path(__file__).parents[1] / "reference"
CISAPRIDE = Path(__file__).parents[3] / "shared" / "reference" / "cisapride.csv"
COLUMNS = [("rd", "binomial"), ("rd", "poisson"), ("rr", "binomial"), ("rr", "poisson")]
COLUMNS += [("or", "binomial")]

# As printed, but for three limits that the paper's solver left short: 1025.364, 69.950, 349.002.
TABLE_2 = {
    (12, 16, 1, 16): {
        "scas": "0.386 0.878 0.285 1.221 2.648 204.300 2.161 221.836 5.586 1025.340",
        "mn": "0.375 0.863 0.299 1.255 2.487 69.9494 2.002 71.937 5.144 349.0012",
        "mover-j": "0.373 0.849 0.274 1.201 2.692 109.329 2.214 115.261 5.907 521.865",
        "an": "0.444 0.931 0.246 1.129 1.762 81.745 1.560 92.287 4.426 457.475",
    },
    (19, 29, 22, 30): {
        "scas": "-0.312 0.160 -0.519 0.361 0.613 1.271 0.480 1.653 0.220 2.126",
        "mn": "-0.309 0.158 -0.524 0.365 0.615 1.270 0.488 1.635 0.230 2.081",
        "mover-j": "-0.301 0.153 -0.511 0.355 0.623 1.257 0.482 1.646 0.222 2.096",
        "an": "-0.313 0.156 -0.503 0.347 0.635 1.256 0.484 1.651 0.227 2.105",
    },
    (5, 56, 0, 29): {
        "scas": "-0.019 0.187 -0.023 0.197 0.770 inf 0.726 inf 0.755 inf",
        "mn": "-0.033 0.193 -0.043 0.209 0.717 inf 0.674 inf 0.696 inf",
        "mover-j": "-0.010 0.177 -0.013 0.188 0.851 5473 0.804 5460 0.839 6030",
        "an": "0.015 0.164 0.011 0.168 0.000 inf 0.000 inf 0.000 inf",
    },
}
# As printed, but for two upper limits that were cut and not rounded: 0.400 and 0.463.
TABLE_3 = {
    ("an", "iv"): "0.341 0.282 0.40069 1.56 1.38 1.76 3.42 2.54 4.61",
    ("an", "mh"): "0.309 0.249 0.369 1.76 1.54 2.00 3.64 2.73 4.85",
    ("scas", "mh"): "0.309 0.246 0.370 1.76 1.55 2.00 3.87 2.88 5.22",
    ("scas", "ivs"): "0.308 0.244 0.370 1.75 1.55 2.00 3.91 2.91 5.28",
    ("dl", "iv"): "0.338 0.213 0.46351 1.75 1.37 2.22 4.14 2.34 7.32",
    ("hksj", "iv"): "0.338 0.203 0.473 1.75 1.31 2.32 4.14 2.22 7.73",
    ("tdas", "ivs"): "0.329 0.193 0.465 1.83 1.39 2.58 4.33 2.32 9.04",
}


def in_print(values, like):
    digits = [len(text.partition(".")[2]) for text in like.split()]
    return " ".join(f"{value:.{d}f}" for value, d in zip(values, digits, strict=True))


@pytest.mark.parametrize("method", ["scas", "mn", "mover-j", "an"])
@pytest.mark.parametrize("table", TABLE_2, ids=str)
def test_table_2(table, method):
    results = [rates.interval(*table, contrast=c, family=f, method=method) for c, f in COLUMNS]
    limits = [limit for result in results for limit in (result.lower, result.upper)]
    assert in_print(limits, TABLE_2[table][method]) == TABLE_2[table][method]


@pytest.fixture(scope="module")
def cisapride():
    if not CISAPRIDE.exists():
        pytest.skip("the cisapride data (Hartung and Knapp 2001) are not ours to distribute")
    return np.loadtxt(CISAPRIDE, delimiter=",", skiprows=1, usecols=(1, 2, 3, 4), unpack=True)


@pytest.mark.parametrize(("method", "weights"), TABLE_3)
def test_table_3(cisapride, method, weights):
    found = []
    for contrast in ("rd", "rr", "or"):
        add_half = "all" if weights == "iv" and contrast != "rd" else None
        result = rates.stratified(
            *cisapride, contrast=contrast, method=method, weights=weights, add_half=add_half
        )
        found += [result.estimate, result.lower, result.upper]
    assert in_print(found, TABLE_3[method, weights]) == TABLE_3[method, weights]


@pytest.mark.parametrize("contrast", ["rd", "rr", "or"])
def test_heterogeneity_of_cisapride(cisapride, contrast):
    # The paper gives one figure, 73%, for all three contrasts.
    assert abs(rates.stratified(*cisapride, contrast=contrast, method="tdas").I2 - 73) < 1


def single_cases():
    groups = defaultdict(list)
    with open(REFERENCE / "rates_single.csv", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            names = ("family", "contrast", "method", "level", "cc", "or_bias", "null")
            groups[tuple(row[name] for name in names)].append(row)
    return [pytest.param(*key, rows, id="-".join(key)) for key, rows in groups.items()]


@pytest.mark.parametrize(
    ("family", "contrast", "method", "level", "cc", "or_bias", "null", "rows"), single_cases()
)
def test_single_tables_agree_with_ratesci(family, contrast, method, level, cc, or_bias, null, rows):
    def column(name):
        return np.array([float(row[name]) for row in rows])

    result = rates.interval(
        *map(column, ["x1", "n1"] if contrast == "rate" else ["x1", "n1", "x2", "n2"]),
        contrast=contrast,
        family=family,
        method=method,
        level=float(level),
        cc=float(cc),
        or_bias=or_bias == "TRUE",
        null=float(null) if null else None,
    )
    for name in ["lower", "upper", "z"] if null else ["lower", "upper"]:
        assert_allclose(getattr(result, name), column(name), rtol=1e-5, atol=1e-7, err_msg=name)


def stratified_cases():
    return [
        pytest.param(case, row, id="-".join([case["name"], *list(row.values())[:3]]))
        for case in json.loads((REFERENCE / "rates_stratified.json").read_text(encoding="utf-8"))
        for row in case["results"]
    ]


@pytest.mark.parametrize(("case", "row"), stratified_cases())
def test_strata_agree_with_ratesci(case, row):
    options = {name: row[name] for name in ("contrast", "method", "weights")}
    result = rates.stratified(**case["data"], family=case["family"], **options)
    for name in {"estimate", "lower", "upper", "Q", "I2"} & set(row):
        assert_allclose(getattr(result, name), float(row[name]), rtol=1e-5, atol=1e-7, err_msg=name)
    assert_allclose(result.pvalue, row["p_two_sided"], rtol=1e-5)
