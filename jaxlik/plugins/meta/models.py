"""The random-effects models, one for each structure, so that data sets share compiled kernels."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlik as jl
from jaxlik.toolkit import check_choice, check_count

STRUCTURES = ("unstructured", "diagonal")

Arrays = Mapping[str, Array]


def model(
    coefficients: int = 1, *, outcomes: int = 1, between: str = "unstructured"
) -> jl.GaussianModel:
    """The model with this many coefficients for each outcome; `regression` prepares its data.

    One outcome has the parameters "beta" and "tau2", and the covariates "design" (n, p) and "v".
    For d outcomes "beta" runs through one outcome after another, and the covariates are "design"
    (n, d, p), "v" (n, d, d) and "observed" (n, d), which is 0 where an outcome is missing.

    Args:
        coefficients: The number p of columns in the design.
        outcomes: The number d of outcomes.
        between: The outcomes' covariance between studies. The "diagonal" one has a vector "tau2".
            The "unstructured" one is the matrix "Sigma", which may also be given as L D L', with
            "conditional" on the diagonal of D and "loading", by row, below the unit diagonal of L.

    Example:
        >>> model(2).names
        ('beta[0]', 'beta[1]', 'tau2')
    """
    check_count("coefficients", coefficients)
    check_count("outcomes", outcomes)
    check_choice("between", between, STRUCTURES)
    if outcomes == 1:
        return _univariate(int(coefficients))
    return _multivariate(int(coefficients), int(outcomes), between == "diagonal")


def between_covariance(p: Mapping[str, Any], xp: Any = np) -> Any:
    """The between-study covariance matrix at the parameters `p`."""
    if "tau2" not in p:
        return p["Sigma"]
    variances = xp.atleast_1d(p["tau2"])
    return variances * np.eye(len(variances))


def variance_parameters(covariance: np.ndarray, between: str) -> dict[str, Any]:
    """The inverse of `between_covariance`."""
    if between == "diagonal" or len(covariance) == 1:
        return {"tau2": np.squeeze(np.diag(covariance))}
    return {"Sigma": covariance}


@functools.cache
def _univariate(coefficients: int) -> jl.GaussianModel:
    return jl.GaussianModel(
        {"beta": jl.real(np.zeros(coefficients)), "tau2": jl.nonnegative(0.1)},
        mean=lambda p, x: jnp.sum(x["design"] * p["beta"]),
        cov=lambda p, x: p["tau2"] + x["v"],
        start=lambda y, x: {"tau2": jnp.var(y)},
    )


@functools.cache
def three_levels(coefficients: int) -> jl.RandomInterceptModel:
    """A unit is a cluster: "tau2" is the variance between clusters, and "omega2" that within."""
    variances = ("tau2", "omega2")
    return jl.RandomInterceptModel(
        {"beta": jl.real(np.zeros(coefficients))} | dict.fromkeys(variances, jl.nonnegative(0.1)),
        mean=lambda p, x: jnp.sum(x["design"] * p["beta"], axis=1),
        within=lambda p, x: p["omega2"] + x["v"],
        between=lambda p, x: p["tau2"],
        start=lambda y, x: dict.fromkeys(variances, jnp.var(y, where=x["observed"] > 0) / 2),
        observed="observed",
    )


@functools.cache
def _multivariate(coefficients: int, outcomes: int, diagonal: bool) -> jl.GaussianModel:
    params = {"beta": jl.real(np.zeros(outcomes * coefficients))}
    if diagonal:
        params["tau2"] = jl.nonnegative(np.full(outcomes, 0.1))
    else:
        params["Sigma"] = jl.covariance(0.1 * np.eye(outcomes), ldl=("conditional", "loading"))

    def mean(p: Arrays, x: Arrays) -> Array:
        return jnp.sum(x["design"] * p["beta"].reshape(outcomes, -1), axis=1)

    def cov(p: Arrays, x: Arrays) -> Array:
        return x["v"] + between_covariance(p, jnp)

    def start(y: Array, x: Arrays) -> dict[str, Array]:
        shares = x["observed"] / jnp.sum(x["observed"], axis=0)
        variances = jnp.sum(shares * (y - jnp.sum(shares * y, axis=0)) ** 2, axis=0)
        return {"tau2": variances} if diagonal else {"Sigma": variances * np.eye(outcomes)}

    return jl.GaussianModel(params, mean, cov, start=start, observed="observed")
