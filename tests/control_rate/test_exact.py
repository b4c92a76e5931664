"""Fits by the exact likelihood. All have twelve studies, so that they share their kernels."""

import exact_oracle as oracle
import jax
import numpy as np
import pytest
from scipy import special

import jaxlik as jl
from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.exact_arms import BinomialArm
from jaxlik.tables import read_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")]


def fit(events, sizes):
    return control_rate.exact_model("poisson").fit(events, {"sizes": sizes})


def brute_force(params, events, sizes):
    theta = list(params.values())
    studies = zip(events, sizes, strict=True)
    return sum(oracle.log_probability("poisson", theta, *study, points=60) for study in studies)


def draw(seed, beta0, mu, tau):
    rng = np.random.default_rng(seed)
    xi = rng.normal(mu, 1, 12)
    sizes = rng.uniform(100, 5000, (12, 2))
    rates = np.exp(np.stack([rng.normal(beta0 + xi, tau), xi], axis=1))
    return rng.poisson(sizes * rates).astype(float), sizes


@pytest.fixture(scope="module")
def hoes():
    counts = read_table("example:hoes").counts()
    return np.stack([counts.x1, counts.x2], 1), np.stack([counts.n1, counts.n2], 1)


def test_hoes_is_at_the_brute_force_maximum(hoes):
    fitted = fit(*hoes)
    test = fitted.test("beta1", 1.0)
    top = brute_force(fitted.params, *hoes)
    assert fitted.converged
    assert fitted.loglik == pytest.approx(top, abs=1e-8)
    drop = top - brute_force(test.constrained, *hoes)
    assert test.r.statistic == pytest.approx(-np.sqrt(2 * drop), abs=1e-7)
    for name, value in fitted.params.items():
        step = 1e-4 * fitted.se[name]
        moved = brute_force(fitted.params | {name: value + step}, *hoes)
        assert -1e-5 < moved - top < 0
    assert 0 < test.rstar.mc_error < 0.04


def test_large_counts_give_the_normal_models_inference():
    events, sizes = draw(2, beta0=0, mu=11, tau=1)
    assert events.max() > 1e9
    studies = control_rate.from_counts(
        *np.stack([events, sizes], -1).reshape(12, 4).T, family="poisson"
    )
    normal = control_rate.model().fit(studies.y, {"gamma": studies.gamma})
    exact = fit(events, sizes)
    assert exact.params == pytest.approx(normal.params, abs=1e-5)
    ours, theirs = exact.test("beta1", 0.3), normal.test("beta1", 0.3)
    assert ours.r.statistic == pytest.approx(theirs.r.statistic, abs=1e-6)
    # The limit is a full exponential family, where the draws cancel from r*.
    assert ours.rstar.statistic == pytest.approx(theirs.rstar.statistic, abs=1e-6)


def test_an_estimate_of_tau2_at_zero_is_a_maximum_on_the_bound():
    events, sizes = draw(1, beta0=-3, mu=-4, tau=0)
    fitted = fit(events, sizes)
    assert (events == 0).any()
    assert fitted.converged
    assert fitted.on_boundary == ["tau2"]
    assert fitted.loglik == pytest.approx(brute_force(fitted.params, events, sizes), abs=1e-8)
    assert brute_force(fitted.params | {"tau2": 1e-5}, events, sizes) < fitted.loglik


def test_a_batch_gives_what_single_fits_do(hoes):
    data = [hoes, draw(3, beta0=-3, mu=-2, tau=2), draw(1, beta0=-3, mu=-4, tau=0)]
    events, sizes = map(np.stack, zip(*data, strict=True))
    model = control_rate.exact_model("poisson")
    batch = model.fit_batch(events, {"sizes": sizes}, interest="beta1", null=1.0)
    assert not batch.failed.any()
    assert batch.on_boundary["tau2"].tolist() == [False, False, True]
    alone = fit(*data[1]).profile("beta1", [1.0])
    for method in ("r", "rstar", "rstar_boundary"):
        assert batch.statistics[method][1] == pytest.approx(getattr(alone, method)[0], abs=1e-6)


def test_corrected_counts_are_refused(hoes):
    events, sizes = hoes
    with pytest.raises(jl.InputError, match="logpdf"):
        fit(events + 0.5, sizes)


def test_binomial_draws_have_their_mean_on_either_side_of_even_odds():
    z, trials = np.array([[-2.0], [3.0]]), np.full((2, 4000), 50.0)
    events = BinomialArm.sample(jax.random.key(0), trials, z)
    assert events.mean(axis=1) == pytest.approx(50 * special.expit(z[:, 0]), abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: control_rate.exact_model("normal"), "family"),
        (lambda: control_rate.exact_model("poisson", ["sizes"]), "cannot be named 'sizes'"),
        (lambda: control_rate.exact_model("poisson", "age"), "list of names"),
        (lambda: fit(np.ones((12, 3)), np.ones((12, 3))), "two columns"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jl.InputError, match=message):
        call()
