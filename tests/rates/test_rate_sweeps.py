"""What must hold for every small table, and for the largest counts and exposures."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rates_oracle import exact_z, extreme_tables, small_tables
from scipy import stats

from jaxlik.plugins import rates

pytestmark = pytest.mark.usefixtures("quiet")

PAIRS = [("rd", "binomial"), ("rr", "binomial"), ("or", "binomial")]
PAIRS += [("rd", "poisson"), ("rr", "poisson")]
SINGLES = [("rate", "binomial"), ("rate", "poisson")]


def all_tables(contrast, family):
    tables = np.hstack([small_tables(20), extreme_tables(family, 3000, seed=1)])
    return np.unique(tables[:2], axis=1) if contrast == "rate" else tables


def is_inside(theta, contrast, family):
    high = 1 if family == "binomial" and contrast in ("rd", "rate") else np.inf
    return ((-high if contrast == "rd" else 0) < theta) & (theta < high)


@pytest.mark.parametrize("method", ["scas", "mn", "mover-j", "an"])
@pytest.mark.parametrize(("contrast", "family"), PAIRS + SINGLES)
def test_every_table_has_ordered_limits(contrast, family, method):
    result = rates.interval(
        *all_tables(contrast, family), contrast=contrast, family=family, method=method
    )
    assert np.all(result.lower <= result.upper)
    assert not np.any((result.estimate < result.lower) | (result.estimate > result.upper))
    assert_array_equal(np.isnan(result.estimate), result.flags.get("no_information", False))
    assert not {"undefined_limit", "undefined_test", "not_monotone"} & set(result.flags)

    if method in ("scas", "mn") and contrast != "rate":
        # The first 230² tables are a square of all arms, so its transpose swaps them.
        estimate, lower, upper, z = (
            getattr(result, name)[: 230**2].reshape(230, 230)
            for name in ("estimate", "lower", "upper", "z")
        )
        with np.errstate(divide="ignore"):
            mirror = np.negative if contrast == "rd" else np.reciprocal
            assert_allclose(mirror(upper.T), lower, rtol=1e-8, atol=1e-10)
            assert_allclose(mirror(estimate.T), estimate, rtol=1e-8, atol=1e-10)
        assert_allclose(-z.T, z, atol=1e-12)


@pytest.mark.parametrize("method", ["scas", "mn"])
@pytest.mark.parametrize(("contrast", "family"), PAIRS + SINGLES)
def test_p_is_alpha_at_the_limits(contrast, family, method):
    options = {"contrast": contrast, "family": family, "method": method}
    tables = small_tables(20)
    # The other half are mirror images, and their lower limits are these upper limits.
    tables = (
        np.unique(tables[:2], axis=1) if contrast == "rate" else tables[:, tables[1] >= tables[3]]
    )
    result = rates.interval(*tables, **options)
    for limits, alternative in ((result.lower, "greater"), (result.upper, "less")):
        inside = is_inside(limits, contrast, family)
        tested = rates.interval(
            *tables[:, inside], null=limits[inside], alternative=alternative, **options
        )
        assert_allclose(tested.pvalue, 0.025, rtol=1e-7)


@pytest.mark.parametrize(("contrast", "family"), PAIRS)
def test_extreme_tables_against_exact_arithmetic(contrast, family):
    tables = extreme_tables(family, 25, seed=2)
    result = rates.interval(*tables, contrast=contrast, family=family)
    for limits, target in (
        (result.lower, stats.norm.isf(0.025)),
        (result.upper, stats.norm.ppf(0.025)),
    ):
        inside = is_inside(limits, contrast, family)
        for table, limit in zip(tables.T[inside], limits[inside], strict=True):
            # The exact limit lies within a few bits of the double that stands for it.
            near = limit + 16 * np.spacing(abs(limit)) * np.array([-1, 1])
            low, high = sorted(exact_z(table, theta, contrast, family) for theta in near)
            assert low - 1e-8 < target < high + 1e-8, table


@pytest.mark.parametrize(("contrast", "family"), PAIRS)
@pytest.mark.parametrize("options", [{}, {"cc": 0.5}, {"level": 0.5}, {"level": 0.999}], ids=str)
def test_swapping_extreme_arms_mirrors_the_result(contrast, family, options):
    tables = extreme_tables(family, 200, seed=3)
    result = rates.interval(*tables, contrast=contrast, family=family, **options)
    swapped = rates.interval(*tables[[2, 3, 0, 1]], contrast=contrast, family=family, **options)
    assert np.all(result.lower <= result.upper)
    with np.errstate(divide="ignore"):
        mirror = np.negative if contrast == "rd" else np.reciprocal
        assert_allclose(mirror(swapped.upper), result.lower, rtol=1e-7)
        assert_allclose(mirror(swapped.estimate), result.estimate, rtol=1e-6)
    assert_allclose(-swapped.z, result.z, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", ["scas", "mn", "mover-j", "an"])
@pytest.mark.parametrize("contrast", ["rd", "rr", "rate"])
def test_poisson_results_do_not_depend_on_the_unit(contrast, method):
    arms = 2 if contrast == "rate" else 4
    tables = extreme_tables("poisson", 300, seed=4)[:arms]
    options = {"contrast": contrast, "family": "poisson", "method": method}
    years = rates.interval(*tables, **options)
    days = rates.interval(*tables * np.array([[1], [365.25]] * 2)[:arms], **options)
    factor = 1 if contrast == "rr" else 365.25
    for name in ("estimate", "lower", "upper"):
        assert_allclose(getattr(days, name) * factor, getattr(years, name), rtol=1e-6)
    assert_allclose(days.z, years.z, rtol=1e-9, atol=1e-12)


def test_a_table_gives_the_same_answer_alone_and_in_a_batch():
    tables = extreme_tables("binomial", 9000, seed=5)
    batch = rates.interval(*tables)
    for i in (0, 4095, 4096, 8191, 8192, 8999):
        alone = rates.interval(*tables[:, i])
        assert_allclose(
            [alone.estimate, alone.lower], [batch.estimate[i], batch.lower[i]], rtol=1e-12
        )


def test_new_lengths_and_options_compile_nothing(caplog):
    rates.interval(3, 10, 4, 12)
    with jax.log_compiles():
        for length in (2, 7, 5000):
            rates.interval(np.arange(length) % 10, 10, 4, 12, level=0.9, cc=0.5)
        rates.stratified([1, 2, 3], 10, [4, 2, 1], 12, method="tdas")
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
