"""Cumulant functions and canonical links of the binomial and Poisson families.

One trial, or one unit of exposure, has the log-likelihood y·η − cumulant(η). The derivatives of
the cumulant function at η = link(mean) are the mean, the variance and the third central moment.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def binomial_cumulant(eta: ArrayLike) -> Array:
    """log(1 + e^η). Its derivatives keep their relative accuracy for any η, infinite too."""
    # `softplus` differentiates to p·(1 − p), which has no digits left near p = 1.
    positive = jnp.greater(eta, 0)
    towards_zero = jnp.where(positive, jnp.negative(eta), eta)
    return jnp.where(positive, eta, 0.0) + jnp.log1p(jnp.exp(towards_zero))


def binomial_link(prob: ArrayLike, complement: ArrayLike | None = None) -> Array:
    """The log odds. Give `complement` where 1 − prob is known to more digits than `prob` holds."""
    return jnp.log(jnp.divide(prob, 1 - prob if complement is None else complement))


def poisson_cumulant(eta: ArrayLike) -> Array:
    """e^η."""
    return jnp.exp(eta)


def poisson_link(mean: ArrayLike) -> Array:
    """The log of the mean."""
    return jnp.log(mean)
