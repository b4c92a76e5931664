"""Guolo's formulas for control rate regression, transcribed from her Web Appendix A.

A subscript is a derivative, so V⁻¹ with the subscript j is the derivative of V⁻¹. In the code,
`P` is V⁻¹, `h` holds what bears a hat and `t` what bears a tilde. Every function sums over studies.
"""

from collections.abc import Callable

import numpy as np

BETA, MU, PSI = (0, 1), (2,), (3, 4)
ALL = (*BETA, *MU, *PSI)


class StudyMoments:
    """Each study's mean f and covariance V of equation (3), with their derivatives."""

    def __init__(self, theta: np.ndarray, gamma: np.ndarray) -> None:
        beta0, beta1, mu, tau2, sigma2 = theta
        by_sigma2 = np.array([[beta1**2, beta1], [beta1, 1]])
        by_both = np.array([[2 * beta1, 1], [1, 0]])
        corner, zero = np.array([[1.0, 0], [0, 0]]), np.zeros((2, 2))
        self.f = np.array([beta0 + beta1 * mu, mu])
        self.df = np.array([[1, 0], [mu, 0], [beta1, 1], [0, 0], [0, 0]])
        self.V = gamma + tau2 * corner + sigma2 * by_sigma2
        self.dV = np.array([zero, sigma2 * by_both, zero, corner, by_sigma2])
        self.ddV = np.zeros((5, 5, 2, 2))
        self.ddV[1, 1] = 2 * sigma2 * corner
        self.ddV[1, 4] = self.ddV[4, 1] = by_both
        self.P = np.linalg.inv(self.V)
        self.dP = [-self.P @ change @ self.P for change in self.dV]

    def ddP(self, j: int, k: int) -> np.ndarray:
        P, dP, dV = self.P, self.dP, self.dV
        return -dP[k] @ dV[j] @ P - P @ self.ddV[j, k] @ P - P @ dV[j] @ dP[k]


def trace(matrices: np.ndarray) -> float:
    return np.einsum("nii->", matrices)


def form(left: np.ndarray, matrices: np.ndarray, right: np.ndarray) -> float:
    return np.sum(left[..., :, None] * matrices * right[..., None, :])


def score(m: StudyMoments, y: np.ndarray) -> np.ndarray:
    f, df, P, dP = m.f, m.df, m.P, m.dP
    beta = [
        -trace(P @ m.dV[j]) / 2
        - (
            form(y, dP[j], y)
            - 2 * form(df[j], P, y)
            - 2 * form(f, dP[j], y)
            + 2 * form(df[j], P, f)
            + form(f, dP[j], f)
        )
        / 2
        for j in BETA
    ]
    mu = [form(df[j], P, y - f) for j in MU]
    psi = [
        -trace(P @ m.dV[j]) / 2
        - (form(y, dP[j], y) - 2 * form(f, dP[j], y) + form(f, dP[j], f)) / 2
        for j in PSI
    ]
    return np.array(beta + mu + psi)


def information(m: StudyMoments) -> np.ndarray:
    return _information(m, lambda j, k: -m.dP[j] @ m.ddV[j, k] @ m.dP[j] @ m.V)


def corrected_information(m: StudyMoments) -> np.ndarray:
    return _information(m, lambda j, k: m.ddP(j, k) @ m.V)


def _information(m: StudyMoments, third_term: Callable[[int, int], np.ndarray]) -> np.ndarray:
    def entry(j: int, k: int) -> float:
        inside = m.dP[k] @ m.dV[j] + m.P @ m.ddV[j, k] + third_term(j, k)
        return trace(inside) / 2 + form(m.df[j], m.P, m.df[k])

    return np.array([[entry(j, k) for k in ALL] for j in ALL])


def S(h: StudyMoments, t: StudyMoments) -> np.ndarray:
    matrix = np.full((5, 5), np.nan)

    def block(rows: tuple[int, ...], columns: tuple[int, ...], entry: Callable[..., float]) -> None:
        matrix[np.ix_(rows, columns)] = [[entry(j, k) for k in columns] for j in rows]

    def spread(j: int, k: int) -> float:
        return trace(h.dP[j] @ h.V @ t.dP[k] @ h.V) / 2

    def shift(j: int, k: int) -> float:
        return form(h.df[j], t.dP[k], t.f - h.f)

    block(BETA, BETA, lambda j, k: spread(j, k) + shift(j, k) + form(h.df[k], t.P, t.df[k]))
    block(BETA, MU, lambda j, k: form(h.df[j], t.P, t.df[k]))
    block(MU, MU, lambda j, k: form(h.df[j], t.P, t.df[k]))
    block(BETA, PSI, lambda j, k: spread(j, k) + shift(j, k))
    block(MU, PSI, lambda j, k: spread(j, k) + shift(j, k))
    block(PSI, PSI, spread)
    block(
        MU,
        BETA,
        lambda j, k: (
            form(h.df[j], t.P, t.df[k]) + form(h.df[j], t.dP[k], t.f) - form(h.f, t.dP[k], h.df[j])
        ),
    )
    block(PSI, BETA, spread)
    block(PSI, MU, lambda j, k: 0.0)
    return matrix


def corrected_S(h: StudyMoments, t: StudyMoments) -> np.ndarray:
    matrix = S(h, t)
    for j, k in [(0, 1), (1, 0)]:
        matrix[j, k] += form(h.df[j] - h.df[k], t.P, t.df[k])
    return matrix


def program_S(h: StudyMoments, t: StudyMoments) -> np.ndarray:
    """What the accompanying R program computes, written as mathematics."""
    matrix = corrected_S(h, t)
    for k in PSI:
        matrix[2, k] = form(h.df[2], t.dP[k], t.f) - form(h.f, t.P, h.df[2])
    return matrix


def q(h: StudyMoments, t: StudyMoments) -> np.ndarray:
    beta_and_mu = [
        trace(h.dP[j] @ h.V @ (h.P - t.P) @ h.V) / 2 + form(h.df[j], t.P, h.f - t.f)
        for j in (*BETA, *MU)
    ]
    psi = [(trace(h.dP[j] @ h.V) - trace(h.dP[j] @ h.V @ t.P @ h.V)) / 2 for j in PSI]
    return np.array(beta_and_mu + psi)


def two_quadratic_forms(h: StudyMoments, t: StudyMoments, j: int, k: int, traces: int = 1) -> float:
    """The first of the three covariances from which S and q are derived."""
    product = h.dP[j] @ h.V @ t.dP[k]
    return traces * trace(product @ h.V) + 4 * form(h.f, product, h.f)


def quadratic_and_linear_form(h: StudyMoments, t: StudyMoments, j: int) -> float:
    return 2 * form(h.f, h.dP[j] @ h.V @ t.P, t.df[j])


def two_linear_forms(h: StudyMoments, t: StudyMoments, j: int, k: int) -> float:
    return form(h.df[j], h.P @ h.V @ t.dP[k], t.f)
