"""The verdicts on Laud's formulas.

Moments are summed over all outcomes, and restricted estimates are numerical maxima, so no
printed formula is compared with a copy of itself.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlik.plugins.audit import exact
from jaxlik.plugins.audit import laud_formulas as printed
from jaxlik.plugins.audit.exact import TwoArms
from jaxlik.plugins.audit.laud_formulas import DEFINITIONS, At
from jaxlik.plugins.audit.verdicts import Agreement, Amendment, Verdict, judged, of_values
from jaxlik.toolkit import critical_value

SOURCE = "Laud (2017), Equal-tailed confidence intervals for comparison of rates"

# Those of the paper's Table 2, and two with a zero or a full cell in the other arm.
_TABLES = [(12, 16, 1, 16), (19, 29, 22, 30), (5, 56, 0, 29), (0, 9, 4, 21), (14, 14, 3, 8)]
_SEEDED_TABLES = 25
_NAMES = {"rd": "RD", "rr": "RR", "or": "OR", "rate": "single rate"}
_SUMMATION, _MAXIMUM, _ROOT = "exact summation", "numerical maximum", "numerical root"

_OR_CONSTRAINT = (
    "In our copy, the accepted manuscript, a division sign is missing: the constraint is "
    "p̃₁ = p̃₂θ / (1 + p̃₂(θ − 1)), as Appendix A has it."
)
_POISSON_RANGE = (
    "A.1 asks for the root in [0, 1], but a Poisson rate can exceed 1. The printed expression, "
    "the larger root, holds without that restriction."
)
_CLOSED_FORM = (
    "Above a level of 0.9918, squaring brings in a root that does not solve equation (2). The "
    "lower limit is 0 whenever x ≤ (z² − 1)/6, not only at x = 0, and a binomial upper limit is 1 "
    "whenever n − x is that small."
)
_POOLED = (
    "In our copy the denominators read Ṽ_j, which the next line defines as a sum over j; the "
    "subscript may be a dot, as in A.5. We read it as the pooled variance Σ(w_j/W)² Ṽ_j."
)


class _Case(NamedTuple):
    """A table at one value of the contrast, with all that is derived for it."""

    name: str
    table: TwoArms
    at: At
    scores: np.ndarray  # S for every outcome
    probabilities: np.ndarray

    @property
    def moments(self) -> tuple[float, float]:
        return exact.central_moments(self.scores, self.probabilities)


def verdicts(seed: int) -> Iterator[Verdict]:
    rng = np.random.default_rng(seed)
    cases = {comparison: list(_cases(*comparison, rng)) for comparison in DEFINITIONS}
    for comparison, each in cases.items():
        yield from _definition(*comparison, each)
    yield from _odds_ratio(cases["or", "binomial"])
    yield _poisson_range(cases["rd", "poisson"])
    for family in ("binomial", "poisson"):
        repaired = Amendment(_CLOSED_FORM, _limits(family, printed.corrected_single_rate_limits))
        outcome = _limits(family, printed.single_rate_limits)
        yield judged(SOURCE, f"{family} single rate: limits (A.4)", _ROOT, outcome, repaired)
    yield judged(SOURCE, "test statistic (A.5)", _ROOT, _test(cases["rd", "binomial"]))
    reading = Amendment(_POOLED, _strata(cases["rd", "poisson"]))
    yield judged(SOURCE, "stratified equation (4)", _SUMMATION, None, reading)


def _cases(contrast: str, family: str, rng: np.random.Generator) -> Iterator[_Case]:
    tables = [TwoArms(*counts) for counts in _TABLES]
    for n1, n2 in rng.integers(3, 40, (_SEEDED_TABLES, 2)).tolist():
        most = 1 if family == "binomial" else 2  # a count can exceed its exposure
        tables.append(
            TwoArms(int(rng.integers(1, most * n1)), n1, int(rng.integers(1, most * n2)), n2)
        )
    for table in tables:
        x1, n1, x2, n2 = table
        if contrast == "rate":
            theta = round(rng.uniform(0.02, 0.98 if family == "binomial" else 3), 3)
            rates, name = (theta, 0.0), f"n = {n1} at θ = {theta:g}"
        else:
            theta = round(rng.uniform(-0.9, 0.9) if contrast == "rd" else rng.lognormal(0, 1), 3)
            rates = exact.restricted_rates(contrast, family, theta, table)
            name = f"{x1}/{n1} against {x2}/{n2} at θ = {theta:g}"
        at = At(theta, *rates, n1, n2)
        (first, chances1), (second, chances2) = map(
            exact.distribution, [family] * 2, rates, (n1, n2)
        )
        scores = DEFINITIONS[contrast, family].S(first[:, None] / n1, second / n2, at)
        yield _Case(name, table, at, scores, np.outer(chances1, chances2))


def _definition(contrast: str, family: str, cases: list[_Case]) -> Iterator[Verdict]:
    definition, names = DEFINITIONS[contrast, family], [case.name for case in cases]
    title = f"{family} {_NAMES[contrast]}"
    if definition.p2 is not None:
        estimates = [definition.p2(case.at.theta, case.table) for case in cases]
        outcome = of_values(names, estimates, [case.at.p2 for case in cases], scale=1.0)
        yield judged(SOURCE, f"{title}: restricted estimate", _MAXIMUM, outcome)
    variance, third = np.transpose([case.moments for case in cases])
    # The paper declares this factor for two binomial arms; it is no part of the moment.
    declared = family == "binomial" and contrast != "rate"
    factors = [case.at.unbiasing if declared else 1.0 for case in cases]
    outcome = of_values(names, [definition.V(case.at) for case in cases], variance * factors)
    yield judged(SOURCE, f"{title}: V", _SUMMATION + ", times N/(N-1)" * declared, outcome)
    outcome = of_values(names, [definition.mu3(c.at) for c in cases], third, 1e-3 * variance**1.5)
    yield judged(SOURCE, f"{title}: mu3", _SUMMATION, outcome)


def _odds_ratio(cases: list[_Case]) -> Iterator[Verdict]:
    names = [case.name for case in cases]

    def constraint(formula: Callable[[float, float], float]) -> Agreement:
        rates = [formula(case.at.theta, case.at.p2) for case in cases]
        return of_values(names, rates, [case.at.p1 for case in cases])

    repaired = Amendment(_OR_CONSTRAINT, constraint(printed.or_p1_in_appendix))
    outcome = constraint(printed.or_p1_in_section_2)
    yield judged(SOURCE, "binomial OR: constraint (2.1)", "its definition", outcome, repaired)
    second = [printed.or_second_S(case.table.x1, case.at) for case in cases]
    first = [case.scores[case.table.x1, case.table.x2] for case in cases]
    outcome = of_values(names, second, first, scale=1.0)
    yield judged(SOURCE, "binomial OR: second form of S", _MAXIMUM, outcome)


def _poisson_range(cases: list[_Case]) -> Verdict:
    formula = DEFINITIONS["rd", "poisson"].p2
    assert formula is not None
    names, right = [case.name for case in cases], [case.at.p2 for case in cases]
    roots = [formula(case.at.theta, case.table) for case in cases]
    repaired = Amendment(_POISSON_RANGE, of_values(names, roots, right, scale=1.0))
    outcome = of_values(names, np.clip(roots, 0, 1), right, scale=1.0)
    return judged(SOURCE, "poisson RD: range of the estimate", _MAXIMUM, outcome, repaired)


def _limits(family: str, formula: Callable[..., tuple[float, float]]) -> Agreement:
    names: list[str] = []
    given: list[float] = []
    right: list[float] = []
    n = 50
    for x, level in itertools.product((0, 1, 2, 17, 49, 50), (0.95, 0.999)):
        z = critical_value(level)
        names += [f"the {end} limit of {x}/{n} at level {level}" for end in ("lower", "upper")]
        given += formula(family, x, n, z)
        right += _solve_equation_2(family, x, n, z)
    return of_values(names, given, right, scale=1e-3)


def _solve_equation_2(family: str, x: int, n: int, z: float) -> list[float]:
    """The outermost θ at which the statistic lies within ±z, with the moments summed."""

    def statistic(theta: float) -> float:
        counts, chances = exact.distribution(family, theta, n)
        variance, third = exact.central_moments(counts / n, chances)
        return (x / n - theta) / variance**0.5 - (z**2 - 1) * third / (6 * variance**1.5)

    # A limit on the edge of the range shows as no crossing, and the search then ends there.
    least, most = 1e-13, 1 - 1e-13 if family == "binomial" else 3.0
    crude = min(max(x / n, least), most)
    return [
        round(exact.falling_root(lambda theta: statistic(theta) - z, least, crude), 12),
        round(exact.falling_root(lambda theta: statistic(theta) + z, crude, most), 12),
    ]


def _test(cases: list[_Case]) -> Agreement:
    names, given, right = [], [], []
    for case in cases:
        S, (V, mu3) = case.scores[case.table.x1, case.table.x2], case.moments
        # Equation (3), less Z, as a polynomial in Z; of its roots, the one near S/√V is meant.
        skew = mu3 / (6 * V**1.5)
        roots = np.roots([-skew, -1, S / math.sqrt(V) + skew])
        if abs(skew) > 1e-6 and np.isreal(roots).all():
            names.append(case.name)
            given.append(printed.Z(S, V, mu3))
            right.append(min(roots, key=abs))
    return of_values(names, given, right, scale=1.0)


def _strata(cases: list[_Case]) -> Agreement:
    """Whether the pooled V and mu3 are the moments of two strata's weighted score."""
    definition, weights = DEFINITIONS["rd", "poisson"], np.array([0.3, 0.7])
    strata = [cases[0], cases[3]]
    likely = [case.probabilities > 1e-16 for case in strata]
    (first, chances1), (second, chances2) = (
        (case.scores[kept], case.probabilities[kept])
        for case, kept in zip(strata, likely, strict=True)
    )
    pooled = weights[0] * first[:, None] + weights[1] * second
    given = [
        weights**2 @ [definition.V(case.at) for case in strata],
        weights**3 @ [definition.mu3(case.at) for case in strata],
    ]
    right = exact.central_moments(pooled, np.outer(chances1, chances2))
    return of_values(["V", "mu3"], given, right, scale=1e-3 * right[0] ** 1.5)
