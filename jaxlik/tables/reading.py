"""`read_table`: from a file of any format to the rows that the user chose."""

from collections.abc import Collection, Mapping, Sequence

from jaxlik.errors import InputError
from jaxlik.tables.cochrane import find_export, one_analysis
from jaxlik.tables.columns import ColumnMapping, Columns
from jaxlik.tables.delimited import read_delimited
from jaxlik.tables.foreign import is_stata, read_stata, refuse_unread_formats
from jaxlik.tables.grid import Grid
from jaxlik.tables.names import key
from jaxlik.tables.selection import select_rows
from jaxlik.tables.source import FileContent, Location, load
from jaxlik.tables.table import DataTable
from jaxlik.tables.workbook import is_workbook, read_workbook

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    source: Location,
    *,
    columns: ColumnMapping | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: str | Sequence[str] | None = None,
) -> DataTable:
    """Read a CSV, TSV, Excel, OpenDocument or Stata file.

    Args:
        source: A path, an open file, "-" for standard input, or an example such as "example:bcg".
        columns: Maps names to the file's columns, as in {"x1": "Deaths", "n1": "#3"}, or lists a
            name for every column in order.
        sheet: A workbook's sheet, by its name or by its number from 1.
        encoding: The code page of a text file that is not Unicode.
        decimal: The decimal mark, "point" or "comma", if the file leaves it open.
        where: Conditions that the rows must all meet, such as "outcome=death" or "year>=2000".

    Example:
        >>> table = read_table("example:bcg", where="ablat>50")
        >>> table.labels, table.counts().x1
        (('2', '4'), array([ 6., 62.]))
    """
    if decimal is not None and decimal not in _DECIMAL_MARKS:
        raise InputError(f"decimal must be point or comma; got {decimal!r}")
    given = [*columns, *columns.values()] if isinstance(columns, Mapping) else columns
    if isinstance(columns, str) or not all(isinstance(name, str) for name in given or ()):
        raise InputError(f"columns must be a mapping or a list of names; got {columns!r}")
    conditions = [where] if isinstance(where, str) else where or []
    if not isinstance(conditions, Sequence) or not all(isinstance(c, str) for c in conditions):
        raise InputError(f"where must be text such as 'outcome=death', or a list; got {where!r}")
    mapped = set(map(key, columns.values())) if isinstance(columns, Mapping) else set()
    file = load(source)
    grid = _read_grid(file, None if sheet is None else str(sheet), encoding, mapped)
    whole = Columns(grid, columns, _DECIMAL_MARKS.get(decimal or ""))
    if export := find_export(whole):
        chosen, part = one_analysis(whole, export, conditions)
    else:
        chosen = select_rows(whole, conditions)
        part = f"of {len(grid.lines)}, where {' and '.join(conditions)}" if conditions else ""
    return DataTable(chosen, file.family, part)


def _read_grid(
    file: FileContent, sheet: str | None, encoding: str | None, mapped: Collection[str]
) -> Grid:
    binary = file.content if isinstance(file.content, bytes) else b""
    if encoding is not None and (is_workbook(binary) or is_stata(binary)):
        kind = "a workbook" if is_workbook(binary) else "a Stata file"
        raise InputError(f"{file.name} is {kind}, so --encoding does not apply")
    if is_workbook(binary):
        return read_workbook(file.name, binary, sheet, mapped)
    refuse_unread_formats(file.name, binary)
    if sheet is not None:
        raise InputError(f"{file.name} is not a workbook, so --sheet does not apply")
    if is_stata(binary):
        return read_stata(file.name, binary)
    return read_delimited(file.name, file.content, encoding, mapped)
