"""The analysis: every coefficient by every method, and the variation between studies."""

import math
import warnings
from typing import Any

import jaxlik as jl
from jaxlik.plugins.meta import remarks
from jaxlik.plugins.meta.design import Regression, regression
from jaxlik.plugins.meta.fitting import find_maximum
from jaxlik.plugins.meta.heterogeneity import cochran, describe_between, restricted
from jaxlik.plugins.meta.interests import NamedInterest, interests
from jaxlik.plugins.meta.levels import describe_factors
from jaxlik.plugins.meta.moments import flag_narrow_rows, moment_rows
from jaxlik.plugins.meta.result import Analysis, answer_for
from jaxlik.plugins.meta.studies import Studies
from jaxlik.plugins.meta.terms import joint_tests
from jaxlik.toolkit import (
    DEFAULT_METHOD,
    check_alternative,
    check_choice,
    check_level,
    check_number,
    issue,
)
from jaxlik.toolkit.answer import Answer, check_resampling, resampled_rows
from jaxlik.toolkit.comparison import MethodTable

Findings = tuple[MethodTable, list[jl.Note]]


def analyse(
    studies: Studies,
    formula: str = "~ 1",
    *,
    interest: str | None = None,
    null: float | None = None,
    alternative: str = "two-sided",
    level: float = 0.95,
    between: str | None = None,
    calibrate: int | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    param: str | None = None,
) -> Analysis:
    """Fit a random-effects meta-regression by maximum likelihood, with tests and intervals.

    Every coefficient is tested against 0, and every coefficient and variance gets an interval.
    With moderators, the method to report is "rstar_reml": r* on the restricted likelihood.

    Args:
        studies: The data, from `from_effects` or one of its kin.
        formula: As in "~ dose + C(site)".
        interest: The parameter of the main answer: a coefficient, by default the last, or a
            variance such as "tau2". If nothing is asked of the last coefficient, and it is one of
            several in its term, the print-out leads with that term's joint test.
        null: The value of the interest to test; by default 0. A pooled proportion or rate is
            printed with a test only if one is asked for.
        alternative: "two-sided", "less" or "greater", for that test.
        level: The level of the intervals, which are two-sided.
        between: The covariance of several outcomes between studies: "unstructured" (the default)
            or "diagonal".
        calibrate: Adds the calibrated test and interval for the interest, from this many
            replicates, and recommends them.
        bootstrap: Adds a parametric bootstrap of r with this many replicates.
        seed: The seed of both kinds of resampling.
        param: Another name for `interest`.

    Example:
        >>> from jaxlik import tables
        >>> from jaxlik.plugins import meta
        >>> bcg = tables.read_table("example:bcg").counts()
        >>> result = meta.analyse(meta.from_counts(bcg.x1, bcg.n1, bcg.x2, bcg.n2))
        >>> result.recommended, round(result.estimates["Intercept"], 3)
        ('rstar_guarded', -0.711)
    """
    check_alternative(alternative)
    check_level(level)
    has_hypothesis = null is not None or alternative != "two-sided"
    asked_for_test = has_hypothesis or bootstrap is not None
    asked_for_parameter = has_hypothesis or interest is not None or param is not None
    null, level = check_number("null", 0.0 if null is None else null), float(level)
    check_resampling(calibrate, bootstrap, seed, level)
    problem = regression(studies, formula, between=between)
    interest = _check_interest(problem, interest, param, null)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlikWarning)  # gathered below, and issued once
        maximum = find_maximum(problem)
        named = interests(problem, maximum)
        main = _findings(problem, named[interest], null, alternative, level)
        usual = {name: 0.0 if name in problem.coefficients else math.nan for name in named}
        is_usual = (null, alternative) == (usual[interest], "two-sided")
        found = {
            name: main
            if name == interest and is_usual
            else _findings(problem, each, usual[name], "two-sided", level)
            for name, each in named.items()
        }
        spread = describe_between(problem, maximum)
        by_reml, prediction, on_reml = restricted(problem, maximum, level)
        terms, on_terms, term_details = joint_tests(problem, maximum)
        factors, of_levels = describe_factors(problem, maximum, level)
    if maximum.converged:
        options = {"calibrate": calibrate, "bootstrap": bootstrap, "seed": seed}
        rows, notes = _resampled(problem, named[interest], null, alternative, level, options)
        main[0].update(rows)
        main[1].extend(notes)

    # One coefficient of several is an arbitrary contrast: it changes with the reference level.
    last_term, its_columns = max(problem.terms.items(), key=lambda term: term[1])
    leads = maximum.converged and len(its_columns) > 1 and not asked_for_parameter
    leading_term = last_term if leads else None

    def answer(name: str, estimate: float, rows: MethodTable) -> Answer:
        if name == interest:
            return answer_for(
                problem, name, estimate, rows, null, alternative, level, asked_for_test
            )
        return answer_for(
            problem, name, estimate, rows, usual.get(name, math.nan), "two-sided", level
        )

    answers = {
        name: (answer(name, named[name].estimate, rows), notes)
        for name, (rows, notes) in (found | {interest: main}).items()
    }
    is_compared = leading_term is None or calibrate is not None or bootstrap is not None
    leading = answers.pop(interest) if is_compared else None
    of_others = [*answers.values(), *((answer(*each[:3]), each.notes) for each in of_levels)]
    notes, details = remarks.sort_notes(leading, of_others)
    if not maximum.converged:
        text = "The fit did not converge, so it has no likelihood tests or intervals."
        notes.insert(0, jl.Note("not_converged", (), text))
    notes = [
        *remarks.identical_effects(studies),
        *remarks.repeated_labels(studies),
        *studies.notes,
        *spread.notes,
        *notes,
        *on_terms,
        *on_reml,
    ]
    for rows, its_notes in [main, *found.values()]:
        for method, row in rows.items():
            row["warnings"] = list(dict.fromkeys(n.text for n in its_notes if n.concerns(method)))
    issue(notes)
    return Analysis(
        regression=problem,
        estimates={name: each.estimate for name, each in named.items()} | spread.correlations,
        se={name: each.se for name, each in named.items()} | spread.correlation_se,
        between=spread.covariance,
        loglik=maximum.fits[0].loglik,
        converged=maximum.converged,
        on_boundary=spread.on_boundary,
        interest=interest,
        null=null,
        alternative=alternative,
        level=level,
        tests=main[0],
        coefficients={name: found[name][0] for name in problem.coefficients},
        intervals={name: _variance_interval(problem, found[name][0]) for name in problem.variances},
        heterogeneity=cochran(problem) | by_reml,
        prediction=prediction,
        joint_tests=terms,
        notes=notes,
        details=details + term_details,
        factors=factors,
        leading_term=leading_term,
        asked_for_test=asked_for_test,
    )


def _check_interest(problem: Regression, interest: Any, param: Any, null: float) -> str:
    if interest is not None and param is not None:
        raise jl.InputError("param is another name for interest; give one of them")
    interest = next(
        name for name in (interest, param, problem.coefficients[-1]) if name is not None
    )
    check_choice("interest", interest, [*problem.coefficients, *problem.variances])
    if interest in problem.variances and null < 0:
        raise jl.InputError(f"{interest} is a variance, so null cannot be {null:g}")
    return interest


def _findings(
    problem: Regression, interest: NamedInterest, null: float, alternative: str, level: float
) -> Findings:
    """Every method's row for one parameter. With a null of NaN, just a variance's intervals."""
    if math.isnan(null):
        methods = list(dict.fromkeys(["r", DEFAULT_METHOD, problem.preferred]))
        return interest.rows(null, alternative, level, methods)
    rows, notes = interest.rows(null, alternative, level)
    moments, on_moments = moment_rows(problem, interest.name, null, alternative, level)
    rows.update(moments)
    return rows, notes + on_moments + flag_narrow_rows(problem, interest.name, rows, level)


def _resampled(
    problem: Regression,
    interest: NamedInterest,
    null: float,
    alternative: str,
    level: float,
    options: dict[str, Any],
) -> Findings:
    rows, notes = resampled_rows(interest.fit, interest.label, null, alternative, level, **options)
    return rows, interest.renamed(notes) + flag_narrow_rows(problem, interest.name, rows, level)


def _variance_interval(problem: Regression, rows: MethodTable) -> dict[str, Any]:
    """By the preferred method, with the limits of the others beside it."""
    method = rows.usable(problem.preferred)
    keys = ("pieces", "median_unbiased", "flags", "warnings")
    limits = {name: {"lower": row.lower, "upper": row.upper} for name, row in rows.items()}
    return limits[method] | {key: rows[method][key] for key in keys} | {"method": method} | limits
