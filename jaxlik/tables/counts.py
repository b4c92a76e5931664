"""Event counts with their trials or exposures, from any of the field's layouts."""

from dataclasses import dataclass

import numpy as np

from jaxlik.errors import InputError
from jaxlik.tables.columns import Columns, Match
from jaxlik.tables.names import CONTROL, SINGLE, TREATED, TWO_BY_TWO_EVENTS, ArmNames
from jaxlik.tables.summary_rows import check_summary_rows

FAMILIES = ("binomial", "poisson")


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
    arm: ArmNames

    @property
    def family(self) -> str | None:
        if self.total.among(self.arm.denominator):
            return "binomial" if self.events.among(TWO_BY_TWO_EVENTS) else None
        return "poisson" if self.total.among(self.arm.exposure) else "binomial"


def has_counts(columns: Columns) -> bool:
    return any(
        columns.matches(arm.events) and columns.matches(arm.totals) for arm in (TREATED, SINGLE)
    )


def read_arms(
    columns: Columns,
    family: str | None,
    default_family: str | None,
    arms: int | None,
    empty_arms: bool,
) -> Counts:
    found = [_arm_columns(columns, arm, family) for arm in _arms_present(columns, arms)]
    _check_distinct(columns, found)
    implied = {each.family for each in found} - {None}
    if len(implied) > 1 and family is None:
        first, second = (columns.grid.heading(each.total.index) for each in found)
        raise InputError(
            f"{columns.grid.source}: of {first!r} and {second!r}, one counts participants and "
            "the other exposure; give --family, or name the columns with --columns"
        )
    family = family or (implied.pop() if implied else default_family)
    values = [
        array
        for number, each in enumerate(found, 1)
        for array in _read_arm(columns, each, number, family, empty_arms)
    ]
    check_summary_rows(columns, np.column_stack(values))
    x2, n2 = values[2:] or (None, None)
    return Counts(values[0], values[1], x2, n2, family)


def _arms_present(columns: Columns, arms: int | None) -> tuple[ArmNames, ...]:
    if arms == 2:
        return (TREATED, CONTROL)
    # Half a control arm is a fault to report, not a single rate.
    control = columns.matches(CONTROL.events + CONTROL.totals)
    if arms is None and any(columns.has_numbers(match) for match in control):
        return (TREATED, CONTROL)
    treated, single = columns.matches(TREATED.events), columns.matches(SINGLE.events)
    if single and (not treated or (single[0].mapped and not treated[0].mapped)):
        return (SINGLE,)
    return (TREATED,)


def _arm_columns(columns: Columns, arm: ArmNames, family: str | None) -> _ArmColumns:
    events = columns.one_of(columns.matches(arm.events), arm.events[0])
    totals = columns.numeric(columns.matches(arm.totals))
    neutral, exposure, participants, non_events = (
        [match for match in totals if match.among(names)]
        for names in (arm.denominator, arm.exposure, arm.participants, arm.non_events)
    )
    if family == "binomial" or (family is None and events.among(TWO_BY_TWO_EVENTS)):
        candidates = neutral + participants or non_events or exposure
    elif family is None and neutral:
        candidates = neutral + exposure + participants
    else:
        candidates = exposure or neutral + participants or non_events
    return _ArmColumns(events, columns.one_of(candidates, arm.denominator[0]), arm)


def _check_distinct(columns: Columns, found: list[_ArmColumns]) -> None:
    events = [each.events.index for each in found]
    # The two arms may share their total, as in a trial with equal groups.
    indices = events + list({each.total.index for each in found})
    for index in events:
        if indices.count(index) > 1:
            raise InputError(f"--columns gives {columns.grid.heading(index)!r} two meanings")


def _read_arm(
    columns: Columns, found: _ArmColumns, number: int, family: str | None, may_be_empty: bool
) -> tuple[np.ndarray, np.ndarray]:
    events, total, arm = found.events, found.total, found.arm
    heading = columns.grid.heading(total.index)
    if (family == "binomial" and total.among(arm.exposure)) or (
        family == "poisson" and total.among(arm.non_events)
    ):
        holds = "exposures" if family == "binomial" else "non-events"
        raise InputError(
            f"{columns.grid.source}: column {heading!r} holds {holds}, which the {family} "
            f"family cannot use; change --family, or give --columns n{number}=COLUMN"
        )
    x = columns.numbers(events.index, "count")
    columns.use(f"x{number}", events)
    if total.among(arm.non_events):
        n = x + columns.numbers(total.index, "count")
        columns.require(total.index, (n > 0) | may_be_empty, "with no events leaves the arm empty")
        columns.use(f"n{number}", events, total)
        return x, n
    columns.use(f"n{number}", total)
    kind = "count" if family == "binomial" else "nonnegative"
    n = columns.numbers(total.index, kind, fraction_hint="; for exposures give --family poisson")
    columns.require(total.index, (n > 0) | (x == 0) & may_be_empty, "must be above 0")
    if family == "binomial":
        trials = n[np.argmax(x > n)]
        columns.require(
            events.index, x <= n, f"events exceed the {trials:.0f} trials in {heading!r}"
        )
        _check_non_events(columns, found, n - x)
    return x, n


def _check_non_events(columns: Columns, found: _ArmColumns, expected: np.ndarray) -> None:
    """A table that gives events, non-events and the group's size must add up."""
    if found.events.mapped or found.total.mapped or not found.events.among(TWO_BY_TWO_EVENTS):
        return
    events, total = (columns.grid.heading(match.index) for match in (found.events, found.total))
    for match in columns.matches(found.arm.non_events):
        given = columns.numbers(match.index, "count", missing=True)
        agrees = np.isnan(given) | (given == expected)
        columns.require(match.index, agrees, f"is not {total!r} minus {events!r}")
