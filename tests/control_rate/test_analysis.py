"""Inputs, options and invariances of the plugin."""

import numpy as np
import pandas as pd
import pytest
from control_rate_oracle import CASES, draw_counts

import jaxlik as jl
from jaxlik.plugins.control_rate import analyse, from_counts, from_estimates, model

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

HOES = {name: np.array(column, float) for name, column in CASES["hoes"]["data"].items()}
METHODS = ("r", "rstar", "rstar_boundary")


def statistics(studies, null):
    test = model().fit(studies.y, {"gamma": studies.gamma}).test("beta1", null)
    return np.array([getattr(test, method).statistic for method in METHODS])


@pytest.mark.parametrize("seed", range(12))
def test_invariances(seed):
    rng = np.random.default_rng(seed)
    x1, n1, x2, n2 = counts = draw_counts(rng, 12, -1.5, -2.5, tau=0.1 + 0.05 * seed, sigma=1.0)
    expected = pytest.approx(statistics(from_counts(*counts, family="poisson"), 1.2), abs=1e-6)
    order = rng.permutation(12)
    assert statistics(from_counts(*(c[order] for c in counts), family="poisson"), 1.2) == expected
    assert statistics(from_counts(x1, n1 * 365, x2, n2 * 365, family="poisson"), 1.2) == expected
    ratio = from_counts(*counts, family="poisson", outcome="ratio")
    assert statistics(ratio, 0.2) == expected
    assert statistics(from_estimates(*ratio.y.T, ratio.gamma.reshape(-1, 4)), 0.2) == expected
    # Counting survivors in place of events mirrors both log odds, and keeps the slope.
    t1, t2 = x1 + np.ceil(n1), x2 + np.ceil(n2)
    mirrored = statistics(from_counts(t1 - x1, t1, t2 - x2, t2, family="binomial"), 1.2)
    assert statistics(from_counts(x1, t1, x2, t2, family="binomial"), 1.2) == pytest.approx(
        mirrored
    )


def test_the_log_ratio_has_the_papers_covariance_and_tests_zero():
    studies = from_counts(**HOES, family="poisson", outcome="ratio")
    np.testing.assert_allclose(studies.gamma[0], [[1 / 10 + 1 / 21, -1 / 21], [-1 / 21, 1 / 21]])
    analysis = analyse(studies)
    assert analysis.null == 0
    assert analysis.fit.params["beta1"] == pytest.approx(CASES["hoes"]["mle"][1] - 1)


def test_the_zero_count_correction():
    poisson = from_counts(**HOES, family="poisson", correction=0.25, labels="abcdefghijkl")
    assert poisson.corrected == ("b",)
    np.testing.assert_allclose(poisson.y[1], np.log([2 / 762, 0.25 / 756.5]))
    binomial = from_counts([3, 5], [9, 5], [2, 1], [8, 7], family="binomial")
    np.testing.assert_allclose(binomial.y, np.log([[3 / 6, 2 / 6], [5.5 / 0.5, 1.5 / 6.5]]))
    assert binomial.gamma[1, 0, 0] == pytest.approx(1 / 5.5 + 1 / 0.5)
    assert any("0.25" in note and "study b" in note for note in analyse(poisson).warnings)


@pytest.mark.slow
def test_covariates_against_least_squares_when_errors_vanish():
    rng = np.random.default_rng(4)
    xi, year = rng.normal(size=12), rng.uniform(1960, 2000, 12)
    eta = 0.7 * xi + 0.02 * year + 0.3 * rng.normal(size=12)
    gamma = np.tile(1e-10 * np.eye(2), (12, 1, 1))
    analysis = analyse(from_estimates(eta, xi, gamma, covariates={"year": year}))
    design = np.column_stack([np.ones(12), xi, year])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, eta)
    fitted = [analysis.fit.params[name] for name in ("beta0", "beta1", "year")]
    np.testing.assert_allclose(fitted, coefficients, rtol=1e-7)
    se = np.sqrt(squares / 9 * np.linalg.inv(design.T @ design)[1, 1])
    assert analysis.wls[1:] == pytest.approx((coefficients[1], se))


def test_a_slope_that_the_data_cannot_identify():
    counts = [20, 21, 19, 20, 22], [1000] * 5, [30, 31, 30, 29, 30], [1000] * 5
    with pytest.warns(jl.JaxlikWarning, match="not identified: sigma2 is estimated at 0"):
        analysis = analyse(from_counts(*counts, family="poisson"))
    summary = analysis.to_dict()
    assert "sigma2" in summary["on_boundary"]
    assert np.isnan([summary["estimates"]["beta1"], summary["tests"]["rstar"]["pvalue"]]).all()
    assert (summary["tests"]["r"]["lower"], summary["tests"]["r"]["upper"]) == (-np.inf, np.inf)


def with_value(name, value):
    column = HOES[name].copy()
    column[2] = value
    return HOES | {name: column}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (with_value("x1", np.nan), "study 3: x1 is nan"),
        (with_value("x2", -1), "study 3: x2 is -1.0; a count cannot be negative"),
        (with_value("n1", 0), "study 3: n1 is 0.0"),
        (with_value("x1", 9000) | {"family": "binomial"}, "study 3.*exceed the trials"),
        (HOES | {"n2": [1, 2]}, "n2 must have one value for each of the 12"),
        (HOES | {"correction": 0}, "study 2: x2 is 0.0.*needs a correction"),
        (HOES | {"correction": -1}, "0 or more"),
        (HOES | {"family": "normal"}, "family must be one of"),
        ({name: column[:2] for name, column in HOES.items()}, "too few studies"),
        (HOES | {"covariates": {"dose": np.ones(12)}}, "'dose' is constant"),
        (HOES | {"covariates": {"a": HOES["n1"], "b": 2 * HOES["n1"] + 1}}, "'b'.*collinear"),
        (HOES | {"covariates": {"mu": HOES["n1"]}}, "cannot be named 'mu'"),
    ],
)
def test_bad_counts(arguments, message):
    with pytest.raises(jl.InputError, match=message):
        analyse(from_counts(**{"family": "poisson"} | arguments))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, 2, 2, 1], "not positive definite"),
        ([-1, 0, 0, -1], "not positive"),
        ([1, 0, 0.5, 1], "not symmetric"),
    ],
)
def test_bad_covariances(row, message):
    with pytest.raises(jl.InputError, match=f"study 2: gamma .*{message}"):
        from_estimates([1, 2, 3], [1, 3, 2], [[1, 0, 0, 1], row, [1, 0, 0, 1]])


def test_pandas_columns_in_different_row_orders_are_refused():
    frame = pd.DataFrame(HOES)
    assert from_counts(**frame, family="poisson").corrected == ("2",)
    with pytest.raises(jl.InputError, match=r"x1 and n2 .* different orders"):
        from_counts(frame.x1, frame.n1, frame.x2, frame.n2[::-1], family="poisson")
    with pytest.raises(jl.InputError, match=r"eta and dose .* different orders"):
        from_estimates(frame.x1, frame.x2, [[1, 0, 0, 1]] * 12, covariates={"dose": frame.n1[::-1]})
