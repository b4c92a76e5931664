"""Text files into rows of cells: the encoding, the delimiter and the quoting."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import islice

from jaxlik.errors import InputError, warn
from jaxlik.tables.cells import is_number, trim
from jaxlik.tables.grid import HEADER_SEARCH_ROWS, Grid, Row, known_names, to_grid
from jaxlik.tables.source import MAX_COLUMNS, check_table_size

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_CHARACTERS = 500_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EXCEL_DELIMITER_LINE = re.compile(r'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', re.IGNORECASE)


def read_delimited(
    name: str, content: bytes | str, encoding: str | None, mapped: Collection[str]
) -> Grid:
    """The table in a CSV, TSV or space-separated file."""
    text = content if isinstance(content, str) else _decode(name, content, encoding)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name} is neither a text table nor an Excel workbook: row {line} holds a NUL byte"
        )
    text = re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff"))
    check_table_size(name, rows=text.count("\n"))
    if declared := _EXCEL_DELIMITER_LINE.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _choose_delimiter(text.lstrip("\n")[:_SAMPLE_CHARACTERS], mapped)
    if delimiter == " ":
        text = re.sub(r"[ \t]+", " ", text)
    check_table_size(name, cells=text.count(delimiter))
    return to_grid(name, list(_split_rows(name, text, delimiter)), mapped, delimiter)


def _decode(name: str, content: bytes, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    codec = encoding or marked or _unmarked_utf16(content) or "utf-8"
    try:
        text = content.decode(codec)
    except LookupError:
        raise InputError(f"unknown encoding {codec!r}; try utf-8, cp1252 or cp1250") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if codec != "utf-8" or encoding or marked:
            raise InputError(f"{name}, row {line}: the text is not valid {codec}") from None
        if b"\0" in content:
            return content.decode("latin-1")
        # Code pages agree on digits and delimiters, so the choice can alter only the labels.
        warn(
            f"{name}, row {line}: the text is not UTF-8 and was read as Windows-1252; "
            "if labels look wrong, give --encoding"
        )
        return _windows_1252(content)
    as_marked = content.decode(marked, errors="replace") if marked and encoding else text
    if text.lstrip("\ufeff") != as_marked.lstrip("\ufeff"):
        raise InputError(f"{name} is marked as {marked}, not {encoding}; leave out --encoding")
    return text


def _windows_1252(content: bytes) -> str:
    """The text in that code page; in a file that is mostly UTF-8, only its stray bytes."""
    # The five bytes that the code page lacks keep their own values, so labels stay distinct.
    letters = {
        byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
    }
    valid = content.decode("utf-8", "ignore")
    stray = len(content) - len(valid.encode())
    if len(valid) - len(valid.encode("ascii", "ignore")) < stray:
        return content.decode("latin-1").translate(letters)
    escaped = content.decode("utf-8", "surrogateescape")
    return escaped.translate({0xDC00 + byte: letter for byte, letter in letters.items()})


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _choose_delimiter(sample: str, mapped: Collection[str]) -> str:
    """The delimiter that reveals most known names, or else gives most rows of one width."""
    fits = {
        delimiter: _plausibility(sample, delimiter, mapped) for delimiter in (*_DELIMITERS, " ")
    }
    best = max(_DELIMITERS, key=fits.__getitem__)
    (known, regular), (known_by_space, regular_by_space) = fits[best], fits[" "]
    # Titles and labels hold spaces too, so spaces come last.
    by_space = not known and (known_by_space or regular_by_space > 2 * regular)
    return " " if by_space else best


def _plausibility(sample: str, delimiter: str, mapped: Collection[str]) -> tuple[int, float]:
    try:
        rows = list(islice(_split_rows("", sample, delimiter, check=False), HEADER_SEARCH_ROWS))
    except InputError:
        return (0, 0.0)
    widths = Counter(
        len(row.cells)
        for row in rows
        if len(row.cells) > 1 and (delimiter != " " or any(map(is_number, row.cells[:100])))
    )
    if not widths:
        return (0, 0.0)
    known = max(known_names(row, mapped) for row in rows)
    return (known if known >= 2 else 0, max(widths.values()) / len(rows))


def _split_rows(name: str, text: str, delimiter: str, check: bool = True) -> Iterator[Row]:
    lines = text.split("\n")
    if delimiter == " ":
        lines = [line.strip(" ") for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    # Counts repeat, and sharing their strings saves much of a large table's memory.
    trimmed = lru_cache(maxsize=2**16)(trim)
    start = 0
    try:
        for cells in reader:
            if check and len(cells) > MAX_COLUMNS:
                check_table_size(name, columns=len(cells))
            if check and reader.line_num > start + 1:
                _check_quotes(name, start + 1, cells, delimiter)
            if any(row := tuple(map(trimmed, cells))):
                yield Row(start + 1, row, lines[start].startswith('"'))
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f"{name}, row {start + 1}: a cell is longer than {csv.field_size_limit():,} "
            "characters; is a quotation mark left open?"
        ) from None


def _check_quotes(name: str, line: int, cells: list[str], delimiter: str) -> None:
    """A cell may span lines, but one that holds rows of numbers comes from a stray quote."""
    for cell in cells:
        if "\n" in cell:
            parts = re.split(f"[\n{re.escape(delimiter)}]", cell)
            if len(parts) > len(cells) and sum(is_number(trim(part)) for part in parts) >= 2:
                raise InputError(
                    f"{name}, row {line}: a quotation mark is left open and takes in what follows"
                )
