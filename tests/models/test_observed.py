"""Missing outcomes and unequal clusters, against densities of the observed outcomes alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxlik as jl

PARAMS = {"beta": jl.real([0.0, 0.0]), "tau2": jl.nonnegative(1.0), "sigma2": jl.positive(1.0)}


def growth_mean(p, x):
    return p["beta"][0] + p["beta"][1] * jnp.log(x["t"])


def growth_cov(p, x):
    return p["tau2"] + jnp.diag(p["sigma2"] / x["t"])


growth = jl.GaussianModel(PARAMS, growth_mean, growth_cov)

RNG = np.random.default_rng(3)
TIMES = RNG.uniform(1, 5, (7, 3))
Y = 1 + np.log(TIMES) + RNG.normal(size=(7, 1)) + 0.5 * RNG.normal(size=(7, 3))
SEEN = np.array([[1, 1, 1], [1, 0, 0], [0, 0, 0], [0, 1, 1], [1, 1, 0], [1, 0, 1], [1, 1, 1]]) > 0
THETA = np.array([0.7, 1.2, 0.9, 0.4])


def hidden(values, by=np.nan):
    return np.where(SEEN, values, by)


def moments(theta):
    for y, t, seen in zip(Y, TIMES, SEEN, strict=True):
        if seen.any():
            t = t[seen]
            yield y[seen], t, theta[0] + theta[1] * np.log(t), theta[2] + np.diag(theta[3] / t)


@pytest.fixture(scope="module")
def fit():
    return growth.fit(hidden(Y), {"t": hidden(TIMES)}, observed=SEEN)


@pytest.mark.parametrize("padding", [np.nan, np.inf, 0.0, -1.0, 7.0])
def test_nothing_at_an_unobserved_place_reaches_the_likelihood(padding):
    lik = growth.likelihood(hidden(Y, padding), {"t": hidden(TIMES, padding)}, observed=SEEN)
    loglik, score, information = 0.0, np.zeros(4), np.zeros((4, 4))
    for y, t, mean, cov in moments(THETA):
        loglik += stats.multivariate_normal(mean, cov).logpdf(y)
        design, weights = np.column_stack([t**0, np.log(t)]), np.linalg.inv(cov)
        parts, pull = [np.ones_like(cov), np.diag(1 / t)], weights @ (y - mean)
        score += [*design.T @ pull, *((pull @ a @ pull - np.sum(weights * a)) / 2 for a in parts)]
        information[:2, :2] += design.T @ weights @ design
        information[2:, 2:] += [
            [np.trace(weights @ a @ weights @ b) / 2 for a in parts] for b in parts
        ]
    assert lik.loglik(THETA) == pytest.approx(loglik, rel=1e-12)
    np.testing.assert_allclose(lik.score(THETA), score, rtol=1e-10)
    np.testing.assert_allclose(lik.expected_information(THETA), information, atol=1e-10)


def test_vectors_of_different_lengths_are_the_masked_table(fit):
    rows = [(y, t) for y, t, *_ in moments(THETA)]
    y, times = [list(y) for y, _ in rows] + [[]], [t for _, t in rows] + [np.array([])]
    ragged = growth.fit(y, {"t": pd.Series(times)})
    assert ragged.loglik == pytest.approx(fit.loglik, abs=1e-10)
    ours, theirs = (each.test("beta[1]", 0.0).rstar.statistic for each in (ragged, fit))
    assert ours == pytest.approx(theirs, abs=1e-7)


def test_a_long_frame_in_any_order_gives_the_same_fit(fit):
    frame = pd.DataFrame(
        {"id": np.repeat(list("abcdefg"), 3), "visit": np.tile([0, 4, 8], 7)}
        | {"y": hidden(Y).ravel(), "t": TIMES.ravel(), "remark": "none"}
    ).sample(frac=1, random_state=1)
    for occasion in (None, "visit"):
        with pytest.warns(jl.JaxlikWarning, match="y is missing in 8 of 21 rows"):
            units = jl.units(frame, "id", "y", occasion=occasion)
        assert growth.fit(*units).loglik == pytest.approx(fit.loglik, abs=1e-10)
    np.testing.assert_array_equal(units.y.sort_index(), hidden(Y))
    with pytest.raises(jl.InputError, match="id a has two rows with visit 4"):
        jl.units(pd.concat([frame, frame.loc[[1]]]), "id", "y", occasion="visit")


def test_padded_integers_still_index_a_parameter():
    model = jl.PoissonModel({"rate": jl.positive([1.0, 1.0])}, lambda p, x: p["rate"][x["arm"]])
    frame = pd.DataFrame({"id": [1, 1, 2, 3, 3], "arm": [0, 1, 1, 1, 0], "y": [2, 7, 0, 5, 1]})
    expected = stats.poisson.logpmf(frame.y, np.array([1.5, 4.0])[frame.arm]).sum()
    lik = model.likelihood(*jl.units(frame, "id", "y"))
    assert lik.loglik([1.5, 4.0]) == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(lik.expected_information([1.5, 4.0]), np.diag([2 / 1.5, 3 / 4]))


def test_binomial_counts_with_a_scalar_probability_and_a_named_mask():
    model = jl.BinomialModel(
        {"p": jl.bounded(0.5, 0, 1)}, lambda p, x: p["p"], lambda p, x: x["n"], observed="seen"
    )
    events, trials = np.floor(TIMES), np.ceil(2 * TIMES)
    lik = model.likelihood(hidden(events, -1.5), {"n": hidden(trials), "seen": 1 * SEEN})
    assert lik.loglik([0.3]) == pytest.approx(stats.binom.logpmf(events, trials, 0.3)[SEEN].sum())
    assert lik.expected_information([0.3])[0, 0] == pytest.approx(trials[SEEN].sum() / 0.21)


def test_a_custom_model_drops_whole_units_and_refuses_parts():
    def logpdf(p, x, y):
        return jnp.sum(jax.scipy.stats.gamma.logpdf(y, x["shape"], scale=p["scale"]))

    model = jl.CustomModel({"scale": jl.positive()}, logpdf, expected_logpdf=lambda t, p, x: 0.0)
    lik = model.likelihood([np.nan, 2.0, 3.0], {"shape": [np.nan, 2, 3]}, [False, True, True])
    assert lik.score([2.0])[0] == pytest.approx(5 / 4 - 5 / 2)
    with pytest.raises(jl.InputError, match="whole or not at all"):
        model.fit(Y**2, {"shape": 2.0}, observed=SEEN)


def test_a_scalar_mean_stands_for_every_outcome():
    model = jl.GaussianModel({"mu": jl.real()}, lambda p, x: p["mu"], lambda p, x: 1 + jnp.eye(3))
    expected = stats.multivariate_normal(np.full(3, 0.4), 1 + np.eye(3)).logpdf(Y).sum()
    assert model.likelihood(Y).loglik([0.4]) == pytest.approx(expected)


def test_a_summary_over_missing_covariates_is_refused_not_made_up():
    model = jl.GaussianModel(PARAMS, lambda p, x: p["beta"][1] * x["t"].mean(), growth_cov)
    with pytest.raises(
        jl.InputError, match="'t' is missing where y is not observed, but the model"
    ):
        model.likelihood(hidden(Y), {"t": hidden(TIMES)}, SEEN)


@pytest.mark.parametrize(
    ("y", "t", "observed", "message"),
    [
        (hidden(Y), TIMES, None, r"y\[1, 1\] is NaN.*observed="),
        (hidden(Y), TIMES, SEEN | True, r"y\[1, 1\] is NaN; it must be finite where observed"),
        (Y, hidden(TIMES), SEEN[::-1], r"t\[1, 2\] is NaN; it must be finite where y is observed"),
        (Y, TIMES, SEEN[0], "observed must have the shape of y"),
        (Y, TIMES, 2 * SEEN, "True and False"),
        (Y, TIMES, SEEN & False, "no data"),
        (Y, TIMES, SEEN & (np.arange(7) == 0)[:, None], "7 units give 3 outcomes"),
        ([[1, np.nan], [2]], [[1, 2], [3]], None, r"y\[0, 1\] is NaN"),
        ([[1, 2], [2]], [[1], [2, 3]], None, "not those of y"),
        ([[1, 2], 2], [[1, 2], [3]], None, "mixes numbers, vectors"),
    ],
)
def test_bad_masks_are_named(y, t, observed, message):
    with pytest.raises(jl.InputError, match=message):
        growth.fit(y, {"t": t}, observed=observed)


@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
def test_each_data_set_of_a_batch_has_its_own_mask():
    masks = np.stack([SEEN, SEEN[::-1], SEEN | True])
    y = np.where(masks, Y, np.nan)
    batch = growth.fit_batch(y, shared={"t": TIMES}, observed=masks, interest=["beta[1]"])
    alone = [growth.fit(each, {"t": TIMES}, mask) for each, mask in zip(y, masks, strict=True)]
    assert batch.loglik == pytest.approx([each.loglik for each in alone], abs=1e-9)
    expected = [each.test("beta[1]").rstar_guarded.statistic ** 2 for each in alone]
    assert batch.statistics["wstar"] == pytest.approx(expected, abs=1e-6)


def test_draws_have_the_marginal_distribution_and_the_same_gaps():
    lik = growth.likelihood(hidden(Y), {"t": hidden(TIMES)}, SEEN)
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: lik.sample(key, THETA)))(keys))
    np.testing.assert_array_equal(np.isfinite(drawn[0]), SEEN)
    *_, mean, cov = list(moments(THETA))[4]
    np.testing.assert_allclose(drawn[:, 5, ::2].mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(drawn[:, 5, ::2].T), cov, atol=0.04)
