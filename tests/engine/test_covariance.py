"""A covariance matrix as a parameter, inside and on its boundary."""

import itertools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")


def random_vectors(size):
    params = {"mu": jl.real(np.zeros(size)), "G": jl.covariance(np.eye(size), ldl=("d", "l"))}
    return jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["G"] + x["V"])


pairs = random_vectors(2)


def product_of(p):
    first = jnp.stack([1.0, p["l"]])
    return p["d"][0] * jnp.outer(first, first) + p["d"][1] * np.diag([0.0, 1.0])


# The same model in parameters with plain bounds, which is sound while the first variance is not 0.
by_factors = jl.GaussianModel(
    {"mu": jl.real([0.0, 0.0]), "d": jl.nonnegative([1.0, 1.0]), "l": jl.real(0.0)},
    lambda p, x: p["mu"],
    lambda p, x: product_of(p) + x["V"],
)


def correlation(p):
    return p["G"][0, 1] / jnp.sqrt(p["G"][0, 0] * p["G"][1, 1])


def draw(seed, factor, units=8):
    rng, factor = np.random.default_rng(seed), np.array(factor, float)
    roots = rng.normal(size=(units, len(factor), 5)) * rng.uniform(0.1, 0.4, (units, 1, 1))
    V = roots @ roots.mT
    noise = rng.normal(size=(units, len(factor), 1))
    return (np.linalg.cholesky(V + factor @ factor.T) @ noise)[..., 0], {"V": V}


def profiled(G, y, x):
    """The log-likelihood at the best mean."""
    precision = np.linalg.inv(G + x["V"])
    residuals = y - np.linalg.solve(precision.sum(0), np.einsum("nij,nj->i", precision, y))
    squares = np.einsum("ni,nij,nj", residuals, precision, residuals)
    return (np.linalg.slogdet(precision)[1].sum() - squares - y.size * np.log(2 * np.pi)) / 2


def brute_force(y, x, matrix=None, count=None):
    size, rng = y.shape[1], np.random.default_rng(0)
    matrix = matrix or (lambda free: free.reshape(size, size) @ free.reshape(size, size).T)
    starts = rng.normal(size=(3, count or size**2)) * [[1.0], [0.3], [0.1]]
    return -min(optimize.minimize(lambda f: -profiled(matrix(f), y, x), s).fun for s in starts)


REGULAR, SINGULAR = draw(1, [[2, 0], [1, 1.5]]), draw(3, [[1.5], [-0.6]])


@pytest.mark.parametrize("factor", [np.zeros((2, 1)), [[0], [1]], [[1], [-1]], np.eye(2)])
@pytest.mark.slow
def test_the_maximum_by_brute_force(factor):
    for seed in range(2):
        y, x = draw(seed, factor)
        fit = pairs.fit(y, x)
        assert fit.converged
        assert fit.loglik == pytest.approx(brute_force(y, x), abs=1e-7)


def test_each_loss_of_rank_is_reached_exactly():
    signs, V = (
        np.array(list(itertools.product([-1, 1], repeat=2)) * 2),
        np.tile(np.eye(2), (8, 1, 1)),
    )
    for y, G, on_boundary in [
        (signs * [3, 0.5], [[8, 0], [0, 0]], ["G[1,1]"]),
        (signs * [0.5, 3], [[0, 0], [0, 8]], ["G[0,0]"]),
        (signs * 0.5, [[0, 0], [0, 0]], ["G[0,0]", "G[1,1]"]),
        (signs[:, :1] * [2, -2], [[3.5, -3.5], [-3.5, 3.5]], ["G[0,1]"]),
        (signs * 2, [[3, 0], [0, 3]], []),
    ]:
        fit = pairs.fit(y, {"V": V})
        assert (fit.converged, fit.on_boundary, fit.unidentified) == (True, on_boundary, [])
        np.testing.assert_allclose(fit.params["G"], G, rtol=1e-12, atol=0 if on_boundary else 1e-12)


def test_zero_is_left_where_only_a_mixture_of_the_variables_gains():
    """Each variable alone varies less than its error would, but their sum varies more."""
    y = np.outer([-0.9, 0.9] * 4, [1, 1])
    fit = pairs.fit(y, {"V": np.tile(np.eye(2), (8, 1, 1))}, start={"G": np.zeros((2, 2))})
    np.testing.assert_allclose(fit.params["G"], np.full((2, 2), 0.31), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("data", "on_boundary"), [(REGULAR, []), (SINGULAR, ["G[0,1]"])])
def test_every_statistic_is_that_of_plain_parameters(data, on_boundary):
    fit, peer = pairs.fit(*data), by_factors.fit(*data)
    assert fit.on_boundary == on_boundary
    np.testing.assert_allclose(fit.params["G"], product_of(peer.params), rtol=1e-9)
    for ours, theirs, null in [
        ("mu[1]", "mu[1]", 0.6),
        ("G[0, 0]", "d[0]", 0.8),
    ]:
        found, expected = fit.test(ours, null), peer.test(theirs, null)
        for method in ("wald", "r", "rstar", "rstar_boundary", "rstar_guarded"):
            assert found.statistics[method].statistic == pytest.approx(
                expected.statistics[method].statistic, rel=1e-6
            )


@pytest.mark.parametrize("data", [REGULAR, SINGULAR, draw(0, [[0.3], [0.0]])])
@pytest.mark.slow
def test_the_order_and_units_of_the_variables_do_not_matter(data):
    (y, x), units = data, np.array([1e3, 1e-2])
    fit = pairs.fit(y, x)
    other = pairs.fit(y[:, ::-1] * units, {"V": x["V"][:, ::-1, ::-1] * np.outer(units, units)})
    for ours, theirs, null, unit in [
        ("mu[0]", "mu[1]", 1.0, 1e-2),
        ("G[1,1]", "G[0,0]", 3.0, 1e6),
        ("G[0,1]", "G[0,1]", 0.4, 10),
    ]:
        found, expected = other.test(theirs, null * unit), fit.test(ours, null)
        for method, statistic in expected.statistics.items():
            assert found.statistics[method].statistic == pytest.approx(
                statistic.statistic, rel=1e-6, nan_ok=True
            )


@pytest.mark.slow
@pytest.mark.parametrize("data", [REGULAR, SINGULAR])
def test_constraints_that_meet_the_boundary(data):
    def with_correlation(rho):
        return lambda sd: np.outer(abs(sd), abs(sd)) * [[1, rho], [rho, 1]]

    fit = pairs.fit(*data)
    for interest, null, matrix in [
        ("G[0,0]", 0.0, lambda sd: np.diag([0, sd[1] ** 2])),
        ("G[1,1]", 0.0, lambda sd: np.diag([sd[0] ** 2, 0])),
        ("G[0,1]", 0.0, with_correlation(0.0)),
        *((correlation, rho, with_correlation(rho)) for rho in (-0.9, 0.5, 0.99, 1.0)),
    ]:
        drop = fit.loglik - brute_force(*data, matrix, 2)
        assert fit.test(interest, null).r.statistic ** 2 == pytest.approx(2 * drop, abs=1e-4)


@pytest.mark.slow
def test_a_correlation_of_one_is_an_interest_on_its_bound():
    fit = pairs.fit(*SINGULAR)
    assert "interest_on_bound" in fit.test(correlation, -0.5).rstar_boundary.flags
    assert "interest_on_bound" not in fit.test("G[1,1]", 0.5).rstar_boundary.flags
    assert tuple(fit.interval(correlation, method="r")) == pytest.approx((-1, 1))
    assert "G is estimated with a correlation of -1" in fit.warnings[0]


def test_values_are_matrices():
    fit, G = pairs.fit(*REGULAR), np.array([[2.0, -1.0], [-1.0, 1.5]])
    assert fit.se["G"][1, 0] == fit.se["G"][0, 1] == fit.test("G[0,1]").se
    likelihood, (y, x) = pairs.likelihood(*REGULAR), REGULAR
    assert likelihood.loglik(fit.params) == pytest.approx(profiled(fit.params["G"], y, x))
    assert product_of({"d": fit.params["d"], "l": fit.params["l"][0]}) == pytest.approx(
        fit.params["G"]
    )
    same = [{"mu": [0, 0], "G": G}, {"mu": [0, 0], "d": [2, 1], "l": [-0.5]}, [0, 0, 2, -1, 1.5]]
    assert np.ptp([likelihood.loglik(theta) for theta in same]) == 0


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: jl.covariance([1, 2]), "square matrix"),
        (lambda: jl.covariance([[1, 2], [2, 1]]), "not positive semidefinite"),
        (lambda: jl.covariance([[0, 1e-9], [1e-9, 1]]), "not positive semidefinite"),
        (lambda: jl.covariance([[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: jl.covariance([[np.nan]]), "not finite"),
        (lambda: pairs.fit(*REGULAR, start={"G": [[1, 2], [2, 1]]}), "'G' is not positive"),
        (lambda: pairs.fit(*REGULAR, start={"G": [1, 0, 1]}), r"shape \(2, 2\)"),
        (lambda: pairs.fit(*REGULAR).test("G"), "is a matrix; name one element"),
        (lambda: pairs.fit(*REGULAR).test("G[0,2]"), "unknown parameter"),
        (lambda: pairs.fit(*REGULAR).test("G[1,1]", -1), "outside its range"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(jl.InputError, match=message):
        action()


@pytest.mark.slow
def test_a_batch_agrees_with_lone_fits():
    sets = [draw(seed, [[0.7], [0.2]]) for seed in range(12)]
    y, V = np.stack([each[0] for each in sets]), np.stack([each[1]["V"] for each in sets])
    batch = pairs.fit_batch(y, {"V": V}, interest="G[1,1]", null=0.3)
    for row, data in enumerate(sets):
        fit = pairs.fit(*data)
        np.testing.assert_allclose(batch.params["G"][row], fit.params["G"], rtol=1e-8, atol=1e-12)
        assert batch.on_boundary["G"][row].any() == bool(fit.on_boundary)
        expected = fit.test("G[1,1]", 0.3).rstar_guarded.statistic
        assert batch.statistics["rstar_guarded"][row] == pytest.approx(expected, rel=1e-6)


def test_resampling_at_a_singular_estimate():
    fit = pairs.fit(*SINGULAR)
    resampled = jl.bootstrap(fit, "mu[0]", 0.6, reps=200, seed=1)
    assert resampled.failed == 0
    assert resampled.pvalue == pytest.approx(fit.test("mu[0]", 0.6).rstar_guarded.pvalue, abs=0.1)


def test_a_study_takes_a_singular_matrix_for_the_truth():
    truth = {"mu": [0, 0], "G": [[1, 1], [1, 1]]}
    study = jl.simulate(pairs, "mu[0]", truth=truth, covariates=REGULAR[1], reps=100, seed=1)
    (cell,) = study.cells
    assert cell["failed"] == 0
    assert 40 < cell["on_boundary"] < 90  # a half in large samples, and more in small ones


@pytest.mark.slow
def test_the_checker_keeps_to_definite_matrices():
    (y, x), least = SINGULAR, []

    def score(theta):
        G = theta[[[2, 3], [3, 4]]]
        least.append(np.linalg.eigvalsh(G)[0])
        precision = np.linalg.inv(G + x["V"])
        weighted = np.einsum("nij,nj->ni", precision, y - theta[:2])
        slopes = (weighted.T @ weighted - precision.sum(0)) / 2
        return np.array([*weighted.sum(0), slopes[0, 0], 2 * slopes[0, 1], slopes[1, 1]])

    assert jl.check(pairs.likelihood(y, x), score=score).ok
    assert min(least) > 0


@pytest.mark.slow
def test_a_singular_fit_of_lme4():
    """lmer(Reaction ~ Days + (Days | Subject), REML = FALSE) on part of its sleepstudy."""
    table = pd.read_csv(Path(__file__).parents[1] / "reference" / "sleepstudy.csv")
    y, Z = table["Reaction"].to_numpy().reshape(18, 10)[6:12, :5], np.vander(range(5), 2, True)
    model = jl.GaussianModel(
        {"beta": jl.real([0, 0]), "G": jl.covariance(np.eye(2)), "sigma2": jl.positive()},
        lambda p, x: Z @ p["beta"],
        lambda p, x: Z @ p["G"] @ Z.T + p["sigma2"] * np.eye(5),
    )
    fit = model.fit(y)
    assert (fit.on_boundary, fit.loglik) == (["G[0,1]"], pytest.approx(-129.318965903, abs=1e-8))
    expected = [262.9997067, 4.8201233, 419.484157, 67.489097, 10.858046, 174.000797]
    assert list(fit.to_dict()["estimates"].values()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_three_variables_in_any_order():
    triples, ranks = random_vectors(3), set()
    for seed, factor in enumerate([0.01 * np.eye(3), [[0], [1], [1]], np.eye(3, 2), 2 * np.eye(3)]):
        y, x = draw(seed, factor, units=12)
        fit = triples.fit(y, x)
        assert fit.loglik == pytest.approx(brute_force(y, x), abs=1e-7)
        ranks.add(rank := np.linalg.matrix_rank(fit.params["G"], 1e-13))
        assert bool(fit.on_boundary) == (rank < 3)
        expected = fit.test("mu[0]", 0.5).rstar_boundary.statistic
        for order in ([1, 2, 0], [2, 1, 0]):
            other = triples.fit(y[:, order], {"V": x["V"][:, order][:, :, order]})
            assert other.test("mu[2]", 0.5).rstar_boundary.statistic == pytest.approx(expected)
    assert ranks >= {1, 2, 3}
