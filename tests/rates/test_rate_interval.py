"""Single tables: closed forms, edge cases, results and bad input."""

import json
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from rates_oracle import exact_z, small_tables
from scipy import optimize, stats

from jaxlik import InputError, JaxlikWarning
from jaxlik.plugins import rates
from jaxlik.plugins.rates.families import BINOMIAL, POISSON, Rate

Z = stats.norm.isf(0.025)


def test_moments_keep_their_digits_at_the_edges():
    p = np.array([0, 1e-200, 1e-12, 0.3, 0.5, 1 - 1e-12, 1, 1])
    q = np.array([1, 1, 1 - 1e-12, 0.7, 0.5, 1e-12, 1e-200, 0])
    assert_allclose(
        jax.jit(BINOMIAL.central_moments)(Rate(p, q)), [p * q, p * q * (q - p)], rtol=1e-12
    )
    assert_allclose(jax.jit(POISSON.central_moments)(Rate(p, 1)), [p, p], rtol=1e-12)


def test_single_rate_has_the_closed_form_of_appendix_a4():
    x, n = np.arange(1, 40), 40
    d, e = (Z**2 - 1) / (6 * n) - x / n, 1 - (Z**2 - 1) / (3 * n)
    a, b = e**2 + Z**2 / n, 2 * d * e - Z**2 / n
    root = np.sqrt(b**2 - 4 * a * d**2)
    result = rates.interval(x, n, contrast="rate")
    assert_allclose(
        [result.lower, result.upper], [-b - root, -b + root] / np.array(2 * a), rtol=1e-9
    )
    assert_allclose(result.estimate, (x + 1 / 6) / (n + 1 / 3), rtol=1e-9)
    assert result.null is None
    assert np.isnan(result.pvalue).all()


def test_one_event_has_no_spurious_lower_limit():
    assert rates.interval(1, 50, contrast="rate", level=0.999).lower == 0
    assert rates.interval(1, 50, contrast="rate", level=0.99).lower > 0


def test_limits_are_the_outermost_crossings():
    assert round(rates.interval(2, 58, 0, 6, level=0.99).lower, 3) == -0.508
    # Z falls through 0.67 on the left, jumps from −1 to 1 at 0, and falls through it again.
    result = rates.interval(0, 10, 0, 20, level=0.5)
    assert result.lower < 0 < result.upper
    z = exact_z((0, 10, 0, 20), result.lower, "rd", "binomial")
    assert_allclose(z, stats.norm.isf(0.25))


def test_the_estimate_is_the_root_nearest_the_crude_one():
    table = (2, 58, 0, 6)
    grid = np.linspace(-0.03, 0.05, 40)
    z = np.array([exact_z(table, theta, "rd", "binomial") for theta in grid])
    roots = np.array(
        [
            optimize.brentq(lambda t: exact_z(table, t, "rd", "binomial"), *grid[i : i + 2])
            for i in np.flatnonzero(z[1:] * z[:-1] < 0)
        ]
    )
    assert len(roots) == 3
    for cc in (0, 0.5):
        assert_allclose(rates.interval(*table, cc=cc).estimate, roots[abs(roots - 2 / 58).argmin()])


def test_two_close_roots_are_not_stepped_over():
    estimate = rates.interval(1, 1, 1, 8).estimate
    assert 0.861 < estimate < 0.875  # the others are 0.860 and 0.770
    assert abs(exact_z((1, 1, 1, 8), estimate, "rd", "binomial")) < 1e-9


def test_estimates_at_zero_cells():
    assert rates.interval(0, 10, 0, 20).estimate == 0
    assert rates.interval(10, 10, 20, 20, contrast="rr").estimate == 1
    scas, mn = (rates.interval(5, 56, 0, 29, contrast="rr", method=m) for m in ("scas", "mn"))
    assert scas.crude == mn.estimate == inf
    assert abs(exact_z((5, 56, 0, 29), scas.estimate, "rr", "binomial")) < 1e-9


def test_mn_at_no_effect_is_the_n_minus_1_chi_squared_test():
    pearson = stats.chi2_contingency([[900, 100], [300, 700]], correction=False).statistic
    expected = stats.chi2.sf(pearson * 1999 / 2000, 1)
    assert expected < 1e-160
    for contrast in ("rd", "rr", "or"):
        result = rates.interval(900, 1000, 300, 1000, contrast=contrast, method="mn")
        assert_allclose(result.pvalue, expected, rtol=1e-9)


def test_mover_b_uses_each_arms_prior():
    result = rates.interval(3, 20, 9, 25, method="mover-b", prior=[(2, 8), (1, 1)])
    (l1, p1, u1), (l2, p2, u2) = (
        stats.beta.ppf([0.025, 0.5, 0.975], *ab) for ab in [(5, 25), (10, 17)]
    )
    expected = p1 - p2 + np.array([-np.hypot(p1 - l1, u2 - p2), 0, np.hypot(u1 - p1, p2 - l2)])
    assert_allclose([result.lower, result.estimate, result.upper], expected)
    assert "Beta(2, 8) and Beta(1, 1)" in repr(result)

    rate = rates.interval(3, 20, contrast="rate", family="poisson", method="mover-b", prior=(2, 5))
    assert_allclose([rate.lower, rate.upper], stats.gamma.ppf([0.025, 0.975], 5, scale=1 / 25))
    default, jeffreys = (rates.interval(3, 20, 9, 25, method=m) for m in ("mover-b", "mover-j"))
    assert default.lower == jeffreys.lower


def test_wald_test():
    result = rates.interval(
        12, 16, 3, 16, contrast="rr", method="an", null=2, alternative="greater"
    )
    z = np.log(2) / np.sqrt(1 / 12 + 1 / 3 - 2 / 16)
    assert_allclose([result.z, result.pvalue], [z, stats.norm.sf(z)])


@pytest.mark.usefixtures("quiet")
def test_a_contrast_of_ones_own_agrees_with_the_built_in_one():
    ratio = rates.Contrast(
        name="my ratio",
        value=lambda p1, p2: jnp.exp(jnp.log(p1) - jnp.log(p2)),
        constraint=lambda theta, p2: theta * p2,
        range=(0, inf),
        null=1,
    )
    tables = small_tables(4)
    own, built_in = (rates.interval(*tables, contrast=c, null=1.3) for c in (ratio, "rr"))
    for name in ("estimate", "lower", "upper", "z"):
        assert_allclose(getattr(own, name), getattr(built_in, name), rtol=1e-6, atol=1e-9)


def test_a_contrast_that_contradicts_itself_is_refused():
    options = {"name": "d", "value": lambda p1, p2: p1 - p2, "range": (-1, 1)}
    with pytest.raises(InputError, match="must undo its value"):
        rates.interval(
            1, 9, 2, 9, contrast=rates.Contrast(constraint=lambda t, p: p - t, **options)
        )
    options["value"] = lambda p1, p2: p2 - p1
    with pytest.raises(InputError, match="must rise with p1"):
        rates.interval(
            1, 9, 2, 9, contrast=rates.Contrast(constraint=lambda t, p: p - t, **options)
        )


@pytest.mark.parametrize(
    ("table", "options", "flag", "limits"),
    [
        ((0, 10, 0, 20), {"contrast": "rr"}, "no_information", (0, inf)),
        ((10, 10, 20, 20), {"contrast": "or"}, "no_information", (0, inf)),
        ((5, 56, 0, 29), {"contrast": "or", "method": "an"}, "zero_cell", (0, inf)),
        ((5, 56, 0, 29), {"method": "rstar"}, "zero_cell", (-1, 1)),
        ((0, 10, 0, 20), {"method": "an"}, "zero_width", (0, 0)),
        (
            (1, 2),
            {"contrast": "rate", "method": "an"},
            "outside_range",
            0.5 + Z * np.array([-1, 1]) / 8**0.5,
        ),
    ],
)
def test_trouble_is_visible(table, options, flag, limits):
    with pytest.warns(JaxlikWarning) as caught:
        result = rates.interval(*table, **options)
    assert list(result.flags) == [flag]
    assert [str(warning.message) for warning in caught] == result.to_dict()["warnings"]
    assert "Warning:" in repr(result)
    assert_allclose([result.lower, result.upper], limits)


def test_results_broadcast_and_convert():
    with pytest.warns(JaxlikWarning, match=re.escape("In 1 of 6 tables ([0, 0])")):
        result = rates.interval([[0], [4]], 10, [0, 1, 2], 12, contrast="or")
    assert result.lower.shape == result.pvalue.shape == (2, 3)
    frame = result.to_frame()
    assert list(frame["no_information"]) == [True] + [False] * 5
    assert frame["upper"][4] == result.upper[1, 1] == result.to_dict()["upper"][1][1]
    assert "or_bias" in repr(result)
    assert "<table>" in result._repr_html_()

    one = rates.interval(4, 10, 1, 12, contrast="or", or_bias=True)
    assert type(one.lower) is float
    assert json.loads(json.dumps(one.to_dict()))["notes"] == []
    assert rates.interval(4, 10, 1, 12, null=[0, 0.1, 0.2]).pvalue.shape == (3,)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert rates.interval([], [], [], []).lower.shape == (0,)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (([1, -2], 9, 1, 9), {}, "x1[1] = -2: a count cannot be negative"),
        ((1, 9, [[1, 2], [12, 3]], 9), {}, "x2[1, 0] = 12 is more than n2 = 9"),
        ((1, 9, 0, [4, 0]), {}, "n2[1] = 0: the arm is empty"),
        ((1, 0, 0, 4), {"family": "poisson"}, "n1 = 0: the arm is empty"),
        ((0.3, 9, 1, 9), {}, "x1 = 0.3: a count must be a whole number"),
        ((1, 9.5, 1, 9), {}, "n1 = 9.5: a count must be a whole number (for exposure"),
        (([1, None], 9, 1, 9), {}, "x1[1] = nan: it is missing"),
        ((np.ma.array([1, 2], mask=[0, 1]), 9, 1, 9), {}, "x1[1] = nan: it is missing"),
        ((1, inf, 1, 9), {}, "n1 = inf"),
        (("a", 9, 1, 9), {}, "x1 must hold real numbers"),
        (([1, 2], [9, 9, 9], 1, 9), {}, "x1 (2,), n1 (3,)"),
        ((1, 9), {}, "give x2 and n2"),
        ((1, 9, 1, 9), {"contrast": "rate"}, "leave out x2 and n2"),
        ((1, 9, 1, 9), {"contrast": "or", "family": "poisson"}, "no odds ratio"),
        ((1, 9, 1, 9), {"level": 95}, "for 95% write 0.95"),
        ((1, 9, 1, 9), {"contrast": "rr", "null": 0}, "null = 0: it must lie strictly between"),
        ((1, 9, 1, 9), {"cc": True}, "cc must be a number"),
        ((1, 9, 1, 9), {"cc": -0.5}, "cc must be a number"),
        ((1, 9, 1, 9), {"cc": 0.5, "method": "an"}, "'an' has no option cc"),
        ((1, 9, 1, 9), {"or_bias": True}, "or_bias is for contrast 'or'"),
        ((1, 9, 1, 9), {"prior": (1, 1)}, "'scas' has no option prior"),
        ((1, 9, 1, 9), {"prior": (1, 0), "method": "mover-b"}, "prior[1] = 0"),
        ((1, 9, 1, 9), {"null": 0.1, "method": "mover-j"}, "no test"),
        ((1, 9), {"contrast": "rate", "alternative": "less"}, "alternative needs a null"),
        ((1, 9, 1, 9), {"method": "tdas"}, "use rates.stratified"),
        ((1, 9, 1, 9), {"labels": ["a", "b"]}, "labels must name each"),
    ],
)
def test_bad_input_names_its_cause(table, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        rates.interval(*table, **options)
