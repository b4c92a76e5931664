"""Skovgaard's (2001) adjustment of the likelihood ratio statistic w, for k constraints.

    w* = w (1 - log(gamma) / w)^2
    gamma = |i~|^(1/2) |i^|^(1/2) |S|^-1 |j~_nn|^(1/2) |M_nn|^(-1/2)
            (U' M^-1 U)^(k/2) / (w^(k/2 - 1) U' S^-1 q)

Here ^ marks the free fit and ~ the constrained one, n the nuisance parameters, U the score at the
constrained fit, and M = i~ S^-1 j^ i^^-1 S.
"""

from typing import NamedTuple

import numpy as np


class JointSums(NamedTuple):
    """Derivatives at the constrained fit are in coordinates whose pivots carry the constraints."""

    observed_hat: np.ndarray
    expected_hat: np.ndarray
    observed_tilde: np.ndarray
    expected_tilde: np.ndarray
    score: np.ndarray
    S: np.ndarray
    q: np.ndarray
    pivot: np.ndarray


class Gamma(NamedTuple):
    log: float  # NaN where gamma is not positive, or singular
    substituted: bool  # an expected information stands in for an observed one
    log_ratios: np.ndarray  # of |j| / |i|: at the free fit, and for the nuisance at the other


@np.errstate(all="ignore")
def gamma(sums: JointSums, w: float, keep: np.ndarray, scale: np.ndarray) -> Gamma:
    """From the parameters in `keep`, which must include the pivots. `scale` only spares digits."""
    block, size = np.ix_(keep, keep), scale[keep]
    j_hat, i_hat, j_tilde, i_tilde, S = (
        matrix[block] * size[:, None] * size for matrix in (*sums[:4], sums.S)
    )
    pivot = sums.pivot[keep]
    score, q = np.where(pivot, sums.score[keep] * size, 0.0), sums.q[keep] * size
    nuisance, k = np.ix_(~pivot, ~pivot), int(pivot.sum())

    observed = [np.linalg.slogdet(j) for j in (j_hat, j_tilde[nuisance])]
    expected = [np.linalg.slogdet(i) for i in (i_hat, i_tilde[nuisance])]
    log_ratios = np.subtract(observed, expected)[:, 1]
    sound_hat, sound_tilde = (each.sign > 0 for each in observed)
    j_hat, j_tilde = j_hat if sound_hat else i_hat, j_tilde if sound_tilde else i_tilde
    substituted = not (sound_hat and sound_tilde)
    try:
        M = i_tilde @ np.linalg.solve(S, j_hat @ np.linalg.solve(i_hat, S))
        quadratic, slope = score @ np.linalg.solve(M, score), score @ np.linalg.solve(S, q)
    except np.linalg.LinAlgError:
        return Gamma(np.nan, substituted, log_ratios)
    matrices = (i_tilde, i_hat, j_tilde[nuisance], S, M[nuisance])
    signs, logs = np.array([np.linalg.slogdet(matrix) for matrix in matrices]).T
    log_gamma = logs @ [0.5, 0.5, 0.5, -1.0, -0.5] + k / 2 * np.log(abs(quadratic) / w)
    log_gamma += np.log(w / abs(slope))
    singular = not np.isfinite(log_gamma) or (signs[:3] <= 0).any()
    # With one constraint these two are a ratio under one root, and may both be negative.
    real = signs[4] * quadratic > 0 and (k == 1 or quadratic > 0)
    positive = real and signs[3] * slope > 0 and not singular
    return Gamma(float(log_gamma) if positive else np.nan, substituted, log_ratios)
