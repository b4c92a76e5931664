"""A Monte Carlo error gets a note where other draws might change the verdict, and only there."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import cauchy

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

Y = np.array([3.1, 0.9, 5.6, 2.2, 7.9, 1.4, 4.3])


def draw(key, p, x):
    # The salt does what another seed would, with nothing to compile.
    noise = jax.random.cauchy(jax.random.fold_in(key, x["salt"].astype(int)))
    return p["centre"] + p["scale"] * noise


def model(draws):
    params = {"centre": jl.real(3.0), "scale": jl.positive(1.0)}
    return jl.CustomModel(params, lambda p, x, y: cauchy.logpdf(y, *p.values()), draw, draws=draws)


ROUGH = model(30)


def doubted(result):
    return {m for note in result.notes if note.code == "monte_carlo_error" for m in note.methods}


def test_a_test_is_doubted_near_the_level_alone():
    fit = ROUGH.fit(Y, {"salt": 0})
    assert "rstar" in doubted(fit.test("centre", fit.interval("centre", method="rstar").upper))
    assert "r" not in doubted(fit.test("centre", fit.interval("centre", method="r").upper))
    assert not doubted(fit.test("centre", 3.5))


def test_a_joint_test_is_doubted_near_the_level_alone():
    fit = ROUGH.fit(Y, {"salt": 0})
    assert doubted(fit.joint_test(["centre"], fit.interval("centre").upper)) == {"wstar"}
    assert not doubted(fit.joint_test(["centre", "scale"], [3.5, 1.5]))


@pytest.mark.slow
def test_a_limits_error_is_its_spread_over_other_draws():
    fits = [ROUGH.fit(Y, {"salt": salt}) for salt in range(25)]
    intervals = [fit.interval("scale", method="rstar") for fit in fits]
    reported = np.sqrt(np.mean([np.square(each.mc_se) for each in intervals], axis=0))
    # The spread of 25 values is itself good to a seventh.
    assert reported == pytest.approx(np.std(intervals, axis=0, ddof=1), rel=0.4)
    assert fits[0].interval("scale", method="r").mc_se == (0, 0)


def test_more_draws_end_the_doubt_about_an_interval():
    assert doubted(ROUGH.fit(Y, {"salt": 0}).interval("centre", method="wald")) == {"wald"}
    assert not doubted(model(4000).fit(Y, {"salt": 0}).interval("centre", method="wald"))


def test_a_limit_is_doubted_beside_zero():
    lower = ROUGH.fit(Y, {"salt": 0}).interval("centre").lower
    assert doubted(ROUGH.fit(Y - lower, {"salt": 0}).interval("centre")) == {"rstar_guarded"}
