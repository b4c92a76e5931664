"""Chooses rows by conditions such as outcome=death or year>=2000."""

import operator
import re
from collections.abc import Sequence

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables import cells
from jaxlik.tables.columns import Columns

_SIGN = re.compile(r"[=!<>]=|[=<>]")
_IN_QUOTES = re.compile(r"""(["'])(.*)\1""")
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
    chosen: set[str] = set()
    for each in alternatives:
        found = _spellings(columns, index, list(dict.fromkeys(levels.values())), each.strip())
        if not found and len(alternatives) > 1:
            warn(f"{columns.grid.source}: no row has {columns.grid.heading(index)}={each.strip()}")
        chosen.update(found)
    return np.array([levels[cell] in chosen for cell in column])


def _spellings(columns: Columns, index: int, levels: list[str], value: str) -> list[str]:
    """The `levels` that `value` stands for: 2 finds 2.0, open finds Open, and NA an empty cell."""
    in_quotes = _IN_QUOTES.fullmatch(value)
    wanted = cells.text(in_quotes[2] if in_quotes else value)
    alike = [level for level in levels if _alike(level, wanted)]
    if cells.is_missing(wanted) or cells.is_whole(wanted) or len(alike) < 2:
        return alike
    if in_quotes and wanted in alike:
        return [wanted]
    place = f"{columns.grid.source}, column {columns.grid.heading(index)!r}"
    if not cells.is_number(wanted):
        warn(
            f"{place}: --where took {cells.some(list(map(cells.quoted, alike)))} as one value. "
            f"For one spelling, quote it: --where \"{columns.grid.heading(index)}='{alike[0]}'\""
        )
        return alike
    if wanted not in alike:
        return alike
    # 1.1 and 1.10 may number two tables. Whoever types the final 0 means it.
    if not wanted.endswith("0"):
        others = cells.some([cells.quoted(level) for level in alike if level != wanted])
        warn(f"{place}: --where took {others} to differ from {wanted}; write A|B for either")
    return [wanted]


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
