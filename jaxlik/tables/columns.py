"""Finds columns by name, turns them into checked values, and records which were used."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from jaxlik.errors import InputError
from jaxlik.tables import cells
from jaxlik.tables.decimal_marks import DecimalMarks
from jaxlik.tables.grid import Grid, counts_up
from jaxlik.tables.names import LABELS, NUMERIC_KEYS, key

ColumnMapping = Mapping[str, str] | Sequence[str]

KINDS = ("finite", "positive", "nonnegative", "count", "any")
_ROW_NAMES = re.compile(r"X(\.\d+)?|\.\.\.\d+|Unnamed: \d+")
_LISTED_NAMES = 20


@dataclass(frozen=True)
class Match:
    """A column, and the name under which it was found."""

    name: str
    index: int
    mapped: bool = False

    def among(self, names: Sequence[str]) -> bool:
        return key(self.name) in map(key, names)


class Columns:
    """A grid with the user's column mapping and decimal mark applied."""

    def __init__(self, grid: Grid, mapping: ColumnMapping | None, decimal: str | None) -> None:
        self.grid, self.decimal = grid, decimal
        self.names = list(grid.names)
        if mapping is not None and not isinstance(mapping, Mapping):
            self._rename_in_order(mapping)
        self.keys = [
            "" if _ROW_NAMES.fullmatch(name) and index < 2 and counts_up(column) else key(name)
            for index, (name, column) in enumerate(zip(self.names, grid.columns, strict=True))
        ]
        self.mapped: dict[str, Match] = {}
        if isinstance(mapping, Mapping):
            for name, column in mapping.items():
                if key(name) in self.mapped:
                    raise InputError(f"--columns names {name} twice")
                self.mapped[key(name)] = Match(name, self._in_file(column), mapped=True)
        self.used: dict[str, str] = {}
        self.used_indices: set[int] = set()
        self.label = self._label_column()
        mapped = {match.index for match in self.mapped.values()}
        numeric = {index for index, name in enumerate(self.keys) if name in NUMERIC_KEYS}
        self._marks = DecimalMarks(grid, numeric | mapped, self.label.index if self.label else None)

    def matches(self, names: Sequence[str]) -> list[Match]:
        """The columns mapped to any of `names`, or else the unmapped ones that bear one."""
        if mapped := [self.mapped[key(name)] for name in names if key(name) in self.mapped]:
            return mapped
        taken = {match.index for match in self.mapped.values()}
        wanted = {key(name): name for name in names}
        return [
            Match(wanted[found], index)
            for index, found in enumerate(self.keys)
            if found in wanted and index not in taken
        ]

    def one_of(self, matches: Sequence[Match], role: str) -> Match:
        """The column for `role`. Several candidates are ambiguous unless they are copies."""
        if not matches:
            self.lacks(f"column for {role}", f"{role}=COLUMN")
        first, *others = self.numeric(matches)
        for other in others:
            if self.grid.columns[other.index] != self.grid.columns[first.index]:
                one, two = (
                    f"{self.grid.heading(match.index)!r} (#{match.index + 1})"
                    for match in (first, other)
                )
                raise InputError(
                    f"{self.grid.source}: {one} and {two} could both be {role}; "
                    f"choose one, as in --columns '{first.name}=#{first.index + 1}'"
                )
        return first

    def named(self, name: str) -> Match:
        """The column that the caller asks for by name or by position."""
        return self.mapped.get(key(name)) or Match(name, self._in_file(name))

    def has(self, name: str) -> bool:
        return key(name) in self.mapped or bool(self._candidates(name))

    def has_numbers(self, match: Match) -> bool:
        return any(map(cells.is_number, self.grid.columns[match.index]))

    def numeric(self, matches: Sequence[Match]) -> Sequence[Match]:
        """A text column that happens to bear a known name, such as CI or Effect, is no rival."""
        return [match for match in matches if self.has_numbers(match)] or matches

    def use(self, role: str, *matches: Match) -> None:
        """Record that `role` was read from these columns (their sum, if there are two)."""
        self.used[role] = "+".join(self.grid.heading(match.index) for match in matches)
        self.used_indices.update(match.index for match in matches)

    def lacks(self, what: str, mapping: str = "") -> NoReturn:
        """Raise the error for something that the header does not have."""
        if any(self.names):
            names = [name or f"#{index + 1}" for index, name in enumerate(self.names)]
            listed = ", ".join(cells.quoted(name) for name in names[:_LISTED_NAMES])
            found = f"its columns are {listed}{', ...' if len(names) > _LISTED_NAMES else ''}"
        else:
            found = "it has no header"
        fix = f"; name the columns with --columns {mapping}" if mapping else ""
        raise InputError(f"{self.grid.source} has no {what}: {found}{fix}")

    def require(self, index: int, holds: np.ndarray, problem: str) -> None:
        """Reject the column's first cell at which `holds` is false."""
        if not holds.all():
            self.grid.reject(index, int(np.argmin(holds)), problem)

    def numbers(
        self, index: int, kind: str = "finite", missing: bool = False, fraction_hint: str = ""
    ) -> np.ndarray:
        """The column as floats of one of `KINDS`, with NaN for a missing value if allowed."""
        column = self.grid.columns[index]
        mark = self.decimal or self._marks.of_column(index, whole=kind == "count")
        parsed = {cell: cells.number(cell, mark) for cell in dict.fromkeys(column)}
        for cell, value in parsed.items():
            if value is not None:
                continue
            if cells.is_missing(cell) and missing:
                parsed[cell] = math.nan
                continue
            why = f" with a decimal {cells.MARK_NAMES[mark]}" if cells.is_number(cell) else ""
            absent = "is a missing value; a number is needed" * cells.is_missing(cell)
            self.grid.reject(index, column.index(cell), absent or f"is not a number{why}")
        values = np.array([parsed[cell] for cell in column], dtype=float)
        if kind != "any":
            self.require(index, ~np.isinf(values), "is not finite")
        if kind in ("positive", "nonnegative", "count"):
            self.require(index, ~(values < 0), "is negative")
        if kind == "positive":
            self.require(index, values != 0, "must be above 0")
        if kind == "count":
            # A spreadsheet's 0.07 * 100 is 7 to every digit that it shows.
            fraction = np.abs(values - np.round(values)) > 1e-14 * values
            self.require(index, ~fraction, f"is not a whole number{fraction_hint}")
            values = np.round(values)
        return values

    def labels(self) -> tuple[str, ...]:
        """Each row's label: from the label column, or else 1, 2, ..."""
        if self.label is None:
            return tuple(str(row + 1) for row in range(len(self.grid.lines)))
        self.use("study", self.label)
        column = self.grid.columns[self.label.index]
        return tuple(
            cells.text(cell) or f"row {line}"
            for cell, line in zip(column, self.grid.lines, strict=True)
        )

    def _rename_in_order(self, names: Sequence[str]) -> None:
        if len(names) == len(self.names) - 1 and not self.names[0] and any(self.names):
            names = ["", *names]
        if len(names) != len(self.names):
            raise InputError(
                f"--columns lists {len(names)} name{'s' * (len(names) != 1)}, but "
                f"{self.grid.source} has {len(self.names)} columns; list them all in order, "
                "or write NAME=COLUMN"
            )
        self.names = list(names)

    def _candidates(self, name: str) -> list[int]:
        exact = [index for index, each in enumerate(self.names) if name and each == name]
        wanted = key(name)
        similar = [index for index, each in enumerate(self.keys) if wanted and each == wanted]
        placed = [index for index in range(len(self.names)) if name == f"#{index + 1}"]
        return exact or similar or placed

    def _in_file(self, name: str) -> int:
        found = self._candidates(name)
        if not found:
            self.lacks(f"column {name!r}")
        return self.one_of([Match(name, index) for index in found], name).index

    def _label_column(self) -> Match | None:
        if found := self.matches(LABELS):
            return min(found, key=lambda match: 0 if match.mapped else LABELS.index(match.name))
        first = self.grid.columns[0]
        if self.keys[0] not in NUMERIC_KEYS and not any(map(cells.is_number, first)):
            return Match("study", 0)
        return None
