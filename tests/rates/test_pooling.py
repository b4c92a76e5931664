import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlik.toolkit.pooling import critical_value, i_squared, pool, pvalue

Y = np.array([0.42, -0.11, 0.87, 0.35, 1.3, 0.05, 0.61])
V = np.array([0.04, 0.09, 0.12, 0.02, 0.3, 0.06, 0.05])
DESIGN = np.column_stack([np.ones(7), [1988, 1991, 1995, 1996, 2001, 2004, 2009]])

# The last coefficient, its s.e., p-value and lower limit, from rma() of the R package metafor.
METAFOR = [
    ("iv", None, [0.38227272727, 0.086243936186, 9.3164341522e-06, 0.21323771846]),
    ("dl", None, [0.3995259829153, 0.1237409153044, 0.0012434130707, 0.1569982455047]),
    ("hksj", None, [0.399525982915, 0.137459142644, 0.027103516649, 0.063175577732]),
    ("iv", DESIGN, [0.0073418243974, 0.0126417088756, 0.5614008548893, -0.0174354697017]),
    ("dl", DESIGN, [0.0093210704228, 0.0188549258223, 0.6210538569784, -0.0276339051200]),
    ("hksj", DESIGN, [0.0093210704228, 0.0213141847118, 0.6801245104038, -0.0454687856389]),
]


@pytest.mark.parametrize(("method", "design", "expected"), METAFOR)
def test_agrees_with_metafor(method, design, expected):
    fit = pool(Y, V, design, method=method)
    estimate, se = np.ravel(fit.estimate)[-1], np.ravel(fit.se)[-1]
    lower = estimate - critical_value(0.95, fit.df) * se
    assert_allclose([estimate, se, pvalue(estimate / se, "two-sided", fit.df), lower], expected)
    spread = [0.042499716994, 10.44725] if design is None else [0.0608894551494, 10.1099654747785]
    assert_allclose([fit.tau2, fit.Q], spread)


@pytest.mark.parametrize("design", [None, DESIGN])
def test_a_batch_may_leave_studies_out(design):
    batch = pool([Y, [*Y[:6], np.nan]], [V, [*V[:6], np.inf]], design, method="hksj")
    for row, k in enumerate([7, 6]):
        alone = pool(Y[:k], V[:k], None if design is None else design[:k], method="hksj")
        for name in ("estimate", "se", "df", "tau2", "Q"):
            assert_allclose(getattr(batch, name)[row], getattr(alone, name), rtol=1e-9)


def test_tau2_survives_one_study_with_all_the_weight():
    # With two studies τ² = ((y₁ − y₂)² − v₁ − v₂) / 2.
    assert_allclose(pool([0.0, 3.0], [1e-20, 1.0]).tau2, 4.0)


def test_a_singular_design_is_undefined():
    assert np.isnan(pool(Y, V, np.ones((7, 2)), method="dl").estimate).all()


def test_i_squared():
    assert_allclose(i_squared([0.0, 3.0, 12.0, 0.0], [6, 6, 6, 0]), [0, 0, 50, 0])
