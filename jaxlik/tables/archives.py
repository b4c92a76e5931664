"""The zipped XML inside a workbook: what must be known or mended before its cells are loaded.

A small file can unpack to gigabytes, and one far cell makes the reader allocate the whole sheet.
"""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

from jaxlik.errors import InputError
from jaxlik.tables.source import MAX_BYTES, MAX_CELLS

Extent = tuple[int, int]  # the last row and the last column that hold a value

_MAX_UNPACKED_BYTES = 5 * MAX_BYTES
_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d{1,15})["'][^<>]*(?<!/)>""")
_STYLED_NUMBER = re.compile(
    rb"""(<(?:\w+:)?c\s[^<>]*?)\bs=["']\d+["']"""
    rb"""([^<>]*>(?:<(?:\w+:)?f\b[^<>]*(?:/>|>[^<>]*<[^<>]*>))?<(?:\w+:)?v>([-+.\deE]+)<)"""
)
_LONGEST_DURATION = 999_999_999  # in days; a date or duration beyond it cannot be converted
_ODS_SHEET = re.compile(rb"(<table:table\s[^<>]*(?<!/)>)(.*?)(?=</table:table>)", re.DOTALL)
_ODS_ROW_OR_CELL = re.compile(rb"<table:(?:table-(row)|(?:covered-)?table-cell)\b([^<>]*)>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d{1,15})""")


def prepare_archive(name: str, content: bytes) -> tuple[bytes, dict[str, Extent]]:
    """The workbook made safe to open, and the extent of each sheet, which bounds its reading."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise InputError(f"{name} is not an xlsx or ods workbook; save it as one, or as CSV")
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} is too large: the limit is {_MAX_UNPACKED_BYTES // 10**6} MB unpacked"
            )
        members = {member: archive.read(member) for member in archive.namelist()}
    extents, mended = (
        _xlsx_sheets(members) if "xl/workbook.xml" in members else _ods_sheets(members)
    )
    if all(members[member] == xml for member, xml in mended.items()):
        return content, extents
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for member, xml in (members | mended).items():
            archive.writestr(member, xml)
    return stream.getvalue(), extents


def _xlsx_sheets(members: dict[str, bytes]) -> tuple[dict[str, Extent], dict[str, bytes]]:
    links = ElementTree.fromstring(members["xl/_rels/workbook.xml.rels"])
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    stored = {member.casefold(): member for member in members}
    extents, mended = {}, {}
    for sheet in ElementTree.fromstring(members["xl/workbook.xml"]).iterfind(".//{*}sheet"):
        link = next((value for tag, value in sheet.items() if tag.endswith("}id")), None)
        path = posixpath.join("xl", targets.get(link, "").removeprefix("xl/")).lstrip("/")
        if member := stored.get(posixpath.normpath(path).casefold()):
            extents[sheet.get("name", "")] = _xlsx_extent(members[member])
            mended[member] = _STYLED_NUMBER.sub(_without_impossible_date, members[member])
    return extents, mended


def _xlsx_extent(xml: bytes) -> Extent:
    rows, names = 0, set()
    for cell in _XLSX_CELL.finditer(xml):
        names.add(cell[1].upper()[:8])
        rows = max(rows, int(cell[2]))
    numbers = (sum((byte - 64) * 26**k for k, byte in enumerate(name[::-1])) for name in names)
    return rows, max(numbers, default=0)


def _without_impossible_date(cell: re.Match[bytes]) -> bytes:
    """A number too large for any date loses its format, and is read as the number that it is."""
    try:
        return cell[1] + cell[2] if abs(float(cell[3])) > _LONGEST_DURATION else cell[0]
    except ValueError:
        return cell[0]


def _ods_sheets(members: dict[str, bytes]) -> tuple[dict[str, Extent], dict[str, bytes]]:
    """All sheets of this format are loaded at once, so one that is too large is emptied."""
    extents = {}

    def within_limits(sheet: re.Match[bytes]) -> bytes:
        title = re.search(rb"""table:name=("[^"]*"|'[^']*')""", sheet[1])
        text = ElementTree.fromstring(b"<a b=%s/>" % (title[1] if title else b'""')).attrib["b"]
        rows, columns = extents[text] = _ods_extent(sheet[2])
        return sheet[0] if rows * columns <= MAX_CELLS else sheet[1]

    return extents, {"content.xml": _ODS_SHEET.sub(within_limits, members["content.xml"])}


def _ods_extent(xml: bytes) -> Extent:
    row = column = rows = columns = 0
    for starts_row, attributes in (found.groups() for found in _ODS_ROW_OR_CELL.finditer(xml)):
        repeats = int(found[1]) if (found := _ODS_REPEATS.search(attributes)) else 1
        row, column = (row + repeats, 0) if starts_row else (row, column + repeats)
        if b"value-type" in attributes or b"table:formula" in attributes:
            rows, columns = row, max(columns, column)
    return rows, columns
