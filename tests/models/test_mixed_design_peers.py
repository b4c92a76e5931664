"""Mixed designs against lme4 and nlme, by maximum likelihood."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxlik as jl

pytestmark = pytest.mark.slow

REFERENCE = Path(__file__).parents[1] / "reference"
PEERS = json.loads((REFERENCE / "mixed_designs.json").read_text())
MADE = pd.read_csv(REFERENCE / "mixed_designs.csv").assign(one=1.0)
CHILDREN = pd.read_csv(REFERENCE / "orthodont_dropout.csv").assign(one=1.0)
CHILDREN = CHILDREN[(CHILDREN.child % 5 != 0) | (CHILDREN.visit != 2)]

TERMS = {
    "slopes": [jl.RandomEffects("ward", MADE.ward, MADE[["one", "x"]])],
    "uncorrelated": [jl.RandomEffects("ward", MADE.ward, MADE[["one", "x"]], correlated=False)],
    "nested": [jl.RandomEffects(name, MADE[name]) for name in ("site", "ward")],
    "crossed": [jl.RandomEffects(name, MADE[name]) for name in ("site", "rater")],
    "singular": [jl.RandomEffects(name, MADE[name]) for name in ("site", "ward")],
}


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
@pytest.mark.parametrize("name", ["nested", "singular", *slow("slopes", "uncorrelated", "crossed")])
def test_random_effects_agree_with_lme4(name):
    wanted, y = PEERS[name], MADE.flat if name == "singular" else MADE.y
    design = jl.MixedDesign(MADE[["one", "x", "arm"]], random=TERMS[name])
    fit = design.fit(y)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-7)
    assert ("site" in fit.on_boundary) == (name == "singular")
    for parameter in ("beta", "sigma2"):
        np.testing.assert_allclose(fit.params[parameter], wanted[parameter], atol=1e-5)
    for group, effects in design.predicted_effects(fit.params, y).items():
        variances = [each for key, each in wanted["variances"].items() if key.startswith(group)]
        np.testing.assert_allclose(np.ravel(fit.params[group]), np.ravel(variances), atol=1e-5)
        np.testing.assert_allclose(effects.mean.T.ravel(), wanted["effects"][group], atol=1e-5)
        np.testing.assert_allclose(effects.sd.T.ravel(), wanted["effects_sd"][group], atol=1e-5)
    residuals = design.residuals(fit.params, y)
    np.testing.assert_allclose(residuals.conditional, wanted["residuals"], atol=1e-5)


@pytest.mark.parametrize("name", ["ar1", *slow("us", "cs", "ar1_and_intercept")])
def test_repeated_measures_agree_with_nlme(name):
    wanted, y = PEERS[name], CHILDREN.distance
    design = jl.MixedDesign(
        CHILDREN[["one", "age", "girl"]],
        random=[jl.RandomEffects("tau2", CHILDREN.child)] * name.endswith("intercept"),
        repeated=jl.RepeatedMeasures(name.split("_")[0], CHILDREN.child, CHILDREN.visit),
    )
    fit = design.fit(y)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.params["beta"], wanted["beta"], atol=1e-4)
    if name == "us":
        sd = np.sqrt(np.diag(fit.params["Sigma"]))
        rho = (fit.params["Sigma"] / np.outer(sd, sd))[np.triu_indices(4, 1)]
    else:
        rho = fit.params["rho"]
        assert fit.params["sigma2"] == pytest.approx(wanted["sigma2"], rel=1e-4)
    np.testing.assert_allclose(rho, wanted["rho"], atol=1e-4)
    standardised = design.residuals(fit.params, y).standardised
    ours, theirs = standardised, np.array(wanted["standardised"])
    if name == "cs":  # nlme takes another square root there, with the same sums of squares
        ours, theirs = (np.bincount(CHILDREN.child, each**2) for each in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
