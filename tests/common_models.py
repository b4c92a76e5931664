"""Models that several test files share, so that each compiles once."""

import jax.numpy as jnp
import numpy as np

import jaxlik as jl

normal = jl.GaussianModel(
    {"mu": jl.real(0.0), "var": jl.positive(1.0)},
    mean=lambda p, x: p["mu"],
    cov=lambda p, x: p["var"],
)

random_effects = jl.GaussianModel(
    {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)},
    mean=lambda p, x: p["mu"],
    cov=lambda p, x: p["tau2"] + x["v"],
)

# Eight units each, so that one compilation serves all.
SAMPLE = np.array([1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1])
VARIANCES = np.array([0.1, 0.3, 0.05, 0.2, 0.6, 0.15, 0.4, 0.08])


def random_effects_loglik(mu, tau2, y, v):
    return -0.5 * np.sum(np.log(2 * np.pi * (v + tau2)) + (y - mu) ** 2 / (v + tau2), axis=-1)


def curved_mean(p, x):
    a, b = p["ab"]
    return jnp.stack([a * jnp.exp(-b * x["t"]), a * b, jnp.sin(b) + x["t"] * p["rho"]])


def curved_cov(p, x):
    lags = np.abs(np.arange(3)[:, None] - np.arange(3))
    correlation = jnp.array([1.0, p["rho"], p["rho"] ** 2])[lags]
    return p["s"] * correlation + jnp.diag(jnp.array([x["t"], p["ab"][0] ** 2 / 10, 0.1]))


curved = jl.GaussianModel(
    {"ab": jl.real([2.0, 0.5]), "rho": jl.bounded(0.0, -0.95, 0.95), "s": jl.positive(0.5)},
    curved_mean,
    curved_cov,
)
TIMES = np.linspace(0.2, 2.0, 6)
