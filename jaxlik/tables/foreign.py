"""The files of statistical programs: Stata's are read, and the others are named."""

import bz2
import io
import lzma
import re
import struct
import warnings
import zlib
from contextlib import suppress

import numpy as np

from jaxlik.errors import InputError
from jaxlik.tables.cells import Cell, trim
from jaxlik.tables.grid import Grid
from jaxlik.tables.source import check_table_size

# Before Stata 13 a file starts with its format's number, its byte order and the file type 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_UNREAD_FORMATS = {
    rb"\$FL[23]|.{0,600}SPSS PORT FILE": ("an SPSS file", "File > Export > CSV Data"),
    rb"RD[XAB][23]\n": ("an R workspace (.RData)", 'load(FILE), then write.csv(NAME, "data.csv")'),
    rb"[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n": (
        "an R file (.rds)",
        'write.csv(readRDS(FILE), "data.csv")',
    ),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", "PROC EXPORT DBMS=CSV"),
    rb"<\?xml.{0,600}<COCHRANE_REVIEW": ("a RevMan review", "File > Export > Data and analyses"),
}
_START = 1000


def is_stata(content: bytes) -> bool:
    return _STATA.match(content) is not None


def read_stata(name: str, content: bytes) -> Grid:
    """The data set, with value labels as text. Its rows are numbered as Stata's observations."""
    import pandas as pd

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # it concerns labels, not numbers
            try:
                frame = pd.read_stata(io.BytesIO(content), convert_dates=False)
            except ValueError:  # two values share a label, so keep the values
                frame = pd.read_stata(
                    io.BytesIO(content), convert_dates=False, convert_categoricals=False
                )
    except (ValueError, LookupError, OverflowError, MemoryError, struct.error) as error:
        raise InputError(f"{name} cannot be read as a Stata file: {error}") from None
    if frame.empty:
        raise InputError(f"{name} has no rows of data")
    check_table_size(name, rows=len(frame), columns=frame.shape[1], cells=frame.size)
    columns = [tuple(map(_stata_cell, column.to_numpy())) for _, column in frame.items()]
    return Grid(name, list(map(str, frame.columns)), columns, range(1, len(frame) + 1), None)


def refuse_unread_formats(name: str, content: bytes) -> None:
    """Raise `InputError`, with the way to export it, if this is another program's own file."""
    start = content[:_START]
    # R compresses its files in any of three ways.
    for unpacker in (zlib.decompressobj(wbits=31), bz2.BZ2Decompressor(), lzma.LZMADecompressor()):
        with suppress(zlib.error, OSError, lzma.LZMAError):
            start = unpacker.decompress(content, _START) or start
    for signature, (kind, export) in _UNREAD_FORMATS.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{name} is {kind}; export it as CSV with {export}")


def _stata_cell(value: object) -> Cell:
    if isinstance(value, str):
        return trim(value)
    # By way of its digits, a single-precision 0.1 becomes the 0.1 that Stata shows.
    number = float(str(value))
    return "" if np.isnan(number) else number
