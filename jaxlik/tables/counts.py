"""Event counts with their trials or exposures, from any of the field's layouts."""

import re
from dataclasses import dataclass

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables import cells
from jaxlik.tables.columns import Columns, Match
from jaxlik.tables.names import CONTROL, SINGLE, TREATED, TWO_BY_TWO_EVENTS, Arm, key

FAMILIES = ("binomial", "poisson")
_SUMMARY_LABEL = re.compile(
    r"\W*(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|overall|pooled|combined)"
    r"\W*(\(.*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Counts:
    """Events `x1`, `x2` out of the trials or exposures `n1`, `n2`; arm 2 is the control.

    `x2` and `n2` are None for a single rate. `family` is None where nothing settles it.
    """

    x1: np.ndarray
    n1: np.ndarray
    x2: np.ndarray | None
    n2: np.ndarray | None
    family: str | None


@dataclass(frozen=True)
class _ArmColumns:
    events: Match
    total: Match
    arm: Arm

    def total_is(self, names: tuple[str, ...]) -> bool:
        return _among(self.total, names)

    @property
    def family(self) -> str | None:
        if self.total_is(self.arm.denominator):
            return "binomial" if _among(self.events, TWO_BY_TWO_EVENTS) else None
        return "poisson" if self.total_is(self.arm.exposure) else "binomial"


def has_counts(columns: Columns) -> bool:
    return any(
        columns.matches(arm.events) and columns.matches(arm.totals) for arm in (TREATED, SINGLE)
    )


def read_counts(
    columns: Columns, family: str | None, default_family: str | None, arms: int | None
) -> Counts:
    found = [_find(columns, arm, family) for arm in _arms(columns, arms)]
    _check_distinct(columns, found)
    implied = {each.family for each in found} - {None}
    if len(implied) > 1 and family is None:
        first, second = (columns.heading(each.total.index) for each in found)
        raise InputError(
            f"{columns.grid.source}: of {first!r} and {second!r}, one counts participants and "
            "the other exposure; give --family, or name the columns with --columns"
        )
    family = family or (implied.pop() if implied else default_family)
    values = [
        array
        for number, each in enumerate(found, 1)
        for array in _read(columns, each, number, family)
    ]
    check_summary_rows(columns, np.column_stack(values))
    x2, n2 = values[2:] or (None, None)
    return Counts(values[0], values[1], x2, n2, family)


def check_summary_rows(columns: Columns, counts: np.ndarray | None = None) -> None:
    """A row of totals would enter the analysis as one more study, and the largest."""
    source, lines = columns.grid.source, columns.grid.lines
    labels = columns.grid.columns[columns.label.index] if columns.label else ()
    named = [row for row, label in enumerate(labels) if _SUMMARY_LABEL.fullmatch(str(label))]
    sums: list[int] = []
    if counts is not None and len(counts) > 2:
        sums = np.flatnonzero(np.isclose(2 * counts, counts.sum(0), rtol=1e-4).all(1)).tolist()
    for row in sums:
        if row in named or (labels and labels[row] == ""):
            raise InputError(f"{source}, row {lines[row]} holds the other rows' totals; delete it")
        if row in (0, len(lines) - 1):
            warn(
                f"{source}, row {lines[row]} is the sum of the other rows, and was read as a study"
            )
    if named:
        label = cells.quoted(labels[named[0]])
        warn(f"{source}, row {lines[named[0]]}: {label} was read as a study, not as a summary")


def _among(match: Match, names: tuple[str, ...]) -> bool:
    return key(match.name) in map(key, names)


def _arms(columns: Columns, arms: int | None) -> tuple[Arm, ...]:
    if arms == 2:
        return (TREATED, CONTROL)
    treated, single = columns.matches(TREATED.events), columns.matches(SINGLE.events)
    if single and (not treated or (single[0].mapped and not treated[0].mapped)):
        return (SINGLE,)
    # Half a control arm is a fault to report, not a single rate.
    if arms is None and columns.matches(CONTROL.events + CONTROL.totals):
        return (TREATED, CONTROL)
    return (TREATED,)


def _find(columns: Columns, arm: Arm, family: str | None) -> _ArmColumns:
    events = columns.one_of(columns.matches(arm.events), arm.events[0])
    totals = columns.matches(arm.totals)
    binomial = family == "binomial" or (family is None and _among(events, TWO_BY_TWO_EVENTS))
    if binomial:
        preferred = [arm.denominator + arm.participants, arm.non_events, arm.exposure]
    else:
        preferred = [arm.exposure, arm.denominator + arm.participants, arm.non_events]
    kinds = ([match for match in totals if _among(match, names)] for names in preferred)
    total = columns.one_of(next(filter(None, kinds), []), arm.denominator[0])
    return _ArmColumns(events, total, arm)


def _check_distinct(columns: Columns, found: list[_ArmColumns]) -> None:
    events = [each.events.index for each in found]
    # The two arms may share their total, as in a trial with equal groups.
    indices = events + list({each.total.index for each in found})
    for index in events:
        if indices.count(index) > 1:
            raise InputError(f"--columns gives {columns.heading(index)!r} two meanings")


def _read(
    columns: Columns, found: _ArmColumns, number: int, family: str | None
) -> tuple[np.ndarray, np.ndarray]:
    events, total, arm = found.events, found.total, found.arm
    heading = columns.heading(total.index)
    if (family == "binomial" and found.total_is(arm.exposure)) or (
        family == "poisson" and found.total_is(arm.non_events)
    ):
        holds = "exposures" if family == "binomial" else "non-events"
        raise InputError(
            f"{columns.grid.source}: column {heading!r} holds {holds}, which the {family} "
            f"family cannot use; change --family, or give --columns n{number}=COLUMN"
        )
    x = columns.numbers(events.index, "count")
    columns.use(f"x{number}", events)
    if found.total_is(arm.non_events):
        n = x + columns.numbers(total.index, "count")
        columns.require(total.index, n > 0, "with no events leaves the arm empty")
        columns.use(f"n{number}", events, total)
        return x, n
    n = columns.numbers(total.index, "positive")
    columns.use(f"n{number}", total)
    if family == "binomial":
        whole = np.isclose(n, np.round(n), rtol=1e-14, atol=0)
        problem = "is not a whole number of trials; for exposures give --family poisson"
        columns.require(total.index, whole, problem)
        n = columns.numbers(total.index, "count")
        if (x > n).any():
            row = int(np.argmax(x > n))
            columns.reject(
                events.index, row, f"events exceed the {n[row]:.0f} trials in {heading!r}"
            )
        _check_non_events(columns, found, n - x)
    return x, n


def _check_non_events(columns: Columns, found: _ArmColumns, expected: np.ndarray) -> None:
    """A table that gives events, non-events and the group's size must add up."""
    if found.events.mapped or found.total.mapped or not _among(found.events, TWO_BY_TWO_EVENTS):
        return
    events, total = (columns.heading(match.index) for match in (found.events, found.total))
    for match in columns.matches(found.arm.non_events):
        given = columns.numbers(match.index, "count", missing=True)
        agrees = np.isnan(given) | (given == expected)
        columns.require(match.index, agrees, f"is not {total!r} minus {events!r}")
