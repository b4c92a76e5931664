"""Problems that have an exact test, for `exact_answers.py`.

In each `Pivotal` one, every likelihood statistic depends on the data through the exact test's pivot
alone. A larger pivot speaks for a larger interest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from scipy import integrate, linalg, optimize, special, stats

import jaxlik as jl


class Pivotal(NamedTuple):
    name: str
    test: Callable[[np.ndarray], Any]  # of outcomes, by jaxlik
    pivot: Callable[[np.ndarray], float]
    outcomes: Callable[[float], np.ndarray]  # that have this pivot
    draw: Callable[[np.random.Generator], np.ndarray]  # ordinary ones, to check the premise
    at_null: Any  # the pivot's distribution
    at_alternative: Any
    is_one_sided: bool = False  # at 0.05; otherwise each tail is 0.025


class Tabulated:
    """A distribution, from its cumulative probabilities on a fine grid."""

    def __init__(self, values, probabilities):
        inside = (probabilities > 1e-10) & (probabilities < 1 - 1e-10)
        self._values, self._scores = values[inside], stats.norm.ppf(probabilities[inside])

    def cdf(self, value):
        return stats.norm.cdf(np.interp(value, self._values, self._scores))

    def ppf(self, probability):
        return np.interp(stats.norm.ppf(probability), self._scores, self._values)


def linear_mean(p, x):
    return x["X"] @ p["beta"]


@functools.cache
def linear_model(coefficients):
    parameters = {"beta": jl.real(np.zeros(coefficients)), "var": jl.positive(1.0)}
    return jl.GaussianModel(parameters, linear_mean, lambda p, x: p["var"])


@functools.cache
def random_intercepts(coefficients):
    variances = {"between": jl.nonnegative(1.0), "within": jl.positive(1.0)}
    return jl.RandomInterceptModel(
        {"beta": jl.real(np.zeros(coefficients)), **variances},
        mean=linear_mean,
        within=lambda p, x: p["within"],
        between=lambda p, x: p["between"],
    )


bivariate = jl.GaussianModel(
    {"mu": jl.real([1.0, 1.0]), "V": jl.covariance(np.eye(2))},
    mean=lambda p, x: p["mu"],
    cov=lambda p, x: p["V"],
)


def t_test(units=5, effect=1.5):
    errors = stats.zscore(np.arange(units), ddof=1)
    return Pivotal(
        f"t test, {units} units",
        lambda y: linear_model(1).fit(y, {"X": np.ones((units, 1))}).test("beta[0]"),
        lambda y: stats.ttest_1samp(y, 0).statistic,
        lambda t: errors + t / np.sqrt(units),
        lambda rng: rng.normal(1, 3, units),
        stats.t(units - 1),
        stats.nct(units - 1, effect * np.sqrt(units)),
    )


def neyman_scott(pairs):
    """The common variance of normal pairs with a mean each."""
    model = jl.GaussianModel(
        {"mu": jl.real(np.zeros(pairs)), "var": jl.positive(1.0)},
        mean=lambda p, x: p["mu"][x["pair"]],
        cov=lambda p, x: p["var"],
    )
    x = {"pair": np.repeat(np.arange(pairs), 2)}
    return Pivotal(
        f"Neyman-Scott, {pairs} pairs",
        lambda y: model.fit(y, x).test("var", 1.0),
        lambda y: np.sum((y[::2] - y[1::2]) ** 2) / 2,
        lambda squares: np.tile([-1, 1], pairs) * np.sqrt(squares / (2 * pairs)),
        lambda rng: rng.normal(rng.normal(0, 3, pairs)[x["pair"]], rng.uniform(0.7, 1.5)),
        stats.chi2(pairs),
        stats.chi2(pairs, scale=np.exp(3 / np.sqrt(pairs))),
    )


def gamma_strata(strata, shape=2.0):
    """The common shape of gamma triples with a mean each. The pivot adds up log(y / mean y)."""

    def logpdf(p, x, y, log_y):
        k, log_mean = p["shape"], p["log_mean"][x["stratum"]]
        return k * (jnp.log(k) - log_mean + log_y - y * jnp.exp(-log_mean)) - gammaln(k)

    def expected(truth, p, x):
        k, log_mean = truth["shape"], truth["log_mean"][x["stratum"]]
        return logpdf(p, x, jnp.exp(log_mean), digamma(k) - jnp.log(k) + log_mean)

    def pivot(y):
        return np.sum(np.log(y / y.reshape(-1, 3).mean(axis=1).repeat(3)))

    def spread(step):
        return np.tile(np.exp([-step, 0, step]), strata)

    model = jl.CustomModel(
        {"log_mean": jl.real(np.zeros(strata)), "shape": jl.positive(1.0)},
        lambda p, x, y: logpdf(p, x, y, jnp.log(y)),
        expected_logpdf=expected,
    )
    x = {"stratum": np.repeat(np.arange(strata), 3)}
    return Pivotal(
        f"gamma shape, {strata} strata",
        lambda y: model.fit(y, x).test("shape", shape),
        pivot,
        lambda value: spread(optimize.brentq(lambda c: pivot(spread(c)) - value, 0, 20)),
        lambda rng: rng.gamma(shape * rng.uniform(0.7, 1.5), rng.lognormal(size=strata).repeat(3)),
        gamma_pivot(strata, shape),
        gamma_pivot(strata, shape * np.exp(2.5 / np.sqrt(strata))),
    )


def gamma_pivot(strata, shape):
    """Gil-Pelaez's inversion of the characteristic function, a moment of Dirichlet variables."""
    mean = 3 * strata * (np.log(3) + special.digamma(shape) - special.digamma(3 * shape))
    sd = np.sqrt(strata * (3 * special.polygamma(1, shape) - 9 * special.polygamma(1, 3 * shape)))
    values, step = np.linspace(mean - 14 * sd, min(mean + 7 * sd, 0), 1500), 0.1 / sd
    t = step * (np.arange(2000) + 0.5)

    def log_moment(s):
        own = 3 * (s * np.log(3) + special.loggamma(shape + s))
        return own - special.loggamma(3 * (shape + s))

    exponent = strata * (log_moment(1j * t) - log_moment(0)) - 1j * np.outer(values, t)
    return Tabulated(values, 0.5 - np.sum(np.exp(exponent).imag / t, axis=1) * step / np.pi)


def f_test(units=12, coefficients=5, tested=3):
    """Of several coefficients of a linear model, by w and w*."""
    X = np.random.default_rng(0).normal(size=(units, coefficients))
    axes, freedom = linalg.qr(X)[0], units - coefficients
    effects, errors = axes[:, coefficients - tested : coefficients], axes[:, coefficients:]
    names = [f"beta[{k}]" for k in range(coefficients - tested, coefficients)]
    return Pivotal(
        f"F test of {tested} of {coefficients} coefficients, {units} units",
        lambda y: linear_model(coefficients).fit(y, {"X": X}).joint_test(names),
        lambda y: np.mean((y @ effects) ** 2) / np.mean((y @ errors) ** 2),
        lambda F: np.sqrt(F) * effects.sum(axis=1) + errors.sum(axis=1),
        lambda rng: rng.normal(X @ rng.normal(0, 0.5, coefficients)),
        stats.f(tested, freedom),
        stats.ncf(tested, freedom, 15),
        is_one_sided=True,
    )


def one_way(groups):
    return f"{groups} groups of 3", np.ones((groups, 3, 1))


def split_plot(blocks=8):
    """Two plots of three in each fixed block, with a treatment of the plots and one within them."""
    plot, place = np.indices((2 * blocks, 3))
    columns = [np.eye(blocks)[plot // 2], (plot % 2)[..., None], np.eye(3)[place][..., 1:]]
    return f"split plot in {blocks} fixed blocks", np.concatenate(columns, axis=-1)


def intraclass(design, null, alternative):
    """With a `null` of 0 this is the F test that the variance between the groups is 0."""
    (label, X), model = design, random_intercepts(design[1].shape[-1])
    flat, groups = X.reshape(-1, X.shape[-1]), np.eye(len(X)).repeat(3, axis=0)
    within = linalg.null_space(np.c_[flat, groups].T)
    between = linalg.null_space(np.c_[flat, within].T)

    def correlation(p):
        return p["between"] / (p["between"] + p["within"])

    def law(value):
        return stats.f(between.shape[1], within.shape[1], scale=1 + 3 * value / (1 - value))

    return Pivotal(
        f"intraclass correlation {null}, {label}" if null else f"F test of a variance, {label}",
        lambda y: model.fit(y.reshape(-1, 3), {"X": X}).test(
            correlation if null else "between", null
        ),
        lambda y: np.mean((y @ between) ** 2) / np.mean((y @ within) ** 2),
        lambda F: np.sqrt(F) * between.sum(axis=1) + within.sum(axis=1),
        lambda rng: rng.normal(groups @ rng.normal(2, rng.uniform(0, 3), len(X)), 2),
        law(null),
        law(alternative),
        is_one_sided=not null,
    )


def correlation(null, alternative, pairs=6):
    first, second = linalg.helmert(pairs)[:2]

    def of_model(p):
        return p["V"][0, 1] / jnp.sqrt(p["V"][0, 0] * p["V"][1, 1])

    def law(rho):
        """From Hotelling's form of the density, on Fisher's scale."""
        z = np.linspace(-10, 10, 20_001)
        r = np.tanh(z)
        density = np.cosh(z) ** (2.0 - pairs) * (1 - rho * r) ** (1.5 - pairs)
        density *= special.hyp2f1(0.5, 0.5, pairs - 0.5, (1 + rho * r) / 2)
        total = integrate.cumulative_trapezoid(density, z, initial=0)
        return Tabulated(z, total / total[-1])

    return Pivotal(
        f"correlation {null}, {pairs} pairs",
        lambda y: bivariate.fit(y).test(of_model, null),
        lambda y: np.arctanh(np.corrcoef(y.T)[0, 1]),
        lambda z: np.c_[first, np.tanh(z) * first + second / np.cosh(z)],
        lambda rng: rng.multivariate_normal([1, -2], [[1, 1.5], [1.5, 9]], pairs),
        law(null),
        law(alternative),
    )
