"""Ratios with their confidence limits, as log ratios with variances."""

import re
from collections.abc import Sequence

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.numerics.normal import critical_value
from jaxlik.tables import cells
from jaxlik.tables.columns import Columns, Match
from jaxlik.tables.names import LOWER, RATIO, UPPER, key, ratio_named
from jaxlik.tables.ratio_headings import Heading, read_heading

_LEVEL_NAMES = ("ci.level", "conf.level", "confidence.level", "level")
_USUAL_LEVEL = 0.95

# The log ratio may lie this far from the middle of its limits, in half-widths, beyond rounding.
_UNEVEN = 0.1


def has_ratios(columns: Columns) -> bool:
    """Whether there are ratios with limits: in three columns, in two, or in one."""
    in_one = any(_heading(columns, match).ratio for match in _together(columns))
    return in_one or bool(_found(columns, "ratio", RATIO) and has_limits(columns))


def has_limits(columns: Columns) -> bool:
    apart = _found(columns, "lower", LOWER) and _found(columns, "upper", UPPER)
    return bool(apart or _together(columns))


def read_ratios(
    columns: Columns, ratio: Match | None, level: float | str | None, missing: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each ratio, and its variance from the distance between the limits."""
    places, values, rounding = _ratios_and_limits(columns, ratio, missing)
    estimate, lower, upper = values
    absent = np.isnan(estimate)
    for place, limit in zip(places[1:], (lower, upper), strict=True):
        columns.require_values(place.index, np.isnan(limit) & ~absent, " beside a ratio")
    columns.require(places[1].index, absent | (lower < upper), "is not below the upper limit")
    inside = absent | ((lower <= estimate) & (estimate <= upper))
    columns.require(places[0].index, inside, "lies outside its limits")

    headings = [_heading(columns, place) for place in places]
    levels, at_level = _levels(columns, level, headings, absent)
    half_width = np.log(upper / lower) / 2
    uneven = _off_centre(values, rounding) > _UNEVEN * half_width
    if uneven.any():
        warn(
            f"{columns.grid.source}: the limits do not sit evenly about the ratio, on the log "
            f"scale, in {columns.describe_rows(uneven)}. Check them against the source: they may "
            "be mistyped, or exact limits, whose width gives only a rough standard error."
        )
    stated = [ratio_named(places[0].name), *(heading.ratio for heading in headings)]
    name = next((each for each in stated if each not in (None, "ratio")), "ratio")
    columns.measure = f"log {name}"
    columns.derivation = f"the log of each {name}, with its standard error from {at_level}"
    for role, place in zip(("ratio", "lower", "upper"), places, strict=True):
        columns.use(role, place)
    z = np.array([critical_value(each) for each in levels])
    return np.log(estimate), (half_width / z) ** 2


def _heading(columns: Columns, match: Match) -> Heading:
    return read_heading(columns.names[match.index]) or Heading("", None, None)


def _found(columns: Columns, part: str, names: Sequence[str] = ()) -> list[Match]:
    """The columns mapped to any of `names`, or else the unmapped ones headed as this `part`."""
    if mapped := [match for match in columns.matches(names) if match.mapped]:
        return mapped
    taken = {match.index for match in columns.mapped.values()}
    free = (Match(part, index) for index in range(len(columns.names)) if index not in taken)
    return [match for match in free if _heading(columns, match).part == part]


def _together(columns: Columns) -> list[Match]:
    """The columns whose cells hold both limits. One named CI may hold metafor's counts instead."""
    return [match for match in _found(columns, "limits") if not columns.has_numbers(match)]


def _ratios_and_limits(
    columns: Columns, ratio: Match | None, missing: bool
) -> tuple[list[Match], np.ndarray, np.ndarray]:
    """The columns of the ratios and of both limits; their numbers; and each row's rounding."""
    ratios = [ratio] if ratio else _found(columns, "ratio", RATIO)
    lower, upper = _found(columns, "lower", LOWER), _found(columns, "upper", UPPER)
    together = [] if lower and upper else _together(columns)
    if together:
        limits = [columns.one_of(together, "the limits")] * 2
        places = [columns.one_of(ratios, "ratio") if ratios else limits[0], *limits]
    else:
        roles = {"ratio": ratios, "lower": lower, "upper": upper}
        places = [columns.one_of(found, role) for role, found in roles.items()]
    read = []
    for index in dict.fromkeys(place.index for place in places):
        count = sum(place.index == index for place in places)
        if count > 1 and not together:
            raise InputError(f"--columns gives {columns.grid.heading(index)!r} two meanings")
        read += _numbers_in(columns, index, count)
    values, rounding = np.array(read).swapaxes(0, 1)
    columns.require_values(places[0].index, np.isnan(values[0]) & (not missing))
    # A spreadsheet drops the 0 of 0.80, so a row's most precise number tells its rounding.
    return places, values, rounding.min(axis=0)


def _numbers_in(columns: Columns, index: int, count: int) -> list[np.ndarray]:
    """For each of the `count` numbers in the column's cells: the values, and their rounding."""
    column = columns.grid.columns[index]
    if count == 1:
        values, mark = columns.numbers(index, "positive", missing=True), columns.decimal_mark(index)
        return [np.array([values, [cells.rounding(cell, mark) for cell in column]])]
    read = np.full((count, 2, len(column)), np.nan)
    for row, cell in enumerate(column):
        if cells.is_missing(cell):
            continue
        text = cells.text(cell)
        mark = "." if "." in text else ","
        written = re.findall(rf"\d*[{mark}]\d+|\d+" if mark == "." else r"\d+(?:,\d+)?", text)
        numbers = [(cells.number(each, mark) or 0, cells.rounding(each, mark)) for each in written]
        is_negative = re.search(r"(^|[(\[,;]|to)\s*[-−–]", text)
        if len(numbers) != count or is_negative or min(numbers)[0] == 0:
            example = "0.80 (0.62, 1.03)" if count == 3 else "0.62 to 1.03"
            columns.grid.reject(index, row, f"is not {count} numbers above 0, as in {example}")
        read[:, :, row] = numbers
    return list(read)


def _off_centre(values: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """How far each log ratio is from the middle of its log limits, at the least."""
    least, most = np.log(values - rounding), np.log(values + rounding)
    return np.asarray(np.maximum(least[0] - most[1:].mean(0), least[1:].mean(0) - most[0]))


def _levels(
    columns: Columns, level: float | str | None, headings: list[Heading], absent: np.ndarray
) -> tuple[np.ndarray, str]:
    """Each row's confidence level, and the limits in words."""
    column = columns.named(level) if isinstance(level, str) else None
    if level is None:
        column = _column_of_levels(columns)
    if column is not None:
        columns.use("level", column)
        levels = _as_levels(columns, column)
        columns.require_values(column.index, np.isnan(levels) & ~absent, " or no level")
        return np.nan_to_num(levels, nan=_USUAL_LEVEL), "the limits at each row's level"

    stated = {heading.level for heading in headings if heading.level}
    if level is not None:
        if not (isinstance(level, int | float) and 0.5 <= level < 1):
            raise InputError(f"the level of the limits must be like 0.95 or 0.9; got {level!r}")
        stated = {level}
    if len(stated) > 1:
        raise InputError(
            f"{columns.grid.source}: the limits' headings give two levels; give --limits-level"
        )
    common = next(iter(stated), _USUAL_LEVEL)
    words = f"the {100 * common:.12g}% limits"
    if not stated:
        words = f"the limits, taken as {100 * common:.12g}% ones: --limits-level changes that"
    return np.full(len(absent), common), words


def _column_of_levels(columns: Columns) -> Match | None:
    """A column called "level" alone may be a covariate, so its values must look the part."""
    for match in columns.matches(_LEVEL_NAMES):
        if match.mapped or key(match.name) != "level":
            return match
        if np.isin(_as_levels(columns, match).round(6), (0.9, 0.95, 0.975, 0.99)).mean() > 0.5:
            return match
    return None


def _as_levels(columns: Columns, match: Match) -> np.ndarray:
    """The cells 0.9, 90 and 90% as 0.9, and NaN for any that is no confidence level."""
    written = (cells.text(cell).rstrip("% ") for cell in columns.grid.columns[match.index])
    values = np.array([cells.number(text.replace(",", "."), ".") for text in written], float)
    values = np.where(values > 1, values / 100, values)
    return np.where((values >= 0.5) & (values < 1), values, np.nan)
