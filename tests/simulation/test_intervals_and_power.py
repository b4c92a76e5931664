"""Intervals in a batch, and their median length and the power in a study."""

import numpy as np
import pytest
from common_models import VARIANCES, normal, random_effects
from scipy import stats

import jaxlik as jl
from jaxlik.inference.batch import intervals as batch_intervals
from jaxlik.inference.testing.methods import METHOD_NAMES
from jaxlik.simulation.coverage.tallies import length_histogram, median_length

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

TRUTH, GRID, Z = {"mu": 1.0, "var": 2.0}, {"units": [8]}, stats.norm.ppf(0.975)
R_AS_T = np.sqrt(7 * np.expm1(Z**2 / 8))  # the t statistic at which r is z


@pytest.mark.parametrize("kernels", ["quick", "tuned"])
def test_limits_in_closed_form(use, kernels):
    use(kernels)
    y = np.random.default_rng(1).normal(size=(4, 8)) * [[1e-3], [1], [1], [1e4]]
    batch = normal.fit_batch(y, interest="mu", intervals=["r", "wald"])
    for method, t in (("r", R_AS_T), ("wald", Z * (7 / 8) ** 0.5)):
        reach = t * stats.sem(y, axis=1)
        np.testing.assert_allclose(batch.lower[method], y.mean(axis=1) - reach, rtol=1e-7)
        np.testing.assert_allclose(batch.upper[method], y.mean(axis=1) + reach, rtol=1e-7)
    assert batch.to_frame()["upper_r"].tolist() == batch.to_dict()["upper"]["r"]


@pytest.mark.parametrize("interest", ["mu", "tau2"])
def test_a_batch_gives_the_limits_of_lone_fits(use, monkeypatch, interest):
    use("tuned")
    y = np.random.default_rng(2).normal(0, np.sqrt(0.1 + VARIANCES), (12, 8))
    alone, of_one = [], batch_intervals._of_one
    monkeypatch.setattr(batch_intervals, "_of_one", lambda *a: alone.append(1) or of_one(*a))
    options = {"shared": {"v": VARIANCES}, "intervals": True, "level": 0.9, "thorough": True}
    batch = random_effects.fit_batch(y, interest=interest, **options)
    assert batch.on_boundary["tau2"].any()
    assert len(alone) <= 2
    for row, outcomes in enumerate(y):
        fit = random_effects.fit(outcomes, {"v": VARIANCES})
        for method in METHOD_NAMES:
            ours = (batch.lower[method][row], batch.upper[method][row])
            theirs = tuple(fit.interval(interest, level=0.9, method=method))
            assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-8, nan_ok=True)


def test_the_median_length_and_the_power_match_their_distributions(use, tmp_path):
    use("tuned")
    options = {"grid": GRID, "null": 0.0, "intervals": "r", "reps": 4000, "out": tmp_path}
    study = jl.simulate(normal, "mu", TRUTH, **options)
    (cell,) = study.cells
    length = 2 * R_AS_T * np.sqrt(2 * stats.chi2(7).median() / 7 / 8)
    assert abs(cell["median_length"]["r"] - length) < 4 * cell["mc_se_length"]["r"] < 0.03 * length
    assert np.isnan(cell["median_length"]["wald"])
    shifted = stats.nct(7, 2.0)
    power = shifted.sf(R_AS_T) + shifted.cdf(-R_AS_T)
    assert abs(cell["power"]["r"] - power) < 4 * cell["mc_se_power"]["r"] < 0.04
    assert abs(cell["coverage"]["r"] - (1 - 2 * stats.t(7).sf(R_AS_T))) < 4 * cell["mc_se"]["r"]
    assert study.settings == ["units"]
    assert "median length" in repr(study)
    assert study.to_frame().equals(jl.simulate(normal, "mu", TRUTH, **options).to_frame())


@pytest.mark.parametrize("seed", range(5))
def test_a_histogram_keeps_the_median(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.lognormal(rng.uniform(-20, 20), 1.0, rng.integers(20, 300))
    lengths[:4] = np.inf, np.inf, np.nan, 0.0
    assert median_length(length_histogram(lengths))[0] == pytest.approx(
        np.nanmedian(lengths), 0.003
    )
    assert median_length(length_histogram(np.array([1.0, np.inf, np.inf])))[0] == np.inf


def test_bad_input():
    y = np.ones((3, 8))
    for options, message in [
        ({"intervals": True}, "need an interest"),
        ({"interest": "mu", "intervals": "t"}, "intervals must be one of"),
        ({"interest": "mu", "intervals": 0.95}, "True, False or"),
        ({"interest": "mu", "intervals": True, "level": 95}, "level must be"),
    ]:
        with pytest.raises(jl.InputError, match=message):
            normal.fit_batch(y, **options)
    with pytest.raises(jl.InputError, match="null value var = -1"):
        jl.simulate(normal, "var", TRUTH, grid=GRID, null=-1)
    with pytest.raises(jl.InputError, match="cannot be named 'power'"):
        jl.simulate(normal, "mu", TRUTH, grid=GRID | {"power": [1]}, null=0)
