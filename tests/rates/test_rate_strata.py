"""Stratified analyses, where the published values do not reach."""

import re

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from rates_oracle import exact_moments, z_from_moments
from scipy import stats

from jaxlik import InputError, JaxlikWarning
from jaxlik.plugins import rates

pytestmark = pytest.mark.usefixtures("quiet")

STRATA = np.array([[0, 3, 7, 1, 12], [20, 41, 60, 15, 90], [2, 0, 3, 4, 5], [22, 19, 58, 15, 45]])
Z = stats.norm.isf(0.025)
METHODS = [(m, w) for m in ("scas", "mn") for w in ("mh", "ivs", "inv", "mn")]
METHODS += [("tdas", "ivs"), ("an", "iv"), ("an", "mh"), ("dl", "iv"), ("hksj", "iv")]


def numbers(result):
    return [result.estimate, result.lower, result.upper, result.pvalue]


def moments(theta, contrast, **options):
    return np.transpose(
        [exact_moments(t, theta, contrast, "binomial", **options) for t in STRATA.T]
    )


@pytest.mark.parametrize("contrast", ["rd", "rr", "or"])
def test_mn_at_no_effect_is_cochran_mantel_haenszel(contrast):
    # From mantelhaen.test(correct = FALSE) in R.
    assert_allclose(
        rates.stratified(*STRATA, contrast=contrast, method="mn").z ** 2, 0.148930404957
    )


@pytest.mark.parametrize(
    ("family", "contrast", "method", "expected"),
    [  # The estimate and s.e. (of the log, for a ratio) and Q, from the R package metafor.
        ("binomial", "rd", "an", [0.011935073841, 0.030312653959, None]),
        ("binomial", "rr", "an", [0.12945264255, 0.33769150414, 4.82443034854]),
        ("binomial", "or", "an", [0.14237518839, 0.36547426811, 5.06641582207]),
        ("poisson", "rd", "an", [0.011935073841, 0.031322436871, None]),
        ("poisson", "rr", "an", [0.12945264255, 0.35343736514, 4.43564597016]),
        ("binomial", "rd", "dl", [0.0076861452440, 0.0390855193690, 8.5497122065420]),
        ("binomial", "rr", "dl", [0.10647560046, 0.41701927888, 4.82072789615]),
        ("binomial", "or", "dl", [0.10240726235, 0.47336608950, 5.06204811368]),
        ("poisson", "rd", "dl", [0.0121927157962, 0.0382417264193, 7.3907235021678]),
        ("poisson", "rr", "dl", [0.129522049341, 0.407498910444, 4.431014891179]),
    ],
)
def test_normal_methods_agree_with_metafor(family, contrast, method, expected):
    weights = "mh" if method == "an" else "iv"
    result = rates.stratified(
        *STRATA, family=family, contrast=contrast, method=method, weights=weights
    )
    estimate, upper = (np.array if contrast == "rd" else np.log)([result.estimate, result.upper])
    assert_allclose(estimate, expected[0])
    if (family, contrast, method) == ("binomial", "rd", "an"):
        # metafor has Sato's variance here; this is that of Greenland and Robins.
        x1, n1, x2, n2 = STRATA.astype(float)
        terms = (x1 * (n1 - x1) * n2**3 + x2 * (n2 - x2) * n1**3) / (n1 * n2 * (n1 + n2) ** 2)
        expected[1] = np.sqrt(terms.sum()) / (n1 * n2 / (n1 + n2)).sum()
    assert_allclose((upper - estimate) / Z, expected[1])
    if expected[2]:
        assert_allclose(result.Q, expected[2])


@pytest.mark.parametrize(("contrast", "or_bias"), [("rd", False), ("rr", False), ("or", True)])
def test_continuity_and_bias_corrections(contrast, or_bias):
    weights = np.array([1, 2, 3, 1, 5])
    result = rates.stratified(*STRATA, contrast=contrast, weights=weights, cc=0.5, or_bias=or_bias)
    a, (_, n1, _, n2) = weights / weights.sum(), STRATA
    s, v, third, p1, p2 = moments(result.upper, contrast, or_bias=or_bias)
    step = {
        "rd": 1 / (n1 * n2 / (n1 + n2)).sum(),
        "rr": a**2 @ (1 / n1 + result.upper / n2),
        "or": a**2 @ (1 / (n1 * p1 * (1 - p1)) + 1 / (n2 * p2 * (1 - p2))),
    }[contrast]
    assert_allclose(z_from_moments(a @ s + 0.5 * step, a**2 @ v, a**3 @ third), -Z)
    assert_allclose(result.strata.weight, a)


def test_tdas_prediction_interval_and_tau2():
    def parts(theta):
        s, v, *_ = moments(theta, "rd")
        w = 1 / v
        tau2 = max(0, w @ (s - w @ s / w.sum()) ** 2 - 4) / (w.sum() - w @ w / w.sum())
        a = 1 / (v + tau2) / (1 / (v + tau2)).sum()
        return a @ s, a @ (s - a @ s) ** 2 / 4, tau2

    result = rates.stratified(*STRATA, method="tdas")
    assert_allclose(result.tau2, parts(result.estimate)[2])
    assert result.Q == rates.stratified(*STRATA, weights="ivs").Q
    for limit, tail in zip(result.prediction, (0.975, 0.025), strict=True):
        score, variance, tau2 = parts(limit)
        assert_allclose(score / np.sqrt(variance + tau2), stats.t.ppf(tail, 3))
    assert rates.stratified(*STRATA[:, :2], method="tdas").prediction is None


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("weights", ["mh", "ivs", "mn"])
def test_a_single_rate_pools_to_its_totals(family, weights):
    options = {"contrast": "rate", "family": family, "null": 0.2, "cc": 0.5}
    pooled = rates.stratified(*STRATA[:2], weights=weights, **options)
    assert_allclose(numbers(pooled), numbers(rates.interval(*STRATA[:2].sum(1), **options)))


def test_tdas_for_a_single_rate_solves_its_equation():
    x, n = STRATA[:2]
    result = rates.stratified(x, n, contrast="rate", method="tdas")
    s, w = x / n - result.upper, n / (result.upper * (1 - result.upper))
    tau2 = max(0, w @ (s - w @ s / w.sum()) ** 2 - 4) / (w.sum() - w @ w / w.sum())
    a = 1 / (1 / w + tau2) / (1 / (1 / w + tau2)).sum()
    assert_allclose(a @ s / np.sqrt(a @ (s - a @ s) ** 2 / 4), stats.t.ppf(0.025, 4))


@pytest.mark.parametrize("table", [(12, 16, 1, 16), (5, 56, 0, 29), (0, 10, 0, 20)], ids=str)
@pytest.mark.parametrize("contrast", ["rd", "rr", "or"])
def test_one_stratum_is_the_single_table(table, contrast):
    for method, weights, cc in [
        ("scas", "ivs", 0.5),
        ("mn", "mn", 0),
        ("an", "iv", 0),
        ("an", "mh", 0),
    ]:
        options = {"contrast": contrast, "method": method, "cc": cc}
        pooled = rates.stratified(*np.array(table)[:, None], weights=weights, **options)
        assert_allclose(numbers(pooled), numbers(rates.interval(*table, **options)))
        assert pooled.Q == pooled.I2 == 0


@pytest.mark.parametrize(("method", "weights"), METHODS)
@pytest.mark.parametrize(
    ("contrast", "family"), [("rd", "poisson"), ("rr", "binomial"), ("or", "binomial")]
)
def test_order_of_arms_and_of_strata(contrast, family, method, weights):
    options = {"contrast": contrast, "family": family, "method": method, "weights": weights}
    unit = 1e6 if family == "poisson" else 1
    result = rates.stratified(*STRATA, **options)
    other = rates.stratified(*(STRATA * [[1], [unit], [1], [unit]])[[2, 3, 0, 1], ::-1], **options)
    with np.errstate(divide="ignore"):
        back = np.array([other.estimate, other.upper, other.lower])
        back = -unit * back if contrast == "rd" else 1 / back
    assert_allclose([*back, other.pvalue], numbers(result), rtol=1e-7)


def test_strata_without_information_are_dropped_and_reported():
    padded = np.hstack([[[0, 9], [30, 9], [0, 7], [25, 7]], STRATA])
    with pytest.warns(JaxlikWarning, match=re.escape("2 of 7 strata (a, b)")):
        result = rates.stratified(*padded, contrast="or", labels=list("abcdefg"))
    assert result.k == 5
    assert result.strata.status[:3] == ("dropped", "dropped", "kept")
    assert numbers(result) == numbers(rates.stratified(*STRATA, contrast="or"))
    assert list(result.to_frame().index) == [*"abcdefg", "pooled"]
    assert rates.stratified(*padded, contrast="rr").k == 6

    nothing = rates.stratified([0, 0], [5, 9], [0, 0], [7, 7], contrast="rr")
    assert (nothing.k, nothing.lower, nothing.upper, nothing.pvalue) == (0, 0, inf, 1)
    assert rates.stratified(*STRATA, weights=[0, 1, 1, 1, 1]).k == 4


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_stratum_without_variance_gets_a_half(family):
    padded = np.hstack([[[0], [30], [0], [25]], STRATA])
    with pytest.warns(JaxlikWarning, match="Adjusted.*1 of 6 strata"):
        result = rates.stratified(*padded, family=family, weights="ivs")
    adjusted = padded.astype(float)
    adjusted[:, 0] += [0.5, family == "binomial"] * 2
    s, v, third, *_ = np.transpose(
        [exact_moments(t, result.lower, "rd", family) for t in adjusted.T]
    )
    a = 1 / v / (1 / v).sum()
    assert_allclose(z_from_moments(a @ s, a**2 @ v, a**3 @ third), Z)
    assert result.to_dict()["strata"][0]["status"] == "adjusted"
    assert rates.stratified(*padded, family=family, weights="mh").warnings == ()


@pytest.mark.parametrize("method", ["tdas", "hksj"])
def test_identical_strata_warn_of_zero_width(method):
    with pytest.warns(JaxlikWarning, match="zero width"):
        result = rates.stratified([7] * 3, 30, 3, 33, contrast="rr", method=method)
    assert_allclose([result.lower, result.upper], 7 / 30 / (3 / 33))
    assert np.isnan(result.pvalue)


def test_a_rejected_null_inside_the_interval_is_flagged():
    strata = (
        [4, 6, 3, 62, 33],
        [123, 306, 231, 13598, 5069],
        [11, 29, 11, 248, 47],
        [139, 303, 220, 12867, 5808],
    )
    results = [
        rates.stratified(*strata, contrast="rr", method="tdas", null=null)
        for null in np.geomspace(0.001, 0.3, 12)
    ]
    for result in results:
        assert ("not_monotone" in result.flags) == (
            result.lower < result.null and result.pvalue < 0.05
        )
    assert any(result.flags for result in results)


@pytest.mark.parametrize(
    ("strata", "options", "message"),
    [
        (STRATA[:, :1], {"method": "tdas"}, "needs two or more strata"),
        (([0, 1], 9, [0, 2], 9), {"method": "hksj", "contrast": "rr"}, "got 1 of 2"),
        (([], [], [], []), {}, "one or more strata"),
        (STRATA[:, None], {}, "got the shape (1, 5)"),
        (STRATA, {"weights": "iv"}, "weights for method 'scas' must be one of mh, ivs, inv, mn"),
        (STRATA, {"weights": "mh", "method": "dl"}, "must be one of iv"),
        (STRATA, {"weights": [1, 2]}, "weights must hold 5 numbers"),
        (STRATA, {"weights": [1, 2, -1, 1, 1]}, "weights[2] = -1"),
        (STRATA, {"weights": [0] * 5}, "all zero"),
        (STRATA, {"weights": [1] * 5, "method": "tdas"}, "no weights of your own"),
        (STRATA, {"add_half": "all"}, "add_half is for"),
        (STRATA, {"method": "dl", "cc": 0.5}, "no option cc"),
        (STRATA, {"method": "mover-j"}, "method must be one of"),
        (STRATA, {"null": [0, 0.1]}, "null must be one number"),
    ],
)
def test_bad_input_names_its_cause(strata, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rates.stratified(*strata, **options)
