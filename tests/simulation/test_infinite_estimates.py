"""Batches, studies and resampling keep the data sets in which an estimate is infinite."""

import numpy as np
import pytest
from scipy import special
from strata_oracle import STRATUM, TREATED, design, logistic, signed_roots

import jaxlik as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")]

TRUTH = np.array([1.0, -2.0, -1.0, -0.5, 0.0, 0.5, 1.5])
RISKS = special.expit(design("cells")["X"] @ TRUTH)


@pytest.mark.parametrize("route", ["quick", pytest.param("tuned", marks=pytest.mark.slow)])
def test_a_batch_agrees_with_single_fits(use, route):
    use(route)
    y, x = np.random.default_rng(0).binomial(2, RISKS, (20, 12)), design("treatment")
    y[0, TREATED == 0] = 0
    batch = logistic.fit_batch(y, shared=x, interest="b[0]", null=0.3, intervals="rstar_guarded")
    runs_off = np.isinf(batch.params["b"][:, 0])
    assert not batch.failed.any()
    assert 0 < runs_off.sum() < (~batch.converged).sum() < len(y)
    assert [note.code for note in batch.notes] == ["infinite_estimate", "many_nuisance"]
    assert np.array_equal(batch.flags["rstar_guarded"]["many_nuisance"], runs_off)
    for row, each in enumerate(y):
        fit = logistic.fit(each, x)
        assert batch.params["b"][row, 0] == pytest.approx(fit.params["b"][0], abs=1e-6)
        assert batch.se["b"][row] == pytest.approx(fit.se["b"], nan_ok=True)
        expected = signed_roots(each, STRATUM, TREATED, 0.3, 2)[0 if runs_off[row] else 1]
        assert batch.statistics["rstar_guarded"][row] == pytest.approx(expected, abs=1e-4)
        limits = [ends["rstar_guarded"][row] for ends in (batch.lower, batch.upper)]
        assert limits == pytest.approx(tuple(fit.interval("b[0]")), abs=1e-5)


def test_a_batch_of_joint_tests():
    y, x = np.random.default_rng(0).binomial(2, RISKS, (10, 12)), design("treatment")
    joint, scalar = (logistic.fit_batch(y, shared=x, interest=each) for each in (["b[0]"], "b[0]"))
    assert not joint.failed.any()
    assert joint.statistics["w"] == pytest.approx(scalar.statistics["r"] ** 2, abs=1e-6)


def test_a_study_counts_them_all():
    x, reps = design("cells"), 300
    study = jl.simulate(logistic, "b[0]", {"b": TRUTH}, covariates=x, reps=reps, seed=1)
    rows = study.to_frame().set_index("method")
    assert (rows["failed"] == 0).all()
    assert rows.loc["rstar_guarded", "undefined"] == 0 < rows.loc["rstar", "undefined"]
    assert rows.loc["rstar_guarded", "on_boundary"] > reps / 2


def test_a_bootstrap_loses_no_replicate():
    y = np.array([0, 0, 0, 2, 1, 2, 2, 2, 1, 0, 0, 1.0])
    fit = logistic.fit(y, design("cells"))
    assert jl.bootstrap(fit, "b[0]", reps=99).failed == 0
    assert jl.calibrate(fit, "b[0]", reps=39, level=None).failed == 0
