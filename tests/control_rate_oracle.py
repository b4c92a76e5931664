"""Control rate regression in NumPy and SciPy, sharing no code with jaxlik."""

import json
from pathlib import Path

import numpy as np
from scipy import optimize

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "reference/control_rate.json").read_text())
}


def draw_counts(rng, studies, beta0, mu, tau, sigma):
    xi = rng.normal(mu, sigma, studies)
    eta = rng.normal(beta0 + xi, tau)
    n1, n2 = rng.uniform(100, 5000, (2, studies))
    return rng.poisson(n1 * np.exp(eta)), n1, rng.poisson(n2 * np.exp(xi)), n2


def highest_loglik(y, gamma, rng, slope=None, starts=4):
    """By BFGS on a square root of the between-study covariance, which has no bounds or ridges."""
    (eta, xi), (g11, g12, g22) = y.T, gamma.reshape(-1, 4).T[[0, 1, 3]]

    def loss(z):
        sigma, tau = z[2:4]
        loading = z[4] if slope is None else slope * sigma
        a, b, c = g11 + loading**2 + tau**2, g12 + loading * sigma, g22 + sigma**2
        e, f, det = eta - z[0], xi - z[1], a * c - b * b
        return 0.5 * np.sum(np.log(det) + (c * e * e - 2 * b * e * f + a * f * f) / det)

    guesses = rng.normal(size=(starts, 3)) * np.geomspace(1, 0.03, starts)[:, None]
    guesses[::2, 1] = 0.0  # these stay on the bound tau = 0
    ends = [optimize.minimize(loss, [*y.mean(axis=0), *guess]).fun for guess in guesses]
    return -min(ends) - len(y) * np.log(2 * np.pi)
