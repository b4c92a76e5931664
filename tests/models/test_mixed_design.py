"""A mixed design's rotated units, against the dense likelihood of its rows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik.likelihood.unit_sums import sum_for
from jaxlik.numerics.sampling import sample_chi_square

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(5)
ROWS = 96
ROW = np.arange(ROWS)
X = np.column_stack([np.ones(ROWS), ROW % 4, ROW // 48, RANDOM.normal(size=ROWS)])
SLOPES = X[:, :2]
UNEQUAL = np.repeat(np.arange(9), [1, 1, 2, 3, 5, 8, 13, 21, 42])
Y = RANDOM.normal(size=ROWS) + RANDOM.normal(size=9)[UNEQUAL] + X[:, 1]
SEEN = RANDOM.random(ROWS) < 0.85
G = np.array([[0.8, -0.2], [-0.2, 0.3]])
SIGMA = 0.5 + np.diag([0.5, 1.0, 1.5, 2.0])


def design_of(random=(), structure=None, rows=ROW, columns=X):
    """Each term is (groups, Z, correlated)."""
    terms = [
        jl.RandomEffects(f"g{k}", groups[rows], None if Z is None else Z[rows], correlated=is_full)
        for k, (groups, Z, is_full) in enumerate(random)
    ]
    repeated = structure and jl.RepeatedMeasures(structure, ROW[rows] // 4, ROW[rows] % 4)
    return jl.MixedDesign(columns[rows], random=terms, repeated=repeated)


def truth_of(design):
    p = {"beta": np.linspace(0.5, 1.0, design.X.shape[1])}
    structure = design.repeated and design.repeated.structure
    p |= {"Sigma": SIGMA} if structure == "us" else {"sigma2": 1.3}
    p |= {"rho": -0.25} if structure in ("cs", "ar1") else {}
    for term in design.random:
        p[term.name] = G if term.correlated else 0.7 if term.size == 1 else np.diag(G)
    return p


def dense_covariance(design, p):
    if (repeated := design.repeated) is None:
        cov = p["sigma2"] * np.eye(len(design.X))
    else:
        lags = abs(repeated.places[:, None] - repeated.places)
        if repeated.structure == "us":
            within = p["Sigma"][np.ix_(repeated.places, repeated.places)]
        else:
            within = p["sigma2"] * p["rho"] ** (lags if repeated.structure == "ar1" else lags > 0)
        cov = within * (repeated.codes[:, None] == repeated.codes)
    for term in design.random:
        matrix = p[term.name] if term.correlated else np.diag(np.atleast_1d(p[term.name]))
        cov = cov + term.Z @ matrix @ term.Z.T * (term.codes[:, None] == term.codes)
    return cov


def intercept(groups):
    return groups, None, True


DESIGNS = {
    "no random effects": {},
    "unequal clusters": {"random": [intercept(UNEQUAL)]},
    "slopes, with clusters of one row": {"random": [(UNEQUAL, SLOPES, True)]},
    "uncorrelated slopes": {"random": [(UNEQUAL, SLOPES, False)]},
    "a slope that is 0 in some clusters": {"random": [(UNEQUAL, X[:, 2], True)]},
    "balanced slopes": {"random": [(ROW // 4, SLOPES, True)], "columns": X[:, :3]},
    "no residual rows": {"random": [(ROW // 2, X[:, [0, 3]], True)]},
    "nested": {"random": [intercept(ROW // 16), intercept(ROW // 4)], "rows": SEEN},
    "nested slopes": {"random": [(ROW // 16, SLOPES, True), (ROW // 4, SLOPES, False)]},
    "balanced and crossed": {"random": [intercept(ROW // 6), intercept(ROW % 6)]},
    "crossed": {"random": [intercept(UNEQUAL), intercept(ROW % 5)]},
    "us": {"structure": "us", "rows": SEEN, "columns": X[:, :3]},
    "cs": {"structure": "cs", "rows": SEEN},
    "ar1 in centres": {"structure": "ar1", "rows": SEEN, "random": [intercept(ROW // 20)]},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_likelihood_and_the_predictions_are_those_of_the_rows(name):
    given = DESIGNS[name]
    rows = np.random.default_rng(1).permutation(ROW[given.get("rows", ROW)])
    design, y = design_of(**given | {"rows": rows}), Y[rows]
    p = truth_of(design)
    cov, mean = dense_covariance(design, p), design.X @ p["beta"]
    loglik = design.model.likelihood(design.outcomes(y), design.covariates).loglik(p)
    assert loglik == pytest.approx(stats.multivariate_normal(mean, cov).logpdf(y), rel=1e-12)

    of_residuals = dense_covariance(design, p | {t.name: 0 * p[t.name] for t in design.random})
    conditional = of_residuals @ np.linalg.solve(cov, y - mean)
    np.testing.assert_allclose(design.residuals(p, y).conditional, conditional, atol=1e-11)


def test_the_units_do_not_grow_with_the_clusters():
    def shape(copies):
        groups = np.tile(UNEQUAL, copies)
        term = jl.RandomEffects("G", groups, np.tile(SLOPES, (copies, 1)))
        return jl.MixedDesign(np.tile(X, (copies, 1)), random=term).covariates["X"].shape

    assert shape(100) == shape(1)


def test_a_balanced_crossed_design_falls_into_single_contrasts():
    assert design_of(**DESIGNS["balanced and crossed"]).covariates["X"].shape[1] == 1


def test_one_large_block_does_not_widen_the_others():
    wards = np.r_[ROW[:60], 60 + np.repeat(np.arange(8), np.arange(1, 9))]
    design = design_of([intercept(np.minimum(ROW // 2, 30)), intercept(wards)])
    units, width, _ = design.covariates["X"].shape
    assert width == 8
    assert units <= np.ceil((60 + 8 + 4) / 8)


def test_designs_of_one_structure_share_a_model_that_can_be_pickled():
    one, other = design_of([intercept(UNEQUAL)]), design_of([intercept(UNEQUAL[::-1])], rows=SEEN)
    assert one.model is other.model
    copy = pickle.loads(pickle.dumps(one))
    assert copy.model is one.model
    assert pickle.loads(pickle.dumps(one.model)).names == one.model.names


def test_a_batch_of_outcomes_is_rotated_row_by_row():
    design = design_of(**DESIGNS["balanced slopes"])
    both = design.outcomes([Y, Y[::-1]])
    np.testing.assert_allclose(both[1], design.outcomes(Y[::-1]), atol=1e-12)


def test_another_basis_and_other_units_give_the_same_fit():
    design = design_of([intercept(UNEQUAL)])
    fit, basis = design.fit(Y), np.diag([1e-3, 1.0, 1e4, 1.0]) + np.triu(np.ones((4, 4)), 1)
    other = design.in_basis(basis).fit(1e6 * Y)
    np.testing.assert_allclose(basis @ other.params["beta"], 1e6 * np.array(fit.params["beta"]))
    assert other.params["g0"] == pytest.approx(1e12 * fit.params["g0"], rel=1e-7)


def dense_fit(design, y, params):
    """As one correlated vector, from the matrices that the covariance is linear in."""
    zero = {name: 0.0 for name in params if name != "beta"}
    parts = {name: dense_covariance(design, zero | {name: 1.0}) for name in zero}
    model = jl.GaussianModel(
        params,
        lambda p, x: x["X"] @ p["beta"],
        lambda p, x: sum(p[name] * x[name] for name in zero),
    )
    return model.fit(y[None], {"X": design.X[None]} | {k: v[None] for k, v in parts.items()})


@pytest.mark.parametrize(
    "groups", [UNEQUAL, pytest.param(ROW // 3, marks=pytest.mark.slow)], ids=["unequal", "pooled"]
)
def test_r_and_rstar_are_those_of_the_dense_model(groups):
    design = design_of([intercept(groups)])
    params = {"beta": jl.real(np.zeros(4)), "sigma2": jl.positive(), "g0": jl.nonnegative()}
    ours, dense = design.fit(Y), dense_fit(design, Y, params)
    for interest, null in [("beta[2]", 1.5), ("g0", 0.2), ("sigma2", 1.6)]:
        found, wanted = (fit.test(interest, null) for fit in (ours, dense))
        for method in ("wald", "r", "rstar"):
            assert found.statistics[method].statistic == pytest.approx(
                wanted.statistics[method].statistic, abs=1e-7
            )


@pytest.mark.parametrize("df", [1, 2, 7, 4000])
def test_chi_squared_draws_have_their_distribution(df):
    draws = sample_chi_square(jax.random.key(df), np.r_[0.0, np.full(100_000, df)])
    assert draws[0] == 0
    assert stats.kstest(draws[1:], stats.chi2(df).cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", ["balanced slopes", pytest.param("us", marks=pytest.mark.slow)])
def test_the_sampler_draws_what_rotating_simulated_rows_gives(name):
    design, count = design_of(**DESIGNS[name]), 20_000
    p = truth_of(design)
    rows = np.random.default_rng(2).multivariate_normal(
        design.X @ p["beta"], dense_covariance(design, p), count
    )
    wanted = design.outcomes(rows).reshape(count, -1)
    likelihood = design.model.likelihood(design.outcomes(rows[0]), design.covariates)
    keys = jax.random.split(jax.random.key(0), count)
    drawn = np.reshape(jax.vmap(lambda key: likelihood.sample(key, p))(keys), (count, -1))

    varies = wanted.std(axis=0) > 1e-9
    assert not drawn[:, ~varies].any()
    mixtures = np.random.default_rng(3).normal(size=(varies.sum(), 10))
    mixtures = np.hstack([np.eye(varies.sum()), mixtures]) / wanted.std(axis=0)[varies, None]
    pairs = zip((drawn[:, varies] @ mixtures).T, (wanted[:, varies] @ mixtures).T, strict=True)
    pvalues = [stats.ks_2samp(*pair).pvalue for pair in pairs]
    assert min(pvalues) > 0.01 / len(pvalues)


@pytest.mark.parametrize("name", ["balanced slopes", "cs"])
def test_the_model_passes_its_self_check(name):
    design = design_of(**DESIGNS[name])
    y = design.outcomes(Y[DESIGNS[name].get("rows", ROW)])
    assert jl.self_check(design.model.likelihood(y, design.covariates), draws=4000).ok


def test_a_correlation_of_one_is_no_maximum():
    design = design_of(structure="ar1", columns=SLOPES)
    truth = {"beta": [250.0, 9.0], "sigma2": 1100.0, "rho": 0.8}
    study = jl.simulate(design.model, "beta[1]", truth, covariates=design.covariates, reps=2000)
    assert not study.notes


def test_the_engine_refuses_what_rotated_outcomes_cannot_give():
    design = design_of([intercept(UNEQUAL)])
    y, x = design.outcomes(Y), design.covariates
    with pytest.raises(jl.InputError, match=r"design\.residuals"):
        design.fit(Y).fitted_values  # noqa: B018
    with pytest.raises(jl.InputError, match="rotated"):
        design.model.fit(y, x, observed=np.arange(y.size).reshape(y.shape) > 0)
    with pytest.raises(jl.InputError, match=r"design\.outcomes"):
        design.model.fit(y[:, :1], x)
    with pytest.raises(jl.InputError, match="not from this design"):
        design.model.fit(-jnp.abs(y), x)


MANY = np.arange(6000)
WITH_A_GAP = np.where(ROW == 7, np.nan, 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jl.MixedDesign(X[:, [0, 1, 1]], names=list("abc")), "column 'c' of X"),
        (lambda: jl.MixedDesign(X[:4]), "too few rows"),
        (lambda: jl.MixedDesign(WITH_A_GAP), "nan in row 7"),
        (lambda: jl.MixedDesign(X).outcomes(WITH_A_GAP), "nan in row 7"),
        (lambda: jl.MixedDesign(X).outcomes(Y[1:]), "each of 96 rows"),
        (lambda: jl.MixedDesign(X).in_basis(np.ones((4, 4))), "combination of those before"),
        (lambda: jl.MixedDesign(X, random=jl.RandomEffects("beta", ROW)), "is taken"),
        (lambda: jl.MixedDesign(X, random=jl.RandomEffects("g", ROW[1:])), "96 rows"),
        (lambda: design_of([(UNEQUAL, X[:, [0, 0]], True)]), "of Z of 'g0'"),
        (lambda: jl.RandomEffects("g", WITH_A_GAP), "lack a label in row 7"),
        (lambda: jl.RandomEffects("g", ["a", None]), "lack a label in row 1"),
        (lambda: jl.RepeatedMeasures("us", [1, 1], [2, 2]), "more than one row"),
        (lambda: jl.RepeatedMeasures("cs", [1, 2], [1, 2]), "no subject has two"),
        (lambda: jl.RepeatedMeasures("us", [1, 1], [1, 3], order=[1, 2, 3]), "no row is at"),
        (lambda: jl.RepeatedMeasures("ar1", [1, 1], [1, 3], order=[1, 2]), "not in the order"),
        (
            lambda: design_of([intercept(MANY // 2), intercept((MANY + 1) // 2)], None, MANY, MANY),
            "at most 2000",
        ),
        (
            lambda: jl.MixedDesign(MANY, repeated=jl.RepeatedMeasures("cs", 0 * MANY, MANY)),
            "at most 400",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(jl.InputError, match=message):
        make()


def test_two_passes_over_the_units_give_the_restricted_derivatives_of_one(monkeypatch):
    design = design_of(structure="ar1", rows=SEEN, columns=X[:, :3])
    found = design.fit(Y[SEEN]).reml(["beta"])._linear()
    objective, fitted = found.restriction.objective, found.reml
    hat = np.asarray(fitted.fitted.summary.theta)
    monkeypatch.setattr("jaxlik.likelihood.restricted.objective._FEW_SLOPES", 0)

    def derivatives(point):
        def sums(theta, data):
            return objective.unit_sums(theta, data), objective.skovgaard_sums(hat, theta, data)

        theta = 0.9 * hat
        summed = sum_for(objective, sums, theta, fitted.padded, point)
        of_expansion, of_skovgaard = jax.jit(summed)(theta, fitted.padded)
        assert of_expansion[1].E.ndim == (4 if point is None else 2)
        return [
            *objective.expansion_from(of_expansion, theta, None),
            *objective.skovgaard_from(of_skovgaard, hat, theta),
        ]

    for twice, once in zip(derivatives(lambda theta: theta), derivatives(None), strict=True):
        np.testing.assert_allclose(twice, once, rtol=1e-9, atol=1e-10)


def test_a_large_batch_by_reml_gives_what_single_fits_do(monkeypatch):
    design = design_of([intercept(UNEQUAL)], columns=X[:, :2])
    rows = Y + np.random.default_rng(6).normal(size=(40, ROWS))
    monkeypatch.setattr("jaxlik.inference.routes._WORTH_VECTORISING", 0.0)
    batch = design.model.fit_batch(
        design.outcomes(rows), shared=design.covariates, interest="beta[1]", null=1.1, reml=["beta"]
    )
    for row in (0, 39):
        single = design.fit(rows[row]).reml(["beta"]).test("beta[1]", 1.1)
        for method in ("wald", "r", "rstar"):
            wanted = single.statistics[method].statistic
            assert batch.statistics[method][row] == pytest.approx(wanted, abs=1e-6)
