"""Finds columns by name, turns them into checked values, and records which were used."""

import copy
import dataclasses
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NoReturn, Self

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables import cells
from jaxlik.tables.decimal_marks import DecimalMarks
from jaxlik.tables.grid import Grid, counts_up
from jaxlik.tables.names import LABELS, NUMERIC_KEYS, key
from jaxlik.tables.shown import Shown

ColumnMapping = Mapping[str, str] | Sequence[str]

KINDS = ("finite", "positive", "nonnegative", "count", "any")
_ROW_NAMES = re.compile(r"X(\.\d+)?|\.\.\.\d+|Unnamed: \d+")


class MissingValueError(InputError):
    """A column lacks a value that is needed. `rows` is true for each row where it does."""

    def __init__(self, message: str, rows: np.ndarray, heading: str) -> None:
        super().__init__(message)
        self.rows, self.heading = rows, heading

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


class MissingColumnError(InputError):
    """The header has no column under any of the names that a role may have."""

    def __init__(self, message: str, lacking: str) -> None:
        super().__init__(message)
        self.lacking = lacking

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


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
        self.positions: Sequence[int] = range(len(grid.lines))  # among the file's rows of data
        self.ratios: set[int] = set()  # the columns known to hold ratios, not their logs
        self.shown: Shown | None = None  # a review's own estimates, if the file is an export
        self.measure: str | None = None  # what the file's effects are, if it shows that
        self.derivation = ""  # how they were computed, if they were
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

    def take(self, rows: np.ndarray) -> Self:
        """The same columns for the `rows` that are true. The whole file still sets the marks."""
        kept, chosen = copy.copy(self), rows.tolist()
        kept.grid = dataclasses.replace(
            self.grid,
            columns=[tuple(compress(column, chosen)) for column in self.grid.columns],
            lines=list(compress(self.grid.lines, chosen)),
        )
        kept.positions = list(compress(self.positions, chosen))
        kept.keys, kept.used, kept.used_indices = list(self.keys), {}, set()
        kept.shown = self.shown and self.shown.take(rows)
        return kept

    def without_not_estimable(self, rows: np.ndarray) -> Self:
        """The same columns without the `rows` that are true, which a warning names."""
        if rows.all():
            raise InputError(f"{self.grid.source}: no study of this analysis is estimable")
        if not rows.any():
            return self
        warn(
            f"{self.grid.source}: left out {rows.sum()} of {len(rows)} rows as not estimable: "
            f"{self.describe_rows(rows)}"
        )
        return self.take(~rows)

    def replace(self, index: int, values: np.ndarray) -> None:
        """Put derived numbers in the place of a column's cells."""
        columns = list(self.grid.columns)
        columns[index] = tuple("" if math.isnan(value) else value for value in values.tolist())
        self.grid = dataclasses.replace(self.grid, columns=columns)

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
        """A text column that happens to bear a known name, such as CI or Effect, is not taken."""
        return [match for match in matches if self.has_numbers(match)] or matches

    def use(self, role: str, *matches: Match) -> None:
        """Record that `role` was read from these columns (their sum, if there are two)."""
        self.used[role] = "+".join(self.grid.heading(match.index) for match in matches)
        self.used_indices.update(match.index for match in matches)

    def lacks(self, what: str, mapping: str = "") -> NoReturn:
        """Raise the error for something that the header does not have."""
        message = f"{self.grid.source} has no {what}: {self.describe_header()}"
        if not mapping:
            raise InputError(message)
        raise MissingColumnError(f"{message}; name the columns with --columns {mapping}", what)

    def describe_header(self) -> str:
        names = [cells.quoted(name or f"#{place}") for place, name in enumerate(self.names, 1)]
        return f"its columns are {cells.some(names)}" if any(self.names) else "it has no header"

    def describe_rows(self, rows: np.ndarray) -> str:
        """The `rows` that are true, by their numbers in the file and their labels."""
        labels = self.grid.columns[self.label.index] if self.label else [""] * len(rows)
        named = [
            f"{line} ({cells.text(label)})" if label != "" else str(line)
            for line, label in compress(zip(self.grid.lines, labels, strict=True), rows.tolist())
        ]
        return f"row{'s' * (len(named) > 1)} {cells.some(named, 100)}"

    def require_values(self, index: int, lacking: np.ndarray, detail: str = "") -> None:
        """Raise `MissingValueError` if any row is `lacking` a value in this column."""
        if lacking.any():
            problem = f"is a missing value{detail}; fill it in, or give --drop-missing"
            fault = self.grid.fault(index, int(np.argmax(lacking)), problem)
            raise MissingValueError(fault, lacking, self.grid.heading(index))

    def read(self, names: Sequence[str], kind: str) -> np.ndarray:
        """The numbers in the one column that bears any of `names`."""
        match = self.one_of(self.matches(names), names[0])
        self.use(names[0], match)
        return self.numbers(match.index, kind)

    def require(self, index: int, holds: np.ndarray, problem: str) -> None:
        """Reject the column's first cell at which `holds` is false."""
        if not holds.all():
            self.grid.reject(index, int(np.argmin(holds)), problem)

    def decimal_mark(self, index: int, whole: bool = False) -> str:
        """The column's decimal mark. A `whole` column holds counts."""
        return self.decimal or self._marks.of_column(index, whole)

    def numbers(
        self,
        index: int,
        kind: str = "finite",
        missing: bool | np.ndarray = False,
        fraction_hint: str = "",
    ) -> np.ndarray:
        """The column as floats of one of `KINDS`, with NaN in the rows that may be `missing`."""
        column = self.grid.columns[index]
        mark = self.decimal_mark(index, whole=kind == "count")
        parsed = {cell: cells.number(cell, mark) for cell in dict.fromkeys(column)}
        for cell, value in parsed.items():
            if value is None and not cells.is_missing(cell):
                why = f" with a decimal {cells.MARK_NAMES[mark]}" if cells.is_number(cell) else ""
                self.grid.reject(index, column.index(cell), f"is not a number{why}")
        values = np.array([parsed[cell] for cell in column], dtype=float)
        self.require_values(index, np.isnan(values) & np.logical_not(missing))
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
            return tuple(str(position + 1) for position in self.positions)
        self.use("study", self.label)
        column = self.grid.columns[self.label.index]
        labels = [
            cells.text(cell) or f"row {line}"
            for cell, line in zip(column, self.grid.lines, strict=True)
        ]
        if not (years := self.matches(["year"])):
            return tuple(labels)
        # An author's name alone does not tell one study from another; a label with a number does.
        counts, dates = Counter(labels), map(cells.text, self.grid.columns[years[0].index])
        return tuple(
            f"{label} {year}".strip()
            if counts[label] > 1 and not re.search(r"\d", label)
            else label
            for label, year in zip(labels, dates, strict=True)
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
