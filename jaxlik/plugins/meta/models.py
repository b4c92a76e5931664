"""The random-effects models, one for each structure, so that data sets share compiled kernels.

An unstructured between-study covariance is L diag(conditional) L', with L unit lower triangular.
Every singular covariance then lies on a closed bound, conditional = 0, and the likelihood is
smooth up to it; in variances and correlations it is not.
"""

import functools
import math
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
            The "unstructured" one is L D L', with "conditional" on the diagonal of D and
            "loading", by row, below the unit diagonal of L.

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
    if "tau2" in p:
        variances = xp.atleast_1d(p["tau2"])
        return variances * np.eye(len(variances))
    size = len(p["conditional"])
    places = zip(*np.tril_indices(size, -1), strict=True)
    identity = np.eye(size)
    factor = identity + sum(
        p["loading"][k] * np.outer(identity[i], identity[j]) for k, (i, j) in enumerate(places)
    )
    return xp.sum(factor[:, None, :] * factor * p["conditional"], axis=-1)


def between_parameters(covariance: np.ndarray, diagonal: bool) -> dict[str, Any]:
    """The inverse of `between_covariance`, for a matrix that may be singular."""
    size = len(covariance)
    if diagonal or size == 1:
        return {"tau2": np.squeeze(np.diag(covariance))}
    rest, factor, conditional = covariance.copy(), np.zeros((size, size)), np.zeros(size)
    for k in range(size):
        if rest[k, k] > 1e-12 * covariance[k, k]:
            conditional[k], factor[:, k] = rest[k, k], rest[k] / rest[k, k]
            rest -= np.outer(factor[:, k], rest[k])
    return {"conditional": conditional, "loading": factor[np.tril_indices(size, -1)]}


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
    variances = "tau2" if diagonal else "conditional"
    params = {
        "beta": jl.real(np.zeros(outcomes * coefficients)),
        variances: jl.nonnegative(np.full(outcomes, 0.1)),
    }
    if not diagonal:
        params["loading"] = jl.real(np.zeros(math.comb(outcomes, 2)))

    def mean(p: Arrays, x: Arrays) -> Array:
        return jnp.sum(x["design"] * p["beta"].reshape(outcomes, -1), axis=1)

    def cov(p: Arrays, x: Arrays) -> Array:
        return x["v"] + between_covariance(p, jnp)

    def start(y: Array, x: Arrays) -> dict[str, Array]:
        shares = x["observed"] / jnp.sum(x["observed"], axis=0)
        return {variances: jnp.sum(shares * (y - jnp.sum(shares * y, axis=0)) ** 2, axis=0)}

    return jl.GaussianModel(params, mean, cov, start=start, observed="observed")
