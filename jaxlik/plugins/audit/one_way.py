"""The worked example of Guolo's revised paper: normal data with mean upsilon and variance omega."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxlik as jl
from jaxlik.plugins.audit.verdicts import Amendment, Verdict, judged, of_block

SOURCE = "Guolo, the one-way example (revised version, section 3)"

_Y = np.array([0.9, -0.4, 2.3, 1.1, 3.0, 0.2, 1.6])
_N = len(_Y)
_S_UPSILON = (
    "It is printed as n/ω̂. The covariance printed beside it equals n/ω̃, with the constrained "
    "estimate, which the paper writes ω̂_υ."
)


def score(theta: np.ndarray) -> list[float]:
    upsilon, omega = theta
    residuals = _Y - upsilon
    return [residuals.sum() / omega, 0.5 * (residuals**2).sum() / omega**2 - 0.5 * _N / omega]


def S(hat: np.ndarray, tilde: np.ndarray, corrected: bool = False) -> list[list[float]]:
    (upsilon_hat, omega_hat), (upsilon, omega_tilde) = hat, tilde
    return [
        [
            _N / (omega_tilde if corrected else omega_hat),
            _N * (upsilon_hat - upsilon) / omega_tilde**2,
        ],
        [0.0, _N / (2 * omega_tilde**2)],
    ]


def q(hat: np.ndarray, tilde: np.ndarray) -> list[float]:
    (upsilon_hat, omega_hat), (upsilon, omega_tilde) = hat, tilde
    return [_N * (upsilon_hat - upsilon) / omega_tilde, -_N / 2 * (1 / omega_hat - 1 / omega_tilde)]


def verdicts(seed: int) -> Iterator[Verdict]:
    lik = likelihood()
    paper = jl.check(lik, score=score, S=S, q=q, seed=seed)
    corrected = jl.check(lik, S=functools.partial(S, corrected=True), seed=seed)
    for entry in paper.entries:
        axes = [[name] for name in entry.parameters]
        correction = None
        if entry.name == "S[upsilon, upsilon]":
            correction = Amendment(_S_UPSILON, of_block([corrected], "S"))
        outcome = of_block([paper], entry.quantity, *axes)
        yield judged(SOURCE, entry.name, "differentiation", outcome, correction)


@functools.cache
def likelihood() -> jl.Likelihood:
    model = jl.GaussianModel(
        {"upsilon": jl.real(0.0), "omega": jl.positive(1.0)},
        mean=lambda p, x: p["upsilon"],
        cov=lambda p, x: p["omega"],
    )
    return model.likelihood(_Y)
