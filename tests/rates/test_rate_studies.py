"""Exact coverage surfaces and the stratified simulation."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxlik import InputError, JaxlikWarning
from jaxlik.plugins import rates
from jaxlik.plugins.rates.contrasts import comparison_of
from jaxlik.plugins.rates.simulation import FIGURE_METHODS, METHODS, _StrataTask

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize(
    ("sizes", "family", "contrast", "method", "printed"),
    [((30, 30), "binomial", "or", "scas", 51.9), ((150, 50), "poisson", "rd", "mn", 40.4)],
)
def test_table_1(sizes, family, contrast, method, printed):
    surface = rates.coverage(*sizes, family=family, contrast=contrast, method=method)
    assert abs(surface.percent_proximate - printed) < 1.5


@pytest.mark.parametrize(
    ("sizes", "family", "contrast", "method", "max_rate"),
    [
        ((9, 14), "binomial", "rd", "an", 1.0),
        ((9, 14), "binomial", "or", "scas", 1.0),
        ((4000, 900), "binomial", "rr", "mover-j", 0.002),
        ((7.5, 3), "poisson", "rr", "mn", 2.0),
    ],
)
def test_surfaces_equal_the_plain_double_sum(sizes, family, contrast, method, max_rate):
    options = {"family": family, "contrast": contrast, "method": method}
    surface = rates.coverage(*sizes, max_rate=max_rate, grid=25, window=3, **options)
    x1, x2 = (np.arange(min(n, 70) + 1 if family == "binomial" else 70) for n in sizes)
    limits = rates.interval(x1[:, None], sizes[0], x2, sizes[1], **options)
    p1, p2 = (p[..., None, None] for p in surface.rates)
    law = stats.binom if family == "binomial" else lambda n, p: stats.poisson(n * p)
    chance = law(sizes[0], p1).pmf(x1[:, None]) * law(sizes[1], p2).pmf(x2)
    truth = {"rd": p1 - p2, "rr": p1 / p2, "or": p1 / p2 * (1 - p2) / (1 - p1)}[contrast]
    assert_allclose(surface.right, (chance * (limits.upper < truth)).sum((2, 3)), atol=1e-12)
    assert_allclose(surface.left, (chance * (limits.lower > truth)).sum((2, 3)), atol=1e-12)

    frame = surface.to_frame()
    assert_allclose(frame["right_average"][25 * 4 + 7], surface.right[3:6, 6:9].mean())
    assert_allclose(np.floor(frame["p1"] * 25 / max_rate), np.repeat(np.arange(25), 25))


def test_coverage_of_a_single_rate():
    surface = rates.coverage(30, contrast="rate", level=0.9, grid=50)
    x, p = np.arange(31), surface.rates[0][:, None]
    upper = rates.interval(x, 30, contrast="rate", level=0.9).upper
    assert_allclose(surface.right, (stats.binom.pmf(x, 30, p) * (upper < p)).sum(1), atol=1e-12)


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ((30,), {}, "give n1 and n2"),
        ((30, 0), {}, "n2 = 0"),
        ((30, 30), {"max_rate": 5}, "max_rate must be positive and at most 1"),
        ((30, 30), {"window": 4}, "window must be odd"),
        ((10**6, 10**6), {}, "outcomes to sum over"),
    ],
)
def test_coverage_refuses(sizes, options, message):
    with pytest.raises(InputError, match=message):
        rates.coverage(*sizes, **options)


def test_the_simulation_counts_what_stratified_reports():
    """On strata so sparse that some are dropped, and some data sets are lost."""
    study = _StrataTask("rr", "binomial", FIGURE_METHODS, 0.09, 0.06, 0.5, 8, 0.6)
    comparison = comparison_of("rr", "binomial")
    cell = {"strata": 3, "pattern": 1, "allocation": 1, "i2": 0}
    counts, _ = study.draw(comparison, cell, np.random.default_rng(3), 30)
    with np.errstate(all="ignore"):
        tally = study.tally(comparison, counts)
    data_sets = [data for data in np.stack(list(counts.columns().values()), 1) if data[0::2].any()]
    assert tally["failed"] == 30 - len(data_sets) > 0
    for name in FIGURE_METHODS:
        method, weights = METHODS[name]
        expected = np.zeros(3, int)
        for data in data_sets:
            try:
                result = rates.stratified(
                    *data, contrast="rr", method=method, weights=weights, level=0.6
                )
                expected[:2] += result.lower > 0.09 / 0.06, result.upper < 0.09 / 0.06
            except InputError:
                expected[2] += 1
        assert [tally[f"{name}:{what}"] for what in ("left", "right", "undefined")] == list(
            expected
        )
        assert expected.any()


def test_the_simulated_strata_are_as_described():
    study = _StrataTask("rd", "poisson", (), 0.2, 0.1, 0.5, 200, 0.95)
    cell = {"strata": 4, "pattern": 2, "allocation": 1, "i2": 50}
    assert list(study.arm_sizes(cell).sum(0)) == [615, 62, 62, 62]  # the paper's example
    cell["pattern"] = 1
    counts, _ = study.draw(comparison_of("rd", "poisson"), cell, np.random.default_rng(1), 20_000)
    observed = counts.x / counts.n
    assert_allclose(observed.mean((1, 2)), [0.2, 0.1], atol=1e-3)
    assert_allclose(observed[1].var(), 0.1 / 100 + 0.1**2 / 12, rtol=0.03)
    assert_allclose((observed[0] - observed[1]).var(), 2 * 0.3 / 100, rtol=0.03)


def test_region_3_of_figure_4_and_resuming(tmp_path):
    options = {"strata": 10, "allocation": 1, "pattern": 1, "i2": 0, "reps": 20_000, "workers": 1}
    study = rates.simulate(methods=["hksj", "tdas"], out=tmp_path, **options)
    (cell,) = study.cells
    for method, printed in {"hksj": 0.029, "tdas": 0.025}.items():
        assert abs(cell["right"][method] - printed) < 3 * cell["right_mc_se"][method]
    assert rates.simulate(methods=["hksj", "tdas"], out=tmp_path, **options).cells == study.cells
    assert list(study.to_frame()["method"]) == ["hksj", "tdas"]


def test_lost_data_sets_are_reported():
    with pytest.warns(JaxlikWarning, match="gave tdas no interval"):
        study = rates.simulate(
            strata=2,
            allocation=1,
            pattern=1,
            i2=0,
            contrast="rr",
            size=10,
            reps=200,
            methods="tdas",
        )
    assert study.cells[0]["undefined"]["tdas"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"i2": 0.25}, "for 25% write 25"),
        ({"strata": 1}, "strata must be a whole number, 2 or more"),
        ({"pattern": 3}, "pattern must be 1 or 2"),
        ({"size": 2}, "leaves an arm empty"),
        ({"p1": 1.2}, "p1 must be above 0 and below 1"),
        ({"p2": 0.9}, "lessen the spread"),
        ({"methods": ["scas"]}, "methods must be one of"),
    ],
)
def test_simulate_refuses(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rates.simulate(**options)
