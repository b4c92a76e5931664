"""The analysis: each term's test, the coefficients, the variances, and what else is asked for."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jaxlik import InputError
from jaxlik.plugins.mixed import questions, remarks, variances
from jaxlik.plugins.mixed.contrasts import Contrast
from jaxlik.plugins.mixed.fitting import Fits
from jaxlik.plugins.mixed.formula import MixedFormula
from jaxlik.plugins.mixed.means import Value
from jaxlik.plugins.mixed.methods import (
    RECOMMENDED,
    RECOMMENDED_JOINT,
    LinearInterest,
    joint_by_reml,
    quietly,
)
from jaxlik.plugins.mixed.problem import Problem
from jaxlik.plugins.mixed.result import Analysis
from jaxlik.plugins.mixed.workload import Workload
from jaxlik.toolkit import check_level, issue

if TYPE_CHECKING:
    import pandas as pd


def analyse(
    frame: "pd.DataFrame",
    formula: str,
    *,
    level: float = 0.95,
    means: str | Sequence[str] = (),
    pairs: str | Sequence[str] = (),
    contrasts: str | Sequence[str] | Mapping[str, Contrast] = (),
    at: Mapping[str, Value | Sequence[Value]] | None = None,
    intervals: bool | None = None,
) -> Analysis:
    """Fit a linear mixed model by REML, with small-sample tests and intervals.

    Args:
        frame: A data frame, or a mapping of columns, with one row for each outcome. A row that
            lacks a value is left out, with a warning that names it.
        formula: In lme4's notation, as in "y ~ time * arm + (time | patient)". Repeated measures
            are `us(visit | patient)`, `cs(...)` or `ar1(...)`.
        level: The level of the intervals. They and the tests are two-sided.
        means: The marginal means to estimate, as "arm" or "arm:visit"; or a list of such.
        pairs: The marginal means whose differences to estimate and test: "arm", or "arm | visit"
            for the arms at each visit.
        contrasts: Sums of multiples of coefficients or of means, each tested against 0, such as
            "arm[T.c] - arm[T.b]" or "gain = mean(time=2) - mean(time=0)". A mapping gives each a
            name, and may give weights by coefficient in place of text.
        at: For those three, the value or values at which to hold a variable. By default a
            covariate is at its mean, and a factor's levels are averaged with equal weights.
        intervals: True for all the limits by r*, which take most of an analysis's time, or False
            for none. By default a large model gets only some, and a note says what was left out.
            The terms' tests, and Kenward and Roger's results, are always given.

    Example:
        >>> rows = {"clinic": list("aaabbbcccddd"), "treated": [0] * 6 + [1] * 6}
        >>> rows["y"] = [4.1, 5.0, 4.6, 6.2, 5.4, 5.9, 7.3, 8.1, 7.7, 6.4, 7.2, 6.6]
        >>> result = analyse(rows, "y ~ treated + (1 | clinic)")
        >>> row = result.coefficients["treated"]["kenward_roger"]
        >>> round(result.estimates["treated"], 3), round(row.df, 3)
        (2.017, 2.0)
    """
    check_level(level)
    if not isinstance(intervals, bool | None):
        raise InputError(f"intervals must be True, False or None; got {intervals!r}")
    problem, level = Problem(frame, MixedFormula(formula)), float(level)
    fixed = problem.fixed
    asked = questions.read_questions(problem, means, pairs, contrasts, at)
    hypotheses = {term: fixed.hypothesis(term) for term in fixed.terms}
    with quietly():
        fits = Fits(problem)
        components = variances.components(fits)
        kinds = {each.name: each.kind for each in components}
        if intervals is None:
            sizes = (fits.operations, asked.size, len(fixed.columns))
            workload = Workload.affordable(*sizes, kinds.values())
        else:
            workload = Workload.all_or_no_limits(intervals)
        interests = {name: LinearInterest(fits, each) for name, each in fixed.coefficients.items()}
        coefficients = {
            name: each.by_reml(level, test=workload.tests, limits=workload.coefficients)
            for name, each in interests.items()
        }
        terms = {term: joint_by_reml(fits, each) for term, each in hypotheses.items() if len(each)}
        limits = {each.name: each.interval(fits, level, workload) for each in components}
        of_means = {
            text: questions.answers(fits, each, level, tested=False, limits=workload.questions)
            for text, each in asked.means.items()
        }
        of_pairs = {
            text: questions.with_holm(
                questions.answers(fits, each, level, tested=True, limits=workload.questions)
            )
            for text, each in asked.pairs.items()
        }
        of_contrasts = questions.answers(
            fits, asked.contrasts, level, tested=True, limits=workload.questions
        )

    estimates = {name: each.estimate for name, each in interests.items()}
    estimates |= {each.name: each.estimate(fits) for each in components}
    errors = {name: each.se for name, each in interests.items()}
    on_boundary, on_the_fit = remarks.on_the_fit(fits, estimates)
    answered = [*of_means.values(), *of_pairs.values(), of_contrasts]
    notes = [
        *on_the_fit,
        *problem.notes,
        *remarks.untestable(term for term in hypotheses if term not in terms),
        *remarks.not_estimable(
            label for found in answered for label, each in found.items() if not each["estimable"]
        ),
    ]
    if fits.converged:
        tables = [*coefficients.items(), *questions.labelled_rows(*answered)]
        rows = [*((name, each[RECOMMENDED]) for name, each in tables), *limits.items()]
        joint_rows = ((term, each[RECOMMENDED_JOINT]) for term, each in terms.items())
        notes += remarks.on_rows(RECOMMENDED_JOINT, joint_rows) + remarks.on_rows(RECOMMENDED, rows)
        notes += workload.notes() if intervals is None else []
    issue(notes)
    return Analysis(
        estimates=estimates,
        se=errors | variances.standard_errors(fits, components),
        level=level,
        on_boundary=on_boundary,
        intervals=limits,
        means=of_means,
        pairs=of_pairs,
        contrasts=of_contrasts,
        notes=notes,
        _fits=fits,
        _workload=workload,
        _coefficients=coefficients,
        _terms=terms,
        _kinds=kinds,
        _held=asked.held,
    )
