"""Excel and OpenDocument workbooks into rows of cells."""

import datetime
import io
import zipfile
import zlib
from collections.abc import Collection
from typing import Any
from xml.etree.ElementTree import ParseError

from jaxlik.errors import InputError
from jaxlik.tables.archives import Extent, prepare_archive
from jaxlik.tables.cells import Cell, trim
from jaxlik.tables.grid import HEADER_SEARCH_ROWS, Grid, Row, known_names, to_grid
from jaxlik.tables.source import check_table_size

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _XLS))


def read_workbook(name: str, content: bytes, sheet: str | None, mapped: Collection[str]) -> Grid:
    """The table on `sheet`, or on the only visible sheet that holds one."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    unreadable = (CalamineError, ParseError, KeyError, OverflowError, *_ARCHIVE_ERRORS)
    extents: dict[str, Extent] = {}
    try:
        if content.startswith(_ZIP):
            content, extents = prepare_archive(name, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is None:
            titles = [
                each.name
                for each in book.sheets_metadata
                if each.visible == SheetVisibleEnum.Visible and each.typ == SheetTypeEnum.WorkSheet
            ]
        else:
            titles = [_named_sheet(name, book.sheet_names, sheet)]
        for title in titles:
            height, width = extents.get(title, (0, 0))
            what = f"{name}, sheet {title!r}," if len(book.sheet_names) > 1 else name
            check_table_size(what, rows=height, columns=width, cells=height * width)
        sheets = {title: rows for title in titles if (rows := _sheet_rows(book, title))}
    except InputError:
        raise
    except unreadable as error:
        raise InputError(
            f"{name} cannot be read as an Excel workbook or an ods file: {error}"
        ) from None
    if not sheets:
        raise InputError(f"{name} is empty" if sheet is None else f"{name}: {titles[0]!r} is empty")
    if len(sheets) > 1:
        tables = {title: rows for title, rows in sheets.items() if _holds_table(rows, mapped)}
        if len(tables) != 1:
            raise InputError(
                f"{name} has the sheets {', '.join(map(repr, sheets))}; choose one with --sheet"
            )
        sheets = tables
    [(title, rows)] = sheets.items()
    return to_grid(f"{name}, sheet {title!r}" if len(book.sheet_names) > 1 else name, rows, mapped)


def _named_sheet(name: str, titles: list[str], sheet: str) -> str:
    for title in titles:
        if title.strip().casefold() == sheet.strip().casefold():
            return title
    if sheet in map(str, range(1, len(titles) + 1)):
        return titles[int(sheet) - 1]
    raise InputError(f"{name} has no sheet {sheet!r}; it has {', '.join(map(repr, titles))}")


def _holds_table(rows: list[Row], mapped: Collection[str]) -> bool:
    return any(known_names(row, mapped) >= 2 for row in rows[:HEADER_SEARCH_ROWS])


def _sheet_rows(book: Any, title: str) -> list[Row]:
    values = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    rows = (Row(line, [_as_cell(value) for value in row]) for line, row in enumerate(values, 1))
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _as_cell(value: object) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return trim(str(value))
