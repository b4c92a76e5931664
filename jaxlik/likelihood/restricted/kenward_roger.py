"""Kenward and Roger's (1997) covariance and F test, from the restricted likelihood's sums.

This is their linear form, which has no second derivative of V, with the expected information.
Every array may have leading axes.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.likelihood.restricted.objective import Removal, RestrictedObjective, SkovgaardSums
from jaxlik.numerics.linalg import diagonal, inverse_or_nan

# Of an information matrix with a unit diagonal: a smaller eigenvalue is rounding error.
_SINGULAR = 1e-12

# Their A1 is k times A2 for one constraint, and wherever the F test is exact.
_SAME = 1e-8


class VarianceInformation(NamedTuple):
    """The restricted expected information on the variance parameters, against the full one."""

    inverse: np.ndarray  # a generalised one, if even the full likelihood does not identify them
    least: np.ndarray  # the least eigenvalue of the full one, with its diagonal scaled to 1
    is_flat: np.ndarray  # removing the coefficients has left nothing in some direction

    @staticmethod
    @np.errstate(all="ignore")
    def of(objective: RestrictedObjective, sums: SkovgaardSums) -> "VarianceInformation":
        """From the `sums` between an estimate and itself."""
        same = np.zeros(sums.q.shape)
        both = (sums.S, objective.skovgaard_from(sums, same, same)[0])
        full, restricted = (np.asarray(objective.of_variances(each)) for each in both)
        is_finite = np.isfinite(full + restricted).all(axis=(-2, -1))
        full, restricted = (
            np.where(is_finite[..., None, None], m, 0.0) for m in (full, restricted)
        )
        scale = np.where(diagonal(full) > 0, diagonal(full) ** -0.5, 0.0)
        values, vectors = np.linalg.eigh(scale[..., None] * full * scale[..., None, :])
        is_known = values > _SINGULAR
        axes = scale[..., None] * vectors * np.where(is_known, values**-0.5, 0.0)[..., None, :]
        padding = np.eye(values.shape[-1]) * ~is_known[..., None, :]
        shares, turned = np.linalg.eigh(axes.mT @ restricted @ axes + padding)
        noise = _SINGULAR / np.where(is_known, values, 1.0).min(axis=-1)
        axes = axes @ turned
        inverse = (axes / shares[..., None, :]) @ axes.mT
        return VarianceInformation(
            np.where(is_finite[..., None, None], inverse, np.nan),
            values[..., 0],
            is_finite & (shares[..., 0] < noise),
        )


class FTest(NamedTuple):
    statistic: np.ndarray  # scaled, so that it is referred to F as it stands
    df: np.ndarray  # of the denominator


class Adjustment(NamedTuple):
    """What the test of any contrast needs, at the REML estimates."""

    covariance: np.ndarray  # of the coefficients: their Phi
    adjusted: np.ndarray  # their Phi_A
    slopes: np.ndarray  # (k, ., .): the derivatives of Phi in the variance parameters
    weights: np.ndarray  # the covariance of those parameters' estimates: their W

    @staticmethod
    @np.errstate(all="ignore")
    def of(sums: SkovgaardSums, weights: np.ndarray) -> "Adjustment":
        D, Q = np.asarray(sums.own.D_tilde), np.asarray(sums.own.Q)
        phi = np.asarray(Removal.of(sums.own.M_tilde, sums.own.removed).inverse)
        each = phi[..., None, :, :]
        mixed = np.einsum("...kl,...lab->...kab", weights, D)
        bias = np.einsum("...kl,...kalb->...ab", weights, Q) - (D @ each @ mixed).sum(axis=-3)
        return Adjustment(phi, phi + 2 * phi @ bias @ phi, each @ D @ each, weights)

    def of_contrasts(self, rows: np.ndarray) -> "Adjustment":
        """The same for these linear combinations of the coefficients."""
        *matrices, weights = self
        covariance, adjusted, slopes = (rows @ matrix @ rows.T for matrix in matrices)
        return Adjustment(covariance, adjusted, slopes, weights)

    @np.errstate(all="ignore")
    def test(self, gaps: np.ndarray) -> FTest:
        """That all the coefficients are at values from which their estimates have these `gaps`."""
        k = gaps.shape[-1]
        shares = inverse_or_nan(self.covariance)[..., None, :, :] @ self.slopes
        traces = diagonal(shares).sum(axis=-1)
        A1 = np.einsum("...k,...kl,...l->...", traces, self.weights, traces)
        A2 = np.einsum("...kl,...kab,...lba->...", self.weights, shares, shares)

        B = (A1 + 6 * A2) / (2 * k)
        g = ((k + 1) * A1 - (k + 4) * A2) / ((k + 2) * A2)
        c1, c2, c3 = (each / (3 * k + 2 * (1 - g)) for each in (g, k - g, k + 2 - g))
        mean = 1 / (1 - A2 / k)
        variance = 2 / k * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        df = 4 + (k + 2) / (k * variance / (2 * mean**2) - 1)
        scale = df / (mean * (df - 2))

        # The general formulas give this too, but as 0/0 at two degrees of freedom.
        is_exact = np.abs(A1 - k * A2) <= _SAME * A1
        df, scale = np.where(is_exact, 2 * k / A2, df), np.where(is_exact, 1.0, scale)
        is_defined = (df > 0) & (scale > 0)
        statistic = scale * squared_distance(gaps, self.adjusted) / k
        return FTest(np.where(is_defined, statistic, np.nan), np.where(is_defined, df, np.nan))


def squared_distance(gaps: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Wald's chi-squared statistic."""
    return np.einsum("...a,...ab,...b->...", gaps, inverse_or_nan(covariance), gaps)
