"""Finds the reading of an analysis that gives the estimates and limits that the review shows."""

import re
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from jaxlik.errors import InputError
from jaxlik.numerics.normal import critical_value
from jaxlik.tables.cochrane.exports import (
    COUNTS,
    EFFECTS,
    MEANS,
    O_MINUS_E,
    USUAL_NAMES,
    Export,
    has,
    index_of,
    is_filled,
    numbers,
)
from jaxlik.tables.cochrane.readings import Reading, readings_of
from jaxlik.tables.columns import Columns
from jaxlik.tables.shown import CLOSE, EXACT, Shown, disagreement, in_words

# Where several types agree, the earlier is read. Arms leave the choice of a measure open, but
# nothing else gives Peto's ratio. Each type is present if one of these columns of it is filled.
_TELLING = {
    O_MINUS_E: ("y",),
    MEANS: ("sd.e", "sd.c"),
    COUNTS: ("event.e", "event.c"),
    EFFECTS: ("y",),
}
_DECLARED = {"DIC": COUNTS, "CON": MEANS, "IV": EFFECTS, "IPD": O_MINUS_E}
_RATIO = re.compile(r"(?!.*\b(?:log|ln))(?:.*\b(?:ratio|relative risk|OR|RR|HR|IRR)\b)", re.I)


@dataclass(frozen=True)
class Choice:
    """The reading of an analysis.

    Attributes:
        from_arms: For generic effects that only some studies have, the others' effects and
            standard errors, from their arms. They are NaN in the rest.
        counts_agree: Whether O-E and its variance are those of the counts beside them.
    """

    reading: Reading
    from_arms: np.ndarray | None = None
    counts_agree: bool = False


def read_shown(columns: Columns, export: Export) -> Shown:
    values, rounding = np.array([numbers(columns, name) for name in export.shown]).swapaxes(0, 1)
    estimate, lower, upper = values
    # RevMan 5 writes zeros for a study that is not estimable.
    values[:, (lower == upper) | (np.isnan(lower) & (estimate == 0))] = np.nan
    values[np.isinf(values)] = np.nan  # the limit of a ratio can overflow
    own = (*export.data_headings, *export.shown, "Weight")
    sources = frozenset(index_of(columns, name) for name in own if has(columns, name))
    x1, n1, x2, n2 = data_of(columns, export, COUNTS)
    no_ratio = (x1 + x2 == 0) | (x1 + x2 == n1 + n2)
    not_estimable = no_ratio & np.isnan(values).all(axis=0) & has(columns, export.shown[0])
    return Shown(values, rounding, not_estimable, sources)


def data_of(columns: Columns, export: Export, data_type: str) -> list[np.ndarray]:
    named = zip(export.headings[data_type], USUAL_NAMES[data_type], strict=True)
    return [
        numbers(columns, heading, whole=name.startswith(("event", "n.")))[0]
        for heading, name in named
    ]


def choose_reading(
    columns: Columns, export: Export, shown: Shown, declared: str, measure: str
) -> Choice:
    """The reading that agrees. RevMan 5 has `declared` the type of data, and named a `measure`."""
    data_types = [_DECLARED[declared.upper()]] if declared.upper() in _DECLARED else [*_TELLING]
    readings = [
        reading
        for data_type in data_types
        for reading in readings_of(data_type, data_of(columns, export, data_type))
    ]
    # Without limits, or with few digits, only the measure's name tells a ratio from a difference.
    if _RATIO.match(measure):
        readings.sort(key=lambda reading: reading.data_type == EFFECTS and not reading.takes_log)
    if not shown.rows.any():
        return Choice(_first_present(columns, export, readings))

    misfits = [shown.misfits(reading.conventions, reading.is_ratio) for reading in readings]
    ranked = sorted(
        zip(readings, misfits, strict=True), key=lambda each: disagreement(each[1].min(axis=0))
    )
    best, disagrees = ranked[0][0], ranked[0][1].min(axis=0) > CLOSE
    if not disagrees.any():
        agreeing = [reading for reading, misfits in ranked if misfits.min(axis=0).max() <= EXACT]
        counted = any(each.data_type == COUNTS and not each.of_non_events for each in agreeing)
        return Choice(best, counts_agree=counted and best.data_type == O_MINUS_E)
    if mixed := _effects_beside_arms(ranked):
        return mixed
    if disagrees[shown.rows].all():
        best = _first_present(columns, export, readings)
    # A cell that is empty or no number is reported as in any file, once its column is read.
    incomplete = np.isnan(data_of(columns, export, best.data_type)).any(axis=0)
    if np.all(incomplete | ~disagrees):
        return Choice(best)
    _refuse(columns, export, shown, best, disagrees)


def _first_present(columns: Columns, export: Export, readings: list[Reading]) -> Reading:
    """With nothing to agree with: the first reading whose columns are filled, or else counts."""
    for reading in readings:
        data_type = reading.data_type
        headings = dict(zip(USUAL_NAMES[data_type], export.headings[data_type], strict=True))
        if any(is_filled(columns, headings[name]) for name in _TELLING[data_type]):
            return reading
    return next((reading for reading in readings if reading.data_type == COUNTS), readings[0])


def _effects_beside_arms(ranked: list[tuple[Reading, np.ndarray]]) -> Choice | None:
    """RevMan Web can take a study's effect as it was reported, and another's from its arms."""
    generic = [each for each in ranked if each[0].data_type == EFFECTS and not each[0].takes_log]
    of_arms = [each for each in ranked if each[0].data_type in (COUNTS, MEANS)]
    for effects, its_misfits in generic:
        lacking = its_misfits[0] > CLOSE
        for arms, misfits in of_arms:
            if arms.is_ratio == effects.is_ratio and (misfits.min(axis=0)[lacking] <= CLOSE).all():
                studies = np.arange(len(lacking))
                agreeing: np.ndarray = np.array(arms.conventions)[
                    misfits.argmin(axis=0), :, studies
                ].T
                from_arms = np.where(lacking, agreeing, np.nan)
                return Choice(replace(effects, measure=arms.measure), from_arms)
    return None


def _refuse(
    columns: Columns, export: Export, shown: Shown, nearest: Reading, disagrees: np.ndarray
) -> NoReturn:
    row = int(np.argmax(disagrees))
    y, se = (values[row] for values in nearest.conventions[0])
    with np.errstate(all="ignore"):
        found = y + critical_value(0.95) * se * np.array([0, -1, 1])
        found = np.exp(found) if nearest.is_ratio else found
    gives = in_words(*found) if np.isfinite(found).all() and se > 0 else "no estimate"
    measure = f" as the {nearest.measure.removeprefix('log ')}" if nearest.measure else ""
    checks = [repr(heading) for heading in export.shown if heading not in export.data_headings]
    raise InputError(
        f"{columns.grid.source}: no reading of the data agrees with the export's own estimates "
        f"and limits in {columns.describe_rows(disagrees)}. Row {columns.grid.lines[row]} shows "
        f"{shown.in_words(row)}, but its {nearest.data_type} give {gives}{measure}. Correct the "
        f"row or leave it out with --where; if the data were changed on purpose, delete the "
        f"columns {', '.join(checks)}"
    )
