"""Sets of accepted values that come in several pieces, and ratios beyond their poles."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik.display import strict_json
from jaxlik.inference import routes
from jaxlik.inference.profile.pieces import accepted_pieces
from jaxlik.inference.testing.methods import METHOD_NAMES
from jaxlik.toolkit.answer import Answer
from jaxlik.toolkit.comparison import MethodRow, MethodTable

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

INF, PAIRS = math.inf, 10

# Two independent samples with one variance, whose means' ratio has Fieller's exact set.
means = jl.GaussianModel(
    {"mu": jl.real([1.0, 1.0]), "var": jl.positive(1.0)},
    mean=lambda p, x: p["mu"],
    cov=lambda p, x: p["var"] * jnp.eye(2),
)
with_ratio = jl.GaussianModel(
    {"psi": jl.real(1.0), "m": jl.real(1.0), "var": jl.positive(1.0)},
    mean=lambda p, x: p["m"] * jnp.stack([p["psi"], 1.0]),
    cov=lambda p, x: p["var"] * jnp.eye(2),
)


def ratio(p):
    return p["mu"][0] / p["mu"][1]


def with_means(first, second, seed=0):
    """Data whose means are so many standard errors from 0."""
    noise = np.random.default_rng(seed).normal(size=(PAIRS, 2))
    noise -= noise.mean(axis=0)
    return noise / np.sqrt(noise.var(axis=0, ddof=1).mean()) + np.divide(
        [first, second], PAIRS**0.5
    )


def fieller(first, second, t):
    """The roots of (first - psi second)^2 = t^2 (1 + psi^2)."""
    return np.sort(np.roots([second**2 - t**2, -2 * first * second, first**2 - t**2]))


# r is a function of t: r^2 = 2 PAIRS log(1 + t^2 / (2 PAIRS - 2)).
T_OF_R = np.sqrt((2 * PAIRS - 2) * np.expm1(stats.chi2.ppf(0.95, 1) / (2 * PAIRS)))
T_EXACT = stats.t.ppf(0.975, 2 * PAIRS - 2)


@pytest.mark.parametrize(
    ("first", "second"),
    [(4, 1), (-4, 1), (4, -0.2), (60, 1.2), (1.95, 0.3), (4, 0.003)],
    ids=["usual", "negative", "a negative denominator", "a deep gap", "a narrow gap", "far away"],
)
def test_fieller_s_set_as_a_function_and_as_a_parameter(first, second):
    y = with_means(first, second)
    for fit, interest in ((means.fit(y), ratio), (with_ratio.fit(y), "psi")):
        interval, (below, above) = (
            fit.interval(interest, method="r"),
            fieller(first, second, T_OF_R),
        )
        assert tuple(interval) == (-INF, INF)
        assert np.ravel(interval.pieces) == pytest.approx([-INF, below, above, INF], rel=1e-7)
        assert "holds_rejected" in interval.flags
        if abs(first) > T_EXACT:
            below, above = fieller(first, second, T_EXACT)
            found = np.ravel(fit.interval(interest).pieces)
            assert found == pytest.approx([-INF, below, above, INF], rel=0.01)


def test_a_gap_that_the_scan_s_values_would_step_over():
    first = np.sqrt(1.0002 * T_OF_R**2 - 0.8**2)
    pieces = means.fit(with_means(first, 0.8)).interval(ratio, method="r").pieces
    assert np.ravel(pieces)[1:3] == pytest.approx(fieller(first, 0.8, T_OF_R), rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_two_forms_agree(seed):
    rng = np.random.default_rng(seed)
    y = with_means(*rng.normal(0, [4, 2]), seed)
    function, parameter = means.fit(y), with_ratio.fit(y)
    nulls = np.tan(np.linspace(-1.55, 1.55, 9))
    found, expected = function.profile(ratio, nulls), parameter.profile("psi", nulls)
    for method in METHOD_NAMES:
        assert not np.isnan(expected.statistics[method]).any()
        assert found.statistics[method] == pytest.approx(expected.statistics[method], abs=1e-6)
    assert np.nanstd(found.modified_loglik - expected.modified_loglik) < 1e-6
    pieces = function.interval(ratio).pieces, parameter.interval("psi").pieces
    assert np.ravel(pieces[0]) == pytest.approx(np.ravel(pieces[1]), rel=1e-6)


@pytest.mark.slow
def test_other_functions_with_a_pole():
    y = with_means(4, 1)
    fit, parameter = means.fit(y), with_ratio.fit(y)
    for psi in (-30.0, -1.0, -0.1):
        expected = parameter.test("psi", psi).rstar.statistic
        angle = fit.test(lambda p: jnp.arctan(ratio(p)), np.arctan(psi))
        assert angle.rstar.statistic == pytest.approx(expected, abs=1e-7)
        # The reciprocal's estimate lies above these values too, so the sign is the same.
        inverse = fit.test(lambda p: 1 / ratio(p), 1 / psi)
        assert inverse.rstar.statistic == pytest.approx(expected, abs=1e-7)
    standardised = fit.test(lambda p: p["mu"][1] / p["var"] ** 0.5, -0.5)
    variation = fit.test(lambda p: p["var"] ** 0.5 / p["mu"][1], -2.0)
    assert variation.rstar.statistic == pytest.approx(standardised.rstar.statistic, abs=1e-7)


@pytest.mark.slow
def test_a_fold_takes_the_nearer_branch():
    fit = means.fit(with_means(-4, 1))
    for value in (0.01, 1.0, 9.0):
        squared = fit.test(lambda p: (p["mu"][0] - 0.1) ** 2, value)
        plain = fit.test("mu[0]", 0.1 - value**0.5)
        assert squared.rstar.statistic == pytest.approx(-plain.rstar.statistic, abs=1e-7)
    fit = means.fit(with_means(-1, 1))
    expected = (0, (fit.interval("mu[0]", method="r").lower - 0.1) ** 2)
    found = fit.interval(lambda p: (p["mu"][0] - 0.1) ** 2, method="r")
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "threshold", [np.inf, pytest.param(0.0, marks=pytest.mark.slow)], ids=["in turn", "vectorised"]
)
def test_a_batch_agrees_and_marks_the_gaps(threshold, monkeypatch):
    monkeypatch.setattr(routes, "_WORTH_VECTORISING", threshold)
    y = np.stack([with_means(*each) for each in [(4, 1), (4, 5), (1, 1), (60, 1.2)]])
    batch = means.fit_batch(y, interest=ratio, null=-2.0, intervals=["wald", "rstar"])
    assert batch.has_gap["rstar"].tolist() == [True, False, False, True]
    assert not batch.has_gap["wald"].any()
    assert "rstar has a gap" in repr(batch)
    for row, fit in enumerate(map(with_ratio.fit, y)):
        expected = fit.test("psi", -2.0).rstar.statistic
        assert batch.statistics["rstar"][row] == pytest.approx(expected, abs=1e-7)
        limits = batch.lower["rstar"][row], batch.upper["rstar"][row]
        assert limits == pytest.approx(fit.interval("psi", method="rstar"), rel=1e-7)


def test_pieces_are_shown_only_when_there_are_several():
    split, whole = (with_ratio.fit(with_means(4, second)).interval("psi") for second in (1, 5))
    assert whole.pieces == [(whole.lower, whole.upper)]
    assert "piece" not in repr(whole)
    assert "in 2 pieces" in repr(split)
    exported = json.loads(json.dumps(strict_json(split.to_dict())))["pieces"]
    assert exported == [["-inf", split.pieces[0][1]], [split.pieces[1][0], "inf"]]
    assert "artefact" not in split.warnings[-1]

    row = MethodRow.from_fit(jl.Statistic(2.5, 0.012), split)
    answer = Answer("psi", 4.0, MethodTable(rstar_guarded=row), 0.0, "two-sided", 0.95)
    assert [tuple(each[2:4]) for each in answer.headline().rows] == [tuple(split), *split.pieces]


def test_a_one_sided_interval_and_wald_s_have_one_piece():
    fit = with_ratio.fit(with_means(4, 5))
    for interval in (fit.interval("psi", alternative="less"), fit.interval("psi", method="wald")):
        assert interval.pieces == [tuple(interval)]


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        (lambda v: math.nan if abs(v) < 1.5 else 0.0, [-4, 4]),
        (lambda v: math.nan if abs(v) < 0.5 else 4.5 - abs(v), [-4, -2.5, 2.5, 4]),
        (lambda v: math.nan if -1.5 < v < 0.5 else 3.0 * (0 < v < 2.5), [-4, 0.5, 2.5, 4]),
        (lambda v: 3 / (v - 0.4), [-4, -1.1, 1.9, 4]),
        (
            lambda v: 9 * v * (abs(v) < 1.5) - 4.5 * (abs(v) < 1.5),
            [-4, -1.5, 5 / 18, 13 / 18, 1.5, 4],
        ),
    ],
    ids=["undefined", "undefined in a gap", "undefined beside one", "a pole", "a steep piece"],
)
def test_gaps_where_the_statistic_is_undefined_or_jumps(statistic, expected):
    values = np.arange(-4.0, 5.0).tolist()
    pieces = accepted_pieces(statistic, (-2, 2), values, (-4, 4), 1e-10)
    assert np.ravel(pieces) == pytest.approx(expected, abs=1e-8)
