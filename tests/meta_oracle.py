"""Multivariate meta-regression by brute force: dense matrices, traces and many starts."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize


class Stacked:
    """All reported effects as one normal vector. Coefficients run outcome by outcome."""

    def __init__(self, y, cov, design):
        self.count, self.size = y.shape
        self.kept = ~np.isnan(y).ravel()
        self.y = y.ravel()[self.kept]
        self.within = block_diag(*cov)[np.ix_(self.kept, self.kept)]
        self.x = np.vstack([np.kron(np.eye(self.size), row) for row in design])[self.kept]
        self.spread = np.nanstd(y, axis=0) + np.sqrt(np.diagonal(cov, axis1=1, axis2=2).mean(0))

    def expand(self, between):
        return np.kron(np.eye(self.count), between)[np.ix_(self.kept, self.kept)]

    def profile(self, between, held=None):
        """Log-likelihood, coefficients and gradient at `between`; `held` is (index, value)."""
        total = self.within + self.expand(between)
        precision, beta = np.linalg.inv(total), np.zeros(self.x.shape[1])
        free = np.ones(len(beta), bool)
        if held:
            free[held[0]], beta[held[0]] = False, held[1]
        x = self.x[:, free]
        beta[free] = np.linalg.solve(
            x.T @ precision @ x, x.T @ precision @ (self.y - self.x @ beta)
        )
        residual = self.y - self.x @ beta
        weighted = precision @ residual
        loglik = -(np.linalg.slogdet(2 * np.pi * total)[1] + residual @ weighted) / 2
        slopes = np.zeros((len(self.kept),) * 2)
        slopes[np.ix_(self.kept, self.kept)] = (np.outer(weighted, weighted) - precision) / 2
        return loglik, beta, np.einsum("iaib->ab", slopes.reshape((self.count, self.size) * 2))

    def maximise(self, held=None, starts=6):
        """The log-likelihood, coefficients and covariance, by searching over its square roots."""

        def root(flat):
            return self.spread[:, None] * flat.reshape(self.size, -1)

        def loss(flat):
            loglik, _, gradient = self.profile(root(flat) @ root(flat).T, held)
            return -loglik, -2 * (self.spread[:, None] * (gradient @ root(flat))).ravel()

        rng = np.random.default_rng(0)
        found = [
            minimize(loss, scale * rng.normal(size=self.size**2), jac=True, tol=1e-9)
            for scale in np.geomspace(0.02, 2, starts)
        ]
        best = root(min(found, key=lambda each: each.fun).x)
        return *self.profile(best @ best.T, held)[:2], best @ best.T

    def statistics(self, index, value, variances_known=False):
        """r and Skovgaard's r* for one coefficient, the covariance's entries being the nuisance."""
        top, beta, between = self.maximise()
        low, held_beta, held_between = self.maximise((index, value))
        r = np.sign(beta[index] - value) * np.sqrt(2 * (top - low))
        units = np.eye(self.size)
        pairs = [] if variances_known else list(zip(*np.tril_indices(self.size), strict=True))
        halves = [np.outer(units[i], units[j]) for i, j in pairs]
        dv = np.array([self.expand(h + h.T) for h in halves]).reshape(-1, *self.within.shape)
        x, total = self.x, self.within + self.expand(between)
        hat, tilde = map(np.linalg.inv, (total, self.within + self.expand(held_between)))
        shift = x @ (beta - held_beta)

        def traces(left, right):
            return np.einsum("aij,bji->ab", left, right) / 2

        def observed(precision, beta):
            weighted, turned = precision @ (self.y - x @ beta), precision @ dv
            cross, moved = x.T @ (turned @ weighted).T, dv @ weighted
            corner = moved @ precision @ moved.T - traces(turned, turned)
            return np.block([[x.T @ precision @ x, cross], [cross.T, corner]])

        s = block_diag(x.T @ tilde @ x, traces(dv, tilde @ dv @ tilde))
        s[: len(beta), len(beta) :] = x.T @ (tilde @ dv @ tilde @ shift).T
        q = np.concatenate([x.T @ tilde @ shift, traces(dv, (tilde - hat)[None])[:, 0]])
        expected = block_diag(x.T @ hat @ x, traces(hat @ dv, hat @ dv))
        nuisance = np.delete(np.delete(observed(tilde, held_beta), index, 0), index, 1)
        det = np.linalg.det
        u = np.linalg.solve(s, q)[index] * det(s) / det(expected)
        u *= np.sqrt(det(observed(hat, beta)) / det(nuisance))
        return r, r + np.log(u / r) / r
