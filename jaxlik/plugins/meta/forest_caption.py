"""The sentences under a forest plot: the heterogeneity, the test, and how to read the marks."""

from jaxlik.plugins.meta.result import Analysis, has_no_natural_null
from jaxlik.plugins.meta.term_blocks import hypothesis
from jaxlik.toolkit.comparison import RSTAR_REML

_SYMBOLS = {"tau2": "τ²", "omega2": "ω²"}


def caption(analysis: Analysis) -> list[str]:
    if not analysis.converged:
        return ["The fit did not converge, so nothing here but the studies can be reported."]
    model = "Three-level" if analysis.regression.studies.clusters else "Random-effects"
    is_restricted = analysis.tests.usable(analysis.regression.preferred) == RSTAR_REML
    likelihood = " on the restricted likelihood" * is_restricted
    fit = f"{model} model by maximum likelihood; inference by guarded r*{likelihood}."
    if analysis.recommended == "calibrated":
        fit += f" That for {analysis.interest} is calibrated by resampling."
    return [_heterogeneity(analysis), *_tests(analysis), fit]


def _heterogeneity(analysis: Analysis) -> str:
    problem, q = analysis.regression, analysis.heterogeneity
    variances = []
    for name in problem.variances:
        variance, bracket, outcome = name.partition("[")
        where = {"tau2": " between clusters", "omega2": " within them"}[variance]
        variances.append(
            f"{_SYMBOLS[variance]}{bracket}{outcome} = {_number(analysis.estimates[name])}"
            + where * bool(problem.studies.clusters)
        )
    title = "Heterogeneity" if problem.columns == ("Intercept",) else "Residual heterogeneity"
    return (
        f"{title}: I² = {q['I2']:.0f}%, {', '.join(variances)}; "
        f"Q = {q['Q']:.1f} on {q['df']} df, {_pvalue(q['pvalue'])}."
    )


def _tests(analysis: Analysis) -> list[str]:
    """The test that the print-out leads with, if it has one."""
    if analysis.leading_term is not None:
        return [
            f"Test that {hypothesis(name, analysis.factors.get(name))}: "
            f"w* = {test['tests'][test['recommended']]['statistic']:.1f} on {test['df']} df, "
            f"{_pvalue(test['tests'][test['recommended']]['pvalue'])}."
            for name, test in analysis.leading_tests.items()
        ]
    name, row = analysis.interest, analysis.tests[analysis.recommended]
    if has_no_natural_null(analysis.regression, name) and not analysis.asked_for_test:
        return []
    side = "" if analysis.alternative == "two-sided" else f", one-sided ({analysis.alternative})"
    if (
        analysis.regression.coefficients == (name,) == ("Intercept",)
        and not analysis.asked_for_test
    ):
        return [f"Test of no overall effect: {_pvalue(row.pvalue)}."]
    estimate, pieces = _number(analysis.estimates[name]), row.separate_pieces()
    limits = " and ".join(
        f"({_number(a)}, {_number(b)})" for a, b in pieces or [[row.lower, row.upper]]
    )
    subject = f"Coefficient of {name}" if name in analysis.coefficients else name
    if measure := analysis.regression.studies.measure:
        subject += f", for the {measure}"
    test = f"test against {analysis.null:g}{side}, {_pvalue(row.pvalue)}"
    return [f"{subject}: {estimate} {limits}; {test}."]


def _number(value: float) -> str:
    return f"{value + 0.0:.3g}".replace("-", "−").replace("inf", "∞").replace("nan", "undefined")


def _pvalue(value: float) -> str:
    if value < 0.001:
        return "p\u00a0<\u00a00.001"
    return f"p\u00a0=\u00a0{value:.3f}".replace("nan", "undefined")
