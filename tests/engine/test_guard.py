"""rstar_guarded against its definition, and the estimate at which a statistic is 0."""

import numpy as np
import pytest
from common_models import SAMPLE, VARIANCES, normal, random_effects
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


@pytest.mark.parametrize("interest", ["mu", "tau2"])
def test_the_guard_never_adds_to_irregular_evidence_and_leaves_the_rest(interest):
    rng, seen = np.random.default_rng(3), set()
    for spread in np.geomspace(0.05, 2, 40):
        fit = random_effects.fit(spread * rng.normal(size=8), {"v": VARIANCES})
        test = fit.test(interest, rng.uniform(0.01, 0.6))
        guarded, r = test.rstar_guarded, test.r.statistic
        corrected = test.rstar if interest in fit.on_boundary else test.rstar_boundary
        irregular = bool(fit.on_boundary) or test.constrained["tau2"] == 0
        irregular |= bool({"expected_information", "large_adjustment"} & set(corrected.flags))
        irregular |= "irregular" in guarded.flags and abs(corrected.statistic - r) > 1
        expected = np.median([0, r, corrected.statistic]) if irregular else corrected.statistic
        assert guarded.statistic == (r if np.isnan(expected) else expected)
        assert ("guarded" in guarded.flags) == (guarded.statistic != corrected.statistic)
        seen.add((irregular, "guarded" in guarded.flags))
    assert seen >= {(False, False), (True, False)}


def test_the_zero_of_rstar_is_nearly_median_unbiased():
    interval = normal.fit(SAMPLE).interval("var")
    exact = len(SAMPLE) * np.var(SAMPLE) / stats.chi2.median(len(SAMPLE) - 1)
    assert interval.estimate == pytest.approx(np.var(SAMPLE))
    assert interval.median_unbiased == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("scale", [0.1, 0.3, 1.0])
def test_the_statistic_is_zero_at_the_median_unbiased_estimate(scale):
    fit = random_effects.fit(scale * SAMPLE, {"v": VARIANCES})
    interval = fit.interval("tau2")
    assert interval.lower <= interval.median_unbiased < interval.upper
    statistic = fit.test("tau2", interval.median_unbiased).rstar_guarded.statistic
    assert statistic == pytest.approx(0, abs=1e-6)
