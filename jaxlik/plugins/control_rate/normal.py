"""The model with normal measurement errors.

True control risks xi are normal(mu, sigma2), and true outcomes eta are beta0 + beta1 xi plus a
normal error of variance tau2. Each study observes both with a known covariance, gamma.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxlik as jl

PARAMETERS = ("beta0", "beta1", "mu", "tau2", "sigma2")


def model(covariates: Sequence[str] = ()) -> jl.GaussianModel:
    """The model for y = (eta, xi) with the covariate "gamma", of shape (n, 2, 2).

    Args:
        covariates: Further columns that enter the regression of eta, each with a coefficient of
            the same name.

    Example:
        >>> model(["year"]).names
        ('beta0', 'beta1', 'mu', 'tau2', 'sigma2', 'year')
    """
    return _model(tuple(covariates))


def parameters(covariates: Sequence[str]) -> dict[str, Any]:
    for name in covariates:
        if name in (*PARAMETERS, "gamma"):
            raise jl.InputError(f"a covariate cannot be named {name!r}: the model uses that name")
    return {
        "beta0": jl.real(0.0),
        "beta1": jl.real(1.0),
        "mu": jl.real(0.0),
        "tau2": jl.nonnegative(0.1),
        "sigma2": jl.nonnegative(1.0),
        **{name: jl.real(0.0) for name in covariates},
    }


@functools.cache
def _model(covariates: tuple[str, ...]) -> jl.GaussianModel:
    def mean(p: Mapping[str, Array], x: Mapping[str, Array]) -> Array:
        shift = sum(p[name] * x[name] for name in covariates)
        return jnp.array([p["beta0"] + p["beta1"] * p["mu"] + shift, p["mu"]])

    def cov(p: Mapping[str, Array], x: Mapping[str, Array]) -> Array:
        shared = p["beta1"] * p["sigma2"]
        between = [[p["tau2"] + p["beta1"] * shared, shared], [shared, p["sigma2"]]]
        return x["gamma"] + jnp.array(between)

    return jl.GaussianModel(
        parameters(covariates), mean, cov, start=lambda y, x: moment_estimates(y, x["gamma"])
    )


def moment_estimates(y: Array, gamma: Array) -> dict[str, Array]:
    """Starting values from weighted moments, kept away from the bounds."""
    eta, xi = y[:, 0], y[:, 1]
    weights = 1 / (gamma[:, 0, 0] + gamma[:, 1, 1] + (jnp.var(eta) + jnp.var(xi)) / 2)

    def average(values: Array) -> Array:
        return jnp.sum(weights * values) / jnp.sum(weights)

    level, mu = average(eta), average(xi)
    spread_eta, spread_xi = average((eta - level) ** 2), average((xi - mu) ** 2)
    sigma2 = jnp.maximum(spread_xi - average(gamma[:, 1, 1]), 0.2 * spread_xi)
    together = average((eta - level) * (xi - mu) - gamma[:, 0, 1])
    slope = together / jnp.maximum(sigma2, 0.5 * spread_xi)
    tau2 = jnp.maximum(spread_eta - average(gamma[:, 0, 0]) - slope**2 * sigma2, 0.05 * spread_eta)
    return {"beta0": level - slope * mu, "beta1": slope, "mu": mu, "tau2": tau2, "sigma2": sigma2}
