"""Chooses rows by conditions such as outcome=death or year>=2000."""

import operator
import re
from collections.abc import Sequence

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables import cells
from jaxlik.tables.columns import Columns

_SIGN = re.compile(r"[=!<>]=|[=<>]")
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def select_rows(columns: Columns, conditions: Sequence[str]) -> Columns:
    """The rows that meet all `conditions`."""
    for place, condition in enumerate(conditions):
        index, sign, value = _split_condition(columns, condition)
        if sign in _ORDERINGS:
            meets = _in_order(columns, index, sign, value)
        else:
            meets = _equals(columns, index, value) != (sign == "!=")
        if not meets.any():
            values = dict.fromkeys(map(cells.text, columns.grid.columns[index]))
            among = f" among those with {' and '.join(conditions[:place])}" if place else ""
            raise InputError(
                f"{columns.grid.source} has no row with {condition}{among}; the values of "
                f"{columns.grid.heading(index)!r} are {cells.some(list(map(cells.quoted, values)))}"
            )
        columns = columns.take(meets)
    return columns


def _split_condition(columns: Columns, condition: str) -> tuple[int, str, str]:
    """A column's own name may hold a sign, so split at the first sign that follows a name."""
    splits = [
        (condition[: sign.start()].strip().strip("`"), sign[0], condition[sign.end() :].strip())
        for sign in _SIGN.finditer(condition)
    ]
    if not splits:
        raise InputError(f"--where takes COLUMN=VALUE, or !=, <, <=, >, >=; got {condition!r}")
    name, sign, value = next((each for each in splits if columns.has(each[0])), splits[0])
    return columns.named(name).index, sign, value


def _equals(columns: Columns, index: int, value: str) -> np.ndarray:
    column = columns.grid.columns[index]
    levels = {cell: cells.text(cell) for cell in column}
    alternatives = [value] if value in levels.values() else value.split("|")
    chosen = set()
    for each in (cells.text(re.sub(r"""^(["'])(.*)\1$""", r"\2", a.strip())) for a in alternatives):
        # As written if any cell is; else 2 finds 2.0, open finds Open, and NA an empty cell.
        found = {cell for cell, level in levels.items() if level == each}
        if not found or cells.is_missing(each) or cells.is_whole(each):
            found |= {cell for cell, level in levels.items() if _alike(level, each)}
        if not found and len(alternatives) > 1:
            warn(f"{columns.grid.source}: no row has {columns.grid.heading(index)}={each}")
        chosen |= found
    return np.array([cell in chosen for cell in column])


def _alike(level: str, wanted: str) -> bool:
    if cells.is_missing(level) or cells.is_missing(wanted):
        return cells.is_missing(level) and cells.is_missing(wanted)
    first, second = (cells.number(text.replace(",", "."), ".") for text in (level, wanted))
    if first is None or second is None or ("," in level and cells.is_ambiguous(level)):
        return level.casefold() == wanted.casefold()
    return first == second


def _in_order(columns: Columns, index: int, sign: str, value: str) -> np.ndarray:
    limit, heading = cells.number(value, columns.decimal or "."), columns.grid.heading(index)
    if limit is None:
        raise InputError(f"--where {heading}{sign} needs a number; got {value!r}")
    values = columns.numbers(index, "any", missing=True)
    if np.isnan(values).any():
        rows = columns.describe_rows(np.isnan(values))
        warn(f"{columns.grid.source}: --where left out {rows}, where {heading!r} is missing")
    return _ORDERINGS[sign](values, limit)
