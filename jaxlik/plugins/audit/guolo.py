"""The verdicts on Guolo's formulas for control rate regression."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins import control_rate
from jaxlik.plugins.audit import guolo_formulas as printed
from jaxlik.plugins.audit.exact import normal_covariance
from jaxlik.plugins.audit.guolo_formulas import StudyMoments
from jaxlik.plugins.audit.verdicts import (
    Agreement,
    Amendment,
    Verdict,
    judged,
    of_block,
    of_values,
)

SOURCE = "Guolo, control rate regression (Web Appendix A; psi is tau2 or sigma2)"

# Hoes et al. (1995), from Guolo's Table 1: deaths and person-years, treated and then control.
HOES = (
    (10, 2, 54, 47, 53, 10, 25, 47, 43, 25, 157, 92),
    (595.2, 762, 5635, 5135, 3760, 2233, 7056.1, 8099, 5810, 5397, 22162.7, 20885),
    (21, 0, 70, 63, 62, 9, 35, 31, 39, 45, 182, 72),
    (640.2, 756.5, 5600, 4960, 4210, 2084.5, 6824, 8267, 5922, 5173, 22172.5, 20645),
)

_GROUPS = {"beta": ("beta0", "beta1"), "mu": ("mu",), "psi": ("tau2", "sigma2")}
_POINTS = 8

_INFORMATION = (
    "The third term in the trace is printed as −V⁻¹_j V_jk V⁻¹_j V. It should be +V⁻¹_jk V, with "
    "V⁻¹_jk the second derivative of V⁻¹, as it is in the author's program."
)
_S_BETA = (
    "The last term is printed with the index k twice. It should be f̂_jᵀ Ṽ⁻¹ f̃_k, as it is in the "
    "author's program."
)
_S_PROGRAM = (
    "The program sums f̂_μᵀ Ṽ⁻¹_ψ f̃ − f̂ᵀ Ṽ⁻¹ f̂_μ. It should sum f̂_μᵀ Ṽ⁻¹_ψ (f̃ − f̂), as the "
    "paper has it."
)
_FIRST_IDENTITY = (
    "The trace lacks a factor: cov(YᵀAY, YᵀBY) is 2 tr(AVBV) + 4 fᵀAVBf. The printed S and q "
    "have the factor."
)
_SECOND_IDENTITY = (
    "Its left side repeats that of the first, so what is meant is not certain. We read it as "
    "cov(Yᵀ V̂⁻¹_j Y, f̃_jᵀ Ṽ⁻¹ Y)."
)


def verdicts(seed: int) -> Iterator[Verdict]:
    """On the Hoes data, with independent errors and with the log ratio's correlated ones."""
    data = [
        control_rate.from_counts(*HOES, family="poisson", outcome=outcome)
        for outcome in ("treated", "ratio")
    ]
    paper, corrected, program = zip(*(_reports(studies, seed) for studies in data), strict=True)

    def verdict(quantity: str, *groups: str, correction: str = "") -> Verdict:
        axes = [_GROUPS[group] for group in groups]
        name = f"{quantity}[{', '.join(groups)}]" if groups else quantity
        repaired = Amendment(correction, of_block(corrected, quantity, *axes))
        outcome = of_block(paper, quantity, *axes)
        return judged(SOURCE, name, "differentiation", outcome, repaired if correction else None)

    yield from (verdict("score", group) for group in _GROUPS)
    yield verdict("expected_information", correction=_INFORMATION)
    yield from _identities(data[1], seed)
    for rows, columns in itertools.product(_GROUPS, repeat=2):
        yield verdict("S", rows, columns, correction=_S_BETA * (rows == columns == "beta"))
    yield from (verdict("q", group) for group in _GROUPS)
    repaired = Amendment(_S_PROGRAM, of_block(corrected, "S"))
    yield judged(SOURCE, "S in the R program", "differentiation", of_block(program, "S"), repaired)


def _reports(studies: control_rate.Studies, seed: int) -> list[jl.CheckReport]:
    """For the formulas as printed, as corrected, and as programmed."""
    lik = control_rate.model().likelihood(studies.y, {"gamma": studies.gamma})

    def report(**formulas: Callable[..., np.ndarray]) -> jl.CheckReport:
        given: dict[str, Any] = {name: at_thetas(f, studies.gamma) for name, f in formulas.items()}
        return jl.check(lik, **given, points=_POINTS, seed=seed)

    score = functools.partial(printed.score, y=studies.y)
    return [
        report(score=score, expected_information=printed.information, S=printed.S, q=printed.q),
        report(expected_information=printed.corrected_information, S=printed.corrected_S),
        report(S=printed.program_S),
    ]


def at_thetas(formula: Callable[..., np.ndarray], gamma: np.ndarray) -> Callable[..., np.ndarray]:
    """A formula of `StudyMoments` as one of the parameters."""
    return lambda *thetas: formula(*(StudyMoments(theta, gamma) for theta in thetas))


def _identities(studies: control_rate.Studies, seed: int) -> Iterator[Verdict]:
    """The three covariances of forms in a normal vector, which lead to S and q."""
    thetas = np.random.default_rng(seed).uniform(
        [-2, 0.3, -2, 0.1, 0.1], [2, 2, -0.5, 1, 1], (2, 5)
    )
    h, t = (StudyMoments(theta, studies.gamma) for theta in thetas)
    pairs = list(itertools.product(printed.ALL, repeat=2))
    names = control_rate.model().names
    cases = [f"j = {names[j]} and k = {names[k]} at a seeded point" for j, k in pairs]

    def quadratic(matrices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda y: np.einsum("...na,nab,...nb->...n", y, matrices, y)

    def linear(left: np.ndarray, matrices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda y: np.einsum("a,nab,...nb->...n", left, matrices, y)

    def outcome(
        formula: Callable[[int, int], float], forms: Callable[[int, int], Any]
    ) -> Agreement:
        exact = [normal_covariance(forms(j, k), h.f, h.V) for j, k in pairs]
        return of_values(cases, [formula(j, k) for j, k in pairs], exact, scale=1e-3)

    def first(traces: int) -> Agreement:
        return outcome(
            lambda j, k: printed.two_quadratic_forms(h, t, j, k, traces),
            lambda j, k: (quadratic(h.dP[j]), quadratic(t.dP[k])),
        )

    second = outcome(
        lambda j, k: printed.quadratic_and_linear_form(h, t, j),
        lambda j, k: (quadratic(h.dP[j]), linear(t.df[j], t.P)),
    )
    third = outcome(
        lambda j, k: printed.two_linear_forms(h, t, j, k),
        lambda j, k: (linear(h.df[j], h.P), linear(t.f, t.dP[k])),
    )
    name, against = "covariance identity", "exact quadrature"
    yield judged(SOURCE, f"{name} 1", against, first(1), Amendment(_FIRST_IDENTITY, first(2)))
    yield judged(SOURCE, f"{name} 2", against, None, Amendment(_SECOND_IDENTITY, second))
    yield judged(SOURCE, f"{name} 3", against, third)
