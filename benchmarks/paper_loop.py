"""The baseline: one data set at a time in NumPy and SciPy, by the paper's recipe.

Nelder-Mead runs from the weighted least squares start, and r* comes from trace formulas.
"""

import numpy as np
from scipy import optimize


def draw(rng, studies, beta0, mu, tau):
    xi = rng.normal(mu, 1.0, studies)
    exposures = rng.uniform(100, 5000, (studies, 2))
    rates = np.exp(np.column_stack([rng.normal(beta0 + xi, tau), xi]))
    counts = np.maximum(rng.poisson(exposures * rates), 0.5)
    return np.log(counts / exposures), np.eye(2) / counts[:, :, None]


def moments(theta, gamma):
    b0, b1, mu, tau2, s2 = theta
    return np.array([b0 + b1 * mu, mu]), gamma + np.array(
        [[tau2 + b1 * b1 * s2, b1 * s2], [b1 * s2, s2]]
    )


def loglik(theta, y, gamma):
    if min(theta[3:]) < 0:
        return -np.inf
    f, V = moments(theta, gamma)
    (a, b, _, c), (e1, e2) = V.reshape(-1, 4).T, (y - f).T
    det = a * c - b * b
    return -0.5 * np.sum(np.log(det) + (c * e1 * e1 - 2 * b * e1 * e2 + a * e2 * e2) / det)


def slopes(theta):
    _, b1, mu, _, s2 = theta
    dV = np.zeros((5, 2, 2))
    dV[1], dV[3, 0, 0], dV[4] = [[2 * b1 * s2, s2], [s2, 0]], 1, [[b1 * b1, b1], [b1, 1]]
    return np.array([[1, 0], [mu, 0], [b1, 1], [0, 0], [0, 0]]), dV


def skovgaard(hat, tilde, gamma):
    (f, V), (f0, V0) = moments(hat, gamma), moments(tilde, gamma)
    (df, dV), (df0, dV0), P = slopes(hat), slopes(tilde), np.linalg.inv(V0)
    sandwich = np.einsum("nab,kbc,ncd->kad", P, dV0, P)
    S = df @ P.sum(axis=0) @ df0.T + df @ (sandwich @ (f - f0)).T
    S += 0.5 * np.einsum("jab,kab->jk", dV, sandwich)
    traces = np.einsum("jab,nab->j", dV, P - np.linalg.inv(V))
    return S, df @ P.sum(axis=0) @ (f - f0) + 0.5 * traces


def observed_information(theta, y, gamma):
    def score(at):
        (f, V), (df, dV) = moments(at, gamma), slopes(at)
        P = np.linalg.inv(V)
        z = np.einsum("nab,nb->na", P, y - f)
        return df @ z.sum(axis=0) + 0.5 * np.einsum("jab,ab->j", dV, z.T @ z - P.sum(axis=0))

    return np.array([score(theta - h) - score(theta + h) for h in 1e-6 * np.eye(5)]) / 2e-6


def statistics(y, gamma):
    """wls, r and rstar for a slope of 1."""
    (slope, intercept), cov = np.polyfit(y[:, 1], y[:, 0], 1, w=gamma[:, 0, 0] ** -0.5, cov=True)
    residual = np.var(y[:, 0] - intercept - slope * y[:, 1])
    start = np.array([intercept, slope, y[:, 1].mean(), residual, y[:, 1].var()])

    def fit(place, guess):
        def loss(values):
            return -loglik(place(values), y, gamma)

        found = optimize.minimize(loss, guess, method="Nelder-Mead", options={"maxiter": 1000})
        return place(found.x), -found.fun

    hat, top = fit(lambda values: values, start)
    tilde, held = fit(lambda v: np.array([v[0], 1.0, *v[1:]]), np.delete(start, 1))
    r = np.sign(hat[1] - 1) * np.sqrt(2 * max(top - held, 0))
    S, q = skovgaard(hat, tilde, gamma)
    nuisance = np.delete(np.delete(observed_information(tilde, y, gamma), 1, 0), 1, 1)
    det = np.linalg.det
    with np.errstate(all="ignore"):
        u = np.linalg.solve(S, q)[1] * det(S) / det(skovgaard(hat, hat, gamma)[0])
        u *= np.sqrt(det(observed_information(hat, y, gamma)) / det(nuisance))
        return (slope - 1) / np.sqrt(cov[0, 0]), r, r + np.log(u / r) / r
