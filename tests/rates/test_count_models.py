"""BinomialModel and PoissonModel, and the rate methods that rest on them."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rates_oracle import exact_moments
from scipy import stats

import jaxlik as jl
from jaxlik.plugins import rates
from jaxlik.plugins.rates.contrasts import comparison_of
from jaxlik.plugins.rates.counts import checked_counts
from jaxlik.plugins.rates.moments import moments

CONTRASTS = ("rd", "rr", "or")


def arm_rate(p, x):
    """The contrast is a covariate, so that one compiled model serves all three."""
    psi, p2 = p["psi"], p["p2"]
    odds = jnp.exp(psi * (x["contrast"] == 2))
    p1 = jnp.select(
        [x["contrast"] == 0, x["contrast"] == 1],
        [p2 + psi, p2 * jnp.exp(psi)],
        odds * p2 / (1 + (odds - 1) * p2),
    )
    return jnp.where(x["treated"] == 1, p1, p2)


PARAMS = {"psi": jl.real(0.0), "p2": jl.positive(0.4)}
MODELS = {
    "binomial": jl.BinomialModel(PARAMS, prob=arm_rate, trials=lambda p, x: x["n"]),
    "poisson": jl.PoissonModel(PARAMS, mean=lambda p, x: x["n"] * arm_rate(p, x)),
}


def data(table, contrast):
    covariates = {"n": table[1::2], "treated": [1, 0], "contrast": [CONTRASTS.index(contrast)] * 2}
    return table[0::2], {name: np.array(values, float) for name, values in covariates.items()}


@pytest.mark.parametrize("family", MODELS)
def test_skovgaard_quantities_equal_sums_over_all_outcomes(family):
    n = np.array([5, 7])
    outcomes = np.array(
        list(itertools.product(*(range(size + 1 if family == "binomial" else 40) for size in n)))
    )

    def loglik_and_score(psi, p2):
        p = np.array([p2 * np.exp(psi), p2])
        law = stats.binom(n, p) if family == "binomial" else stats.poisson(n * p)
        slopes = np.array([[p[0], np.exp(psi)], [0, 1]])
        return law.logpmf(outcomes).sum(1), ((outcomes - n * p) * n / law.var()) @ slopes

    hat, tilde = np.array([0.5, 0.3]), np.array([-0.2, 0.45])
    (l_hat, u_hat), (l_tilde, u_tilde) = loglik_and_score(*hat), loglik_and_score(*tilde)
    weighted = u_hat.T * np.exp(l_hat)
    likelihood = MODELS[family].likelihood(*data((2, 5, 3, 7), "rr"))
    s, q = likelihood.skovgaard(hat, tilde)
    assert_allclose(s, weighted @ u_tilde, rtol=1e-10)
    assert_allclose(q, weighted @ (l_hat - l_tilde), rtol=1e-10)
    assert_allclose(likelihood.expected_information(hat), weighted @ u_hat, rtol=1e-10)
    observed = (outcomes == [2, 3]).all(1)
    assert_allclose(likelihood.loglik(tilde), l_tilde[observed][0], rtol=1e-12)


@pytest.mark.parametrize(
    ("contrast", "family"),
    [*((c, "binomial") for c in CONTRASTS), ("rd", "poisson"), ("rr", "poisson")],
)
@pytest.mark.parametrize("table", [(12, 16, 1, 16), (19, 29, 22, 30), (31, 900, 4, 75)], ids=str)
@pytest.mark.slow
def test_fits_agree_with_the_closed_forms(table, contrast, family):
    fit = MODELS[family].fit(*data(table, contrast))
    wald = rates.interval(*table, contrast=contrast, family=family, method="an")
    scale = (lambda theta: theta) if contrast == "rd" else np.log
    assert_allclose(
        [fit.params["psi"], fit.params["p2"]], [scale(wald.estimate), table[2] / table[3]]
    )
    assert_allclose(fit.params["psi"] / fit.se["psi"], wald.z)

    comparison = comparison_of(contrast, family)
    for theta in (-0.03, 0.0, 0.3) if contrast == "rd" else (0.4, 1.0, 3.0):
        restricted = moments(comparison, np.array(theta), checked_counts(comparison, *table)).rates
        constrained = fit.test("psi", scale(theta)).constrained
        assert_allclose(restricted[1].p, constrained["p2"], rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "y", "n", "message"),
    [
        ("binomial", [2, -1], [5, 7], "negative"),
        ("poisson", [2, -1], [5, 7], "negative"),
        ("binomial", [6, 1], [5, 7], "exceed the trials"),
        ("binomial", [2, np.nan], [5, 7], "is NaN"),
        ("poisson", [2, 1], [5, -7], "negative"),
    ],
)
def test_bad_counts_are_refused(family, y, n, message):
    with pytest.raises(jl.InputError, match=message):
        MODELS[family].fit(*data((y[0], n[0], y[1], n[1]), "rd"))


def exponential_family_rstar(table, theta, contrast, family):
    """Barndorff-Nielsen's r*, to which Skovgaard's reduces when each arm has its own parameter."""
    x, n = np.array(table[0::2]), np.array(table[1::2])
    hat, tilde = x / n, np.array(exact_moments(table, theta, contrast, family)[3:])
    binomial = family == "binomial"
    law = (lambda p: stats.binom(n, p)) if binomial else (lambda p: stats.poisson(n * p))
    r = np.sqrt(2 * (law(hat).logpmf(x) - law(tilde).logpmf(x)).sum())
    change = np.log(hat / tilde) - binomial * np.log(np.abs((1 - hat) / (1 - tilde)))
    slope = np.array([1 if contrast == "rd" else theta, 1])
    tangent = slope * n / law(tilde).var()
    nuisance = slope**2 @ (x / tilde**2 + binomial * (n - x) / (1 - tilde) ** 2)
    u = (change[0] * tangent[1] - change[1] * tangent[0]) * np.sqrt(
        law(hat).var().prod() / nuisance
    )
    return np.sign(u) * (r + np.log(abs(u) / r) / r)


@pytest.mark.parametrize(("contrast", "family"), [("rd", "binomial"), ("rr", "poisson")])
@pytest.mark.slow
def test_rstar_equals_its_closed_form(contrast, family):
    tables = [(12, 16, 1, 16), (19, 29, 22, 30), (5, 56, 0, 29)]
    with pytest.warns(jl.JaxlikWarning, match="1 of 3 tables.*zero cell"):
        result = rates.interval(
            *np.transpose(tables), contrast=contrast, family=family, method="rstar", null=0.25
        )
    z = stats.norm.isf(0.025)
    for i, table in enumerate(tables[:2]):
        thetas = result.lower[i], result.upper[i], 0.25
        expected = [exponential_family_rstar(table, theta, contrast, family) for theta in thetas]
        assert_allclose([z, -z, result.z[i]], expected, rtol=1e-6)
    assert np.isnan(result.pvalue[2])
    # With both rates inside their range the correction is regular, and the guard leaves it alone.
    guarded = rates.interval(
        *tables[0], contrast=contrast, family=family, method="rstar_guarded", null=0.25
    )
    assert_allclose([guarded.lower, guarded.statistic], [result.lower[0], result.z[0]], rtol=1e-6)
