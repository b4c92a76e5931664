"""The print-out of a mixed model's analysis, from the answer down to the notes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from jaxlik.plugins.mixed.formula import STRUCTURES
from jaxlik.plugins.mixed.methods import RECOMMENDED, RECOMMENDED_JOINT
from jaxlik.plugins.mixed.questions import Answers
from jaxlik.plugins.mixed.rows import listed
from jaxlik.plugins.mixed.workload import LEFT_OUT, TEST_LEFT_OUT
from jaxlik.toolkit import Table
from jaxlik.toolkit.comparison import MethodRow

if TYPE_CHECKING:
    from jaxlik.plugins.mixed.result import Analysis

Row = Mapping[str, Any]

_GUARDED = (
    "Where a row says 'guarded', the correction to the likelihood ratio was irregular, and was not "
    "allowed to add to the evidence."
)


def blocks(result: "Analysis") -> list[Table | str]:
    if not result.converged:
        return [*result.warnings, _description(result)]
    tables = [
        *_terms(result),
        _linear(result, "coefficient", coefficient_answers(result), "Coefficients by REML"),
        *_questions(result),
        _variances(result),
    ]
    is_guarded = any("guarded" in row[-1] for table in tables for row in table.rows)
    legend = [_description(result), *_interactions(result), *[_GUARDED] * is_guarded]
    return [*tables, " ".join(legend), *result.warnings]


def every_method(result: "Analysis") -> list[Table]:
    """The tables that --details adds."""
    terms = [
        [term, method, row["statistic"], _pvalue(row), _remark(row)]
        for term, each in result.joint_tests.items()
        for method, row in each["tests"].items()
    ]
    coefficients = [
        [name, method, _statistic(row), _pvalue(row), *_limits(row), _remark(row)]
        for name, rows in result.coefficients.items()
        for method, row in rows.items()
    ]
    columns = ["method", "statistic", "p-value"]
    return [Table(["term", *columns, ""], terms, "Each term by every method")] * bool(terms) + [
        Table(
            ["coefficient", *columns, "lower", "upper", ""],
            coefficients,
            "Each coefficient by every method",
        )
    ]


def predicted_effects(result: "Analysis") -> list[Table]:
    """The tables that --random-effects adds."""
    tables, spreads = [], result.random_effects_sd
    for name, frame in result.random_effects.items():
        columns = [heading for effect in frame.columns for heading in (effect, "s.d.")]
        rows = [
            [level, *(number for pair in zip(means, sds, strict=True) for number in pair)]
            for level, means, sds in zip(
                frame.index, frame.to_numpy(), spreads[name].to_numpy(), strict=True
            )
        ]
        title = f"Predicted effects of {name}, with their standard deviations given the data"
        tables.append(Table([name, *columns], rows, title))
    return tables


def coefficient_answers(result: "Analysis") -> Answers:
    return {
        name: {"estimate": result.estimates[name], "se": result.se[name], "tests": tests}
        for name, tests in result._coefficients.items()
    }


def method_of_limits(answers: Answers) -> str:
    """The recommended one, unless its limits were left out."""
    rows = (each["tests"][RECOMMENDED] for each in answers.values() if each["tests"])
    return "kenward_roger" if any(LEFT_OUT in row["flags"] for row in rows) else RECOMMENDED


def _terms(result: "Analysis") -> Iterator[Table]:
    fixed, rows = result._fits.problem.fixed, list[list[Any]]()
    for term in fixed.terms:
        if term not in result._terms:
            rows.append([term, 0, *[None] * 5, "no degrees of freedom left"])
            continue
        ours, theirs = (result._terms[term][each] for each in (RECOMMENDED_JOINT, "kenward_roger"))
        rows.append(
            [
                *(term, len(fixed.hypothesis(term)), ours["statistic"], _pvalue(ours)),
                *(theirs["statistic"], theirs["df"], _pvalue(theirs), _remark(ours)),
            ]
        )
    columns = ["term", "df", RECOMMENDED_JOINT, "p-value", "K-R F", "K-R df", "K-R p", ""]
    if rows:
        title = "The answer: the test of each term, given the others that do not contain it"
        yield Table(columns, rows, title)


def _questions(result: "Analysis") -> Iterator[Table]:
    def title(what: str, text: str) -> str:
        return ", ".join(filter(None, [f"{what} of {text}", result._held[text]]))

    for text, answers in result.means.items():
        yield _linear(result, "mean", answers, title("Marginal means", text), tested=False)
    for text, answers in result.pairs.items():
        yield _linear(result, "difference", answers, title("Differences", text))
    if result.contrasts:
        yield _linear(result, "contrast", result.contrasts, "Contrasts")


def _linear(
    result: "Analysis", heading: str, answers: Answers, title: str, tested: bool = True
) -> Table:
    method, rows = method_of_limits(answers), []
    has_holm = sum("pvalue_holm" in each for each in answers.values()) > 1
    columns = [heading, "estimate", "s.e.", "lower", "upper"]
    columns += ["p-value", *["Holm p"] * has_holm, "K-R p"] * tested
    for label, each in answers.items():
        if not (tests := each["tests"]):
            estimate = each["estimate"] if each["estimable"] else None
            why = "fixed by the formula" if each["estimable"] else "not estimable"
            rows.append([label, estimate, *[None] * (len(columns) - 2), why])
            continue
        ours = tests[RECOMMENDED]
        holm = [_pvalue({"pvalue": each["pvalue_holm"]})] if has_holm else []
        pvalues = [_pvalue(ours), *holm, _pvalue(tests["kenward_roger"])] * tested
        limits = _limits(tests[method])
        rows.append([label, each["estimate"], each["se"], *limits, *pvalues, _remark(ours)])
    how = f"{100 * result.level:.12g}% intervals by {method}"
    table = _without_empty_columns(Table([*columns, ""], rows))
    if method != RECOMMENDED and "p-value" in table.columns:
        how += f" and p-values by {RECOMMENDED}"
    return replace(table, title=f"{title}, with {how}")


def _variances(result: "Analysis") -> Table:
    rows = []
    for name, interval in result.intervals.items():
        values = [result.estimates[name], *_limits(interval)]
        is_variance = result._kinds[name] == "variance"
        roots = [math.sqrt(each) if is_variance and each is not None else None for each in values]
        remark = "on its bound" if name in result.on_boundary else _remark(interval)
        rows.append([name, *values, *roots, "residual" if name == "sigma2" else remark])
    title = f"Variances by REML, with {100 * result.level:.12g}% intervals by {RECOMMENDED}"
    columns = ["parameter", "estimate", "lower", "upper", "s.d.", "lower", "upper", ""]
    if all(LEFT_OUT in each["flags"] for each in result.intervals.values()):
        title = "Variances by REML"
    return _without_empty_columns(Table(columns, rows, title))


def _without_empty_columns(table: Table) -> Table:
    kept = [k for k in range(len(table.columns)) if any(row[k] is not None for row in table.rows)]
    rows = [[row[k] for k in kept] for row in table.rows]
    return Table([table.columns[k] for k in kept], rows, table.title)


def _description(result: "Analysis") -> str:
    problem = result._fits.problem
    groups = [f"{len(each.levels)} levels of {name}" for name, each in problem.groupings.items()]
    sentences = [f"{result.formula}: {len(problem.y)} rows, {listed(groups)}."]
    if repeated := problem.repeated:
        name, levels, _ = repeated.visits
        order = f", in the order {listed(levels)}" * (repeated.structure == "ar1")
        sentences.append(
            f"The covariance of the {len(levels)} levels of {name} is "
            f"{STRUCTURES[repeated.structure]}{order}."
        )
    if result.converged:
        sentences.append(
            f"Log-likelihood {result.loglik:.4f}, restricted {result.loglik_reml:.4f}. K-R is "
            "Kenward and Roger's test."
        )
    return " ".join(sentences)


def _interactions(result: "Analysis") -> Iterator[str]:
    fixed = result._fits.problem.fixed
    if contained := [term for term in fixed.terms if fixed.containing(term)]:
        yield (
            f"In an interaction, the coefficients of {listed(contained, 4)} hold where the other "
            "variables are at 0 or at their first level, but a term's test is of its average "
            "effect."
        )


def _statistic(row: Row) -> float | None:
    return None if TEST_LEFT_OUT in row["flags"] else row["statistic"]


def _pvalue(row: Row) -> float | str | None:
    if TEST_LEFT_OUT in row.get("flags", ()):
        return None
    return "<1e-300" if row["pvalue"] == 0 else row["pvalue"]


def _limits(row: Row) -> list[float | None]:
    return [None, None] if LEFT_OUT in row["flags"] else [row["lower"], row["upper"]]


def _remark(row: Row) -> str:
    remarks = ["guarded" * ("guarded" in row["flags"]), MethodRow(row).remark_on_pieces()]
    return ", ".join(filter(None, remarks))
