"""The few notes on a recommended answer, each with what to do about it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from jaxlik import Note
from jaxlik.inference.testing.methods import DEFAULT_METHOD
from jaxlik.numerics.normal import normal_pvalue
from jaxlik.toolkit.comparison import MethodRow, MethodTable

# The engine's notes that the advice below restates, or that the guard has already acted on. A
# code that is not listed is shown, so a new kind of trouble cannot pass unseen.
_DETAILS = {
    *("irregular", "guarded", "large_adjustment", "expected_information", "ratio_not_positive"),
    *("singular_information", "interest_on_bound", "fit_failed", "not_monotone", "holds_rejected"),
    *(f"{end}_{how}" for end in ("lower", "upper") for how in ("unbounded", "on_bound", "at_jump")),
    *("excludes_estimate", "replicates_failed", "zero_over_zero", "thorough"),
}

_CALIBRATE = "--calibrate 3999"
_MANY_FAILED = 0.02


@dataclass(frozen=True)
class Recommendation:
    """The `method` to report for one parameter, with the rows of all methods in `tests`."""

    interest: str
    estimate: float
    median_unbiased: float
    method: str
    tests: MethodTable
    null: float
    alternative: str
    level: float

    @property
    def row(self) -> MethodRow:
        return self.tests[self.method]


def sort_notes(answer: Recommendation, notes: Iterable[Note]) -> tuple[list[Note], list[Note]]:
    method, shown, details = answer.method, list[Note](), list[Note]()
    for note in dict.fromkeys(notes):
        # A test and its interval may each report the same trouble.
        repeated = note.methods and any(note.code == other.code for other in shown)
        is_detail = note.code in _DETAILS or repeated or not note.concerns(method)
        (details if is_detail else shown).append(note)
    advice = [*_on_the_interval(answer), *_on_the_test(answer), *_on_the_method(answer)]
    return [*shown, *(Note(code, (method,), text) for code, text in advice)], details


def _on_the_interval(answer: Recommendation) -> Iterator[tuple[str, str]]:
    row, name = answer.row, answer.interest
    ends = [end for end in ("lower", "upper") if math.isinf(row[end])]
    if ends and "unidentified" not in row["flags"]:
        text = (
            f"At the {100 * answer.level:.12g}% level the data give no {' or '.join(ends)} limit "
            f"for {name}. Report the interval as unbounded, and do not rely on the estimate."
        )
        yield "unbounded", text
    if answer.estimate < row.lower or answer.estimate > row.upper:
        text = (
            f"The interval for {name} excludes the maximum likelihood estimate, "
            f"{answer.estimate:.4g}, which is biased with so few data. Report the median-unbiased "
            f"estimate, {answer.median_unbiased:.4g}, with it."
        )
        yield "excludes_estimate", text


def _on_the_test(answer: Recommendation) -> Iterator[tuple[str, str]]:
    """Whether the test and the interval tell the same story."""
    row, name, null, alpha = answer.row, answer.interest, answer.null, _alpha(answer)
    inside, rejected = row.lower < null < row.upper, row.pvalue <= alpha
    one_sided = answer.alternative != "two-sided"
    if inside and rejected and one_sided and normal_pvalue(row.statistic, "two-sided") > alpha:
        text = (
            f"The test rejects {name} = {null:g}, which lies inside the interval, because the test "
            f"is one-sided and the interval two-sided. Use --level {1 - 2 * alpha:.12g} for the "
            "limit that matches the test."
        )
        yield "rejected_inside", text
    elif inside and rejected:
        text = (
            f"The test rejects {name} = {null:g}, which lies inside the interval: values further "
            "out are not rejected, and the interval reaches to them. Report both, and treat the "
            "evidence as weak."
        )
        yield "rejected_inside", text
    elif "holds_rejected" in row["flags"]:
        text = (
            f"The test rejects some values of {name} inside the interval, which runs between the "
            "outermost values not rejected. Report its pieces with it."
        )
        yield "holds_rejected", text
    if not one_sided and row.pvalue > alpha and (null < row.lower or null > row.upper):
        text = (
            f"The test does not reject {name} = {null:g}, although that lies outside the interval. "
            "Go by the test, and treat the interval as too short."
        )
        yield "accepted_outside", text


def _on_the_method(answer: Recommendation) -> Iterator[tuple[str, str]]:
    row, alpha = answer.row, _alpha(answer)
    pvalue = math.nan if math.isnan(answer.null) else row.pvalue  # no advice on a test not shown
    if answer.method == "calibrated":
        if row.failed > _MANY_FAILED * row.reps:
            text = (
                f"{row.failed / row.reps:.0%} of the replicates gave no statistic, which may bias "
                f"the calibration. Compare it with {DEFAULT_METHOD}, and report the weaker."
            )
            yield "many_failed", text
        if abs(pvalue - alpha) < 2 * row.mc_se:
            text = (
                f"The p-value is within two Monte Carlo errors of {alpha:.3g}. If the side "
                f"matters, use --calibrate {10 * row.reps + 9}."
            )
            yield "near_the_level", text
        return
    if "calibrated" in answer.tests:
        text = f"Calibration gave no complete answer, so report {answer.method}; see --details."
        yield "not_calibrated", text
    if answer.method != DEFAULT_METHOD:  # the rows of r and r* are from another likelihood
        return
    plain = answer.tests["r"].pvalue if "r" in answer.tests else math.nan
    unguarded = answer.tests.get("rstar_boundary")
    corrections = [answer.tests[m].pvalue for m in ("rstar", "rstar_boundary") if m in answer.tests]
    if pvalue == plain <= alpha and any(map(math.isnan, corrections)):
        text = (
            "The correction to r is undefined here, so the p-value is r's own, which is too small "
            f"with few data. Do not call it significant before you resample with {_CALIBRATE}."
        )
        yield "uncorrected", text
    elif "guarded" in row["flags"] and not (unguarded and unguarded.agrees_with(row)):
        text = (
            f"The correction to r for {answer.interest} is irregular here, so {DEFAULT_METHOD} "
            "does not let it add to the evidence."
        )
        if "many_nuisance" not in row["flags"]:  # with those, r is no safer
            text += " Do not report rstar or rstar_boundary."
        yield "guarded", text
    if plain <= alpha < pvalue or pvalue <= alpha < plain:
        text = (
            f"r (p = {plain:.3g}) and {DEFAULT_METHOD} (p = {row.pvalue:.3g}) fall on different "
            f"sides of {alpha:.3g}. Before you conclude either way, resample with {_CALIBRATE}."
        )
        yield "methods_disagree", text


def _alpha(answer: Recommendation) -> float:
    """Rounded, since a resampled p-value can equal it."""
    return round(1 - answer.level, 12)
