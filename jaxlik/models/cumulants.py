"""Cumulant generating functions of one binomial trial and of one unit of Poisson exposure.

Their derivatives at t = 0 are the mean, the variance and the third central moment. They take the
mean and not the natural parameter, so those derivatives are finite on the bounds too, and cost no
logarithm or exponential.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def binomial_cumulant(t: Any, prob: Any, complement: Any = None) -> Array:
    """log E[e^(tY)] of one trial.

    Args:
        t: The argument of the generating function.
        prob: The probability of an event.
        complement: 1 − prob, where it is known to more digits than `prob` holds.

    Example:
        >>> import jax
        >>> round(float(jax.grad(jax.grad(binomial_cumulant))(0.0, 0.2)), 6)
        0.16
    """
    p, q = prob, 1 - prob if complement is None else complement
    # Centred, since log(q + p·e^t) differentiates to p − p², which has no digits near p = 1.
    return p * t + jnp.log(q * jnp.exp(-p * t) + p * jnp.exp(q * t))


def poisson_cumulant(t: Any, mean: Any) -> Array:
    """log E[e^(tY)] of a Poisson count.

    Args:
        t: The argument of the generating function.
        mean: The expected count.

    Example:
        >>> import jax
        >>> float(jax.grad(poisson_cumulant)(0.0, 2.5))
        2.5
    """
    return mean * jnp.expm1(t)
