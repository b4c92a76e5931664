"""From rows of cells to named columns: finds the header, and accounts for every other row."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from jaxlik.errors import InputError, warn
from jaxlik.tables.cells import Cell, is_number, quoted, text
from jaxlik.tables.names import LABEL_KEYS, NUMERIC_KEYS, key
from jaxlik.tables.source import MAX_COLUMNS, check_table_size

HEADER_SEARCH_ROWS = 200


class Row(NamedTuple):
    """A row that is not empty, with its number in the file."""

    line: int
    cells: Sequence[Cell]
    starts_quoted: bool = False


@dataclass(frozen=True)
class Grid:
    """Columns of cells under their names ("" where there is none), and each row's line."""

    source: str
    names: Sequence[str]
    columns: Sequence[Sequence[Cell]]
    lines: Sequence[int]
    delimiter: str | None

    def heading(self, index: int) -> str:
        """The column's name in the file, or its position if it has none."""
        return self.names[index] or f"#{index + 1}"

    def reject(self, index: int, row: int, problem: str) -> NoReturn:
        """Raise the error for one cell, naming its file, row, column and value."""
        raise InputError(self.fault(index, row, problem))

    def fault(self, index: int, row: int, problem: str) -> str:
        cell = self.columns[index][row]
        value = "the empty cell" if cell == "" else quoted(cell)
        place = f"{self.source}, row {self.lines[row]}, column {self.heading(index)!r}"
        return f"{place}: {value} {problem}"


def known_names(row: Row, mapped: Collection[str]) -> int:
    """How many different known or mapped column names the row holds."""
    cells = dict.fromkeys(row.cells[:MAX_COLUMNS])
    keys = {key(cell) for cell in cells if isinstance(cell, str) and 0 < len(cell) < 200}
    keys |= {name.removeprefix("#") for name in keys if name not in mapped}
    return sum(name in NUMERIC_KEYS or name in LABEL_KEYS or name in mapped for name in keys)


def find_header(rows: Sequence[Row], mapped: Collection[str]) -> int | None:
    """The header's index among the first rows, or None if the numbers start without one."""
    rows = rows[:HEADER_SEARCH_ROWS]
    known = [0 if _is_comment(row) else known_names(row, mapped) for row in rows]
    if max(known) >= 2:
        return known.index(max(known))
    widths = sorted(_filled(row) for row in rows if not _is_comment(row)) or [0]
    usual = widths[len(widths) // 2]
    for index, row in enumerate(rows):
        if not _is_comment(row) and _filled(row) >= min(usual, max(2, usual - 1)):
            # A first row of data taken for the header would be lost without a trace.
            allowed = (_filled(row) - 1) // 2 if known[index] else 0
            return index if _count_numbers(row) <= allowed else None
    return None


def to_grid(
    source: str, rows: Sequence[Row], mapped: Collection[str], delimiter: str | None = None
) -> Grid:
    """Split `rows` into the header and the data. `delimiter` is None for a workbook."""
    if not rows:
        raise InputError(f"{source} is empty")
    at = find_header(rows, mapped)
    width = len(rows[-1 if at is None else at].cells)
    body = list(rows if at is None else rows[at + 1 :])
    body = _without_footnotes(source, _without_comments(source, body, width) if delimiter else body)
    if not body:
        raise InputError(f"{source} has no rows of data")
    if at is None:
        names = [""] * len(body[0].cells)
        if len(names) > 3 and list(map(text, body[0].cells)) == list(map(str, range(len(names)))):
            raise InputError(f"{source}, row {body[0].line}: replace 0, 1, 2, ... by column names")
    else:
        names = [text(cell) for cell in rows[at].cells]
        # numpy.savetxt starts the header with "# ".
        if names[0] == "#" and delimiter == " " and len(names) == len(body[0].cells) + 1:
            del names[0]
        elif key(names[0].removeprefix("#")) in NUMERIC_KEYS | LABEL_KEYS:
            names[0] = names[0].removeprefix("#").strip()
        _check_title(source, rows[:at], rows[at])
        if delimiter and _has_row_names(names, body, delimiter):
            names.insert(0, "")
    check_table_size(source, columns=len(names), cells=len(names) * len(body))
    columns = list(zip(*_rectangular(source, names, body, delimiter), strict=True))
    while len(names) > 1 and not names[-1] and all(cell == "" for cell in columns[-1]):
        del names[-1], columns[-1]
    while len(names) > 1 and not names[0] and all(cell == "" for cell in columns[0]):
        del names[0], columns[0]
    return Grid(source, names, columns, [row.line for row in body], delimiter)


def counts_up(cells: Sequence[Cell]) -> bool:
    """Whether the cells are row numbers, from 1 as in R or from 0 as in pandas."""
    return any(
        all(text(cell) == str(index) for index, cell in enumerate(cells, start)) for start in (0, 1)
    )


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _is_marked(row: Row) -> bool:
    """Whether the row starts with #, other than in a quoted label or one like "#3"."""
    first = row.cells[0]
    return (
        isinstance(first, str)
        and first.startswith(("#", "```"))
        and not (row.starts_quoted or first[1:].isdigit())
    )


def _is_comment(row: Row) -> bool:
    """Above the table: a marked row that is neither a header nor data."""
    return _is_marked(row) and max(known_names(row, ()), _count_numbers(row)) < max(
        2, _filled(row) / 2
    )


def _without_comments(source: str, rows: Sequence[Row], width: int) -> list[Row]:
    """Within the table, a marked row of numbers may be a study or one that was switched off."""
    for row in filter(_is_marked, rows):
        if _count_numbers(row) and (len(row.cells) == width or not _is_comment(row)):
            raise InputError(
                f"{source}, row {row.line}: {quoted(row.cells[0])} starts with # but the row "
                "holds data; delete the row or the #"
            )
    return [row for row in rows if not _is_marked(row)]


def _check_title(source: str, title: Sequence[Row], header: Row) -> None:
    for row in title:
        if not _is_comment(row) and _count_numbers(row) >= max(2, _filled(header) / 2):
            raise InputError(
                f"{source}, row {row.line}: numbers above the header in row {header.line}; "
                "move them below it or delete them"
            )


def _without_footnotes(source: str, body: list[Row]) -> list[Row]:
    """Leave out single text cells at the end, if an empty row parts them from the table."""
    end = len(body)
    while end and _filled(body[end - 1]) == 1 and not _count_numbers(body[end - 1]):
        end -= 1
    for index in range(end or len(body), len(body)):
        if body[index].line > body[index - 1].line + 1:
            note = next(cell for cell in body[index].cells if cell != "")
            warn(
                f"{source}, from row {body[index].line}: text below the table "
                f"({quoted(note)}) was read as a footnote"
            )
            return body[:index]
    return body


def _has_row_names(names: Sequence[str], body: Sequence[Row], delimiter: str) -> bool:
    """Whether this is R's write.table, whose header has no cell over the row names.

    A number split at its comma also makes rows one cell too long, so that alone is no proof.
    """
    if any(len(row.cells) != len(names) + 1 for row in body):
        return False
    first, second = ([row.cells[index] for row in body] for index in (0, 1))
    if len(set(first)) < len(first) or all(row.cells[-1] == "" for row in body):
        return False
    numbered = counts_up(first)
    if key(names[0]) in LABEL_KEYS:
        labels_follow = counts_up(second) or not any(map(is_number, second))
        return labels_follow and (numbered or all(row.starts_quoted for row in body))
    if all(row.starts_quoted for row in body):
        return key(names[0]) in NUMERIC_KEYS or (numbered and delimiter != ",")
    unfit = (numbered and len(body) > 2) or not any(map(is_number, first))
    return key(names[0]) in NUMERIC_KEYS and unfit


def _rectangular(
    source: str, names: Sequence[str], body: Sequence[Row], delimiter: str | None
) -> list[Sequence[Cell]]:
    width = len(names)
    named = max((index + 1 for index, name in enumerate(names) if name), default=width)
    hint = {",": "; quote any cell that holds a comma", " ": "; quote any cell that holds a space"}
    rows, short = [], []
    for line, cells, _ in body:
        if len(cells) > named:
            spilled = delimiter == "," and cells[named] != "" and is_number(cells[named])
            if spilled or any(cell != "" for cell in cells[width:]):
                extra = next(cell for cell in cells[named if spilled else width :] if cell != "")
                raise InputError(
                    f"{source}, row {line}: {quoted(extra)} lies beyond the table's {named} "
                    f"columns{hint.get(delimiter or '', '')}"
                )
        elif len(cells) < named:
            if delimiter == " ":
                raise InputError(
                    f"{source}, row {line}: {len(cells)} cells for {named} columns; "
                    "write NA for a missing value"
                )
            short.append(line)
        rows.append(cells if len(cells) == width else [*cells, *[""] * width][:width])
    if short:
        more = f" (and {len(short) - 1} more)" if len(short) > 1 else ""
        warn(
            f"{source}, row {short[0]}{more}: fewer cells than the table's {named} columns; "
            "the last ones were read as empty"
        )
    return rows
