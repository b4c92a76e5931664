"""Decides from the rest of the table whether 1,234 is about one or over a thousand."""

import math
from collections.abc import Collection, Sequence

from jaxlik.tables.cells import MARK_NAMES, Cell, is_ambiguous, number, quoted
from jaxlik.tables.grid import Grid

_USUAL_MARKS = {",": ".", ";": ","}  # by delimiter
_SMALL = 20


class DecimalMarks:
    """The evidence in a grid, whose `data` columns are known to hold numbers."""

    def __init__(self, grid: Grid, data: Collection[int], label: int | None) -> None:
        self._grid, self._label = grid, label
        self._data = set(data) - {label}
        self._scans: dict[int, tuple[dict[str, str], list[str]]] = {}

    def of_column(self, index: int, whole: bool) -> str:
        """The column's decimal mark, or an `InputError`. A `whole` column holds counts."""
        column = self._grid.columns[index]
        shown, doubtful = self._scan(index)
        if len(shown) == 2:
            first, second = shown.values()
            problem = f"and {quoted(first)} above it have different decimal marks"
            self._grid.reject(index, column.index(second), problem)
        if not doubtful:
            return next(iter(shown), ".")
        marks = set(shown) or self._shown_elsewhere()
        if not marks:
            marks = self._from_counts(doubtful) if whole else self._from_delimiter(index)
        if len(marks) == 1:
            mark = marks.pop()
            doubtful = [] if whole else _out_of_scale(column, doubtful, mark)
            if not doubtful:
                return mark
        low, high = sorted((number(doubtful[0], mark) or 0.0 for mark in MARK_NAMES), key=abs)
        self._grid.reject(
            index,
            column.index(doubtful[0]),
            f"could be {low:g} or {high:g}; give --decimal point or --decimal comma",
        )

    def _scan(self, index: int) -> tuple[dict[str, str], list[str]]:
        """The marks that some cell needs, each with its first such cell; and the doubtful cells."""
        if index not in self._scans:
            shown: dict[str, str] = {}
            doubtful = []
            for cell in dict.fromkeys(self._grid.columns[index]):
                if isinstance(cell, str) and not cell.isdigit():
                    marks = [mark for mark in MARK_NAMES if number(cell, mark) is not None]
                    if len(marks) == 1:
                        shown.setdefault(marks[0], cell)
                    elif marks and is_ambiguous(cell):
                        doubtful.append(cell)
            self._scans[index] = shown, doubtful
        return self._scans[index]

    def _shown_elsewhere(self) -> set[str]:
        """An unrelated column (section 2.1, visits 1,2) counts only if the delimiter agrees."""
        usual = _USUAL_MARKS.get(self._grid.delimiter or "")
        return {
            mark
            for index in range(len(self._grid.columns))
            if index != self._label
            for mark in self._scan(index)[0]
            if index in self._data or mark == usual
        }

    def _from_counts(self, doubtful: Sequence[str]) -> set[str]:
        """Counts have no fractions, so 13,598 and 5,069 beside 231 are thousands."""
        grouped = [index for index in self._data if self._scan(index)[1]]
        cells = {cell for index in grouped for cell in self._scan(index)[1]}
        has_hundreds = any(
            str(cell).isdecimal() and len(str(cell)) == 3
            for index in grouped
            for cell in self._grid.columns[index]
        )
        if len(cells) < 2 or not has_hundreds or all(cell.endswith("000") for cell in doubtful):
            return set()
        return {"." if "," in cell else "," for cell in cells}

    def _from_delimiter(self, index: int) -> set[str]:
        """Between commas 1.234 is a decimal, unless it stands among much larger whole numbers."""
        column, doubtful = self._grid.columns[index], self._scan(index)[1]
        if self._grid.delimiter != "," or any("," in cell for cell in doubtful):
            return set()
        smallest = min(abs(number(cell, ".") or 0.0) for cell in doubtful)
        larger = any(str(cell).isdecimal() and float(cell) > 10 * smallest for cell in column)
        return set() if larger else {"."}


def _out_of_scale(column: Sequence[Cell], doubtful: Sequence[str], mark: str) -> list[str]:
    """Thousands among small numbers, as 1,234 beside 0.52: more likely a slip of the mark."""
    grouped = dict.fromkeys(cell for cell in doubtful if mark not in cell)
    if not grouped:
        return []
    others = (number(cell, mark) for cell in column if cell not in grouped)
    largest = max((abs(value) for value in others if value is not None), default=math.inf)
    return list(grouped) if largest < _SMALL else []
