"""The exact control rate likelihood by brute force: nested trapezoid rules on SciPy's densities."""

import numpy as np
from scipy import special


def log_probability(family, theta, events, sizes, points=200):
    """One study's, at theta = (beta0, beta1, mu, tau2, sigma2). Good for counts up to 1e5."""
    beta0, beta1, mu, tau2, sigma2 = theta

    def arm(index, z):
        y, n = events[index], sizes[index]
        if family == "poisson":
            return y * (z + np.log(n)) - n * np.exp(np.minimum(z, 300)) - special.gammaln(y + 1)
        ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return ways + y * z - n * np.logaddexp(0, z)

    def given_control(u):
        xi = mu + np.sqrt(sigma2) * u
        means = (beta0 + beta1 * xi)[:, None]
        treated = _log_average(lambda v: arm(0, means + np.sqrt(tau2) * v), xi.shape, points)
        return arm(1, xi) + treated

    return _log_average(given_control, (), points)


def _log_average(log_function, shape, points):
    """log E[f(Z)] for standard normal Z, on grids that close in on where the integrand lies."""
    low, high = np.full(shape, -60.0), np.full(shape, 60.0)
    for count in (24, 24, 24, 24, points):
        z, step = np.linspace(low, high, count, axis=-1, retstep=True)
        values = log_function(z) - z * z / 2
        matters = values >= values.max(axis=-1, keepdims=True) - 36
        low = np.where(matters, z, np.inf).min(axis=-1) - step
        high = np.where(matters, z, -np.inf).max(axis=-1) + step
    return special.logsumexp(values, axis=-1) + np.log(step / np.sqrt(2 * np.pi))


def forward_differences(values, step):
    """The derivative at the first of five values, `step` apart on the first axis."""
    return np.tensordot([-25, 48, -36, 16, -3], values, 1) / (12 * step)
