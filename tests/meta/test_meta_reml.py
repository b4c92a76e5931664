"""The rows by REML, and when they are the ones to report."""

import numpy as np
import pytest
from scipy import stats

from jaxlik.plugins import meta

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def test_with_moderators_the_answer_is_by_reml_and_near_the_exact_tests():
    """With equal variances the model is a linear regression, whose t, F and Q tests are exact."""
    rng, arm = np.random.default_rng(0), np.arange(9) % 3
    y, design = rng.normal(size=9) + 1.5 * (arm == 2), np.eye(3)[arm]
    studies = meta.from_effects(y, np.full(9, 0.01), covariates={"arm": np.array([*"abc"])[arm]})
    result = meta.analyse(studies, "~ arm")
    means, (squares,), *_ = np.linalg.lstsq(design, y)

    assert result.recommended == result.intervals["tau2"]["method"] == "rstar_reml"
    exact = 2 * stats.t.sf(abs(means[2] - means[0]) / np.sqrt(squares / 6 * 2 / 3), 6)
    errors = {m: abs(result.tests[m].pvalue - exact) for m in ("rstar_reml", "rstar_guarded")}
    assert errors["rstar_reml"] < min(errors["rstar_guarded"], 0.03 * exact)
    limits = [result.intervals["tau2"][end] for end in ("lower", "upper")]
    assert limits == pytest.approx(squares / stats.chi2.ppf([0.975, 0.025], 6) - 0.01, rel=0.005)

    joint, exact = (
        result.joint_tests["arm"],
        stats.f_oneway(*(y[arm == k] for k in range(3))).pvalue,
    )
    assert joint["recommended"] == "wstar_reml"
    assert joint["tests"]["wstar_reml"]["pvalue"] == pytest.approx(exact, rel=0.15)
    level = result.factors["arm"]["levels"]["a"]
    assert level["method"] == "rstar_reml"
    assert level["upper"] == pytest.approx(result.coefficients["Intercept"]["rstar_reml"].upper)
    assert "by wstar_reml" in repr(result).splitlines()[0]


def test_without_moderators_nothing_is_removed_for_the_mean(bcg):
    result = meta.analyse(bcg)
    by_engine = result.fit.reml("beta").test("beta[0]").rstar_guarded
    assert result.recommended == "rstar_guarded"
    assert result.tests["rstar_reml"].pvalue == pytest.approx(by_engine.pvalue, rel=1e-6)
