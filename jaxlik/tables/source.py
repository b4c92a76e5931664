"""Where a table's bytes come from, and how large a table may be."""

import os
import sys
from dataclasses import dataclass
from importlib.resources import files
from typing import IO

from jaxlik.errors import InputError

MAX_BYTES = 100_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 20_000_000

_EXAMPLE_FAMILIES = {
    "example:hoes": "poisson",
    "example:bcg": "binomial",
    "example:oats": None,
    "example:orthodont": None,
}

Location = str | os.PathLike[str] | IO[bytes] | IO[str]


@dataclass(frozen=True)
class FileContent:
    """A file's content, its name for messages, and its family if it is an example."""

    name: str
    content: bytes | str
    family: str | None = None


def load(location: Location) -> FileContent:
    """Read a path, an open file, `-` or an example, up to the size limit."""
    if isinstance(location, str) and location.startswith("example:"):
        if location not in _EXAMPLE_FAMILIES:
            raise InputError(f"no {location}; the examples are {', '.join(_EXAMPLE_FAMILIES)}")
        path = files("jaxlik.tables") / "examples" / f"{location.removeprefix('example:')}.csv"
        return FileContent(location, path.read_bytes(), _EXAMPLE_FAMILIES[location])
    if isinstance(location, str) and location == "-":
        if sys.stdin is None:
            raise InputError("standard input is closed")
        return _drain("standard input", getattr(sys.stdin, "buffer", sys.stdin))
    if isinstance(location, str | os.PathLike):
        name = os.fspath(location)
        try:
            with open(os.path.expanduser(name), "rb") as stream:
                _check_bytes(name, os.fstat(stream.fileno()).st_size)
                return _drain(name, stream)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
    if not hasattr(location, "read"):
        raise InputError(f"expected a path or an open file; got {type(location).__name__}")
    return _drain(str(getattr(location, "name", "the input")), location)


def check_table_size(name: str, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a table beyond the limits."""
    for size, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise InputError(f"{name} is too large: {size:,} {what}, and the limit is {limit:,}")


def _drain(name: str, stream: IO[bytes] | IO[str]) -> FileContent:
    try:
        content = stream.read(MAX_BYTES + 1)
    except UnicodeError as error:
        raise InputError(f"cannot read {name} as text ({error}); open it in binary mode") from None
    _check_bytes(name, len(content))
    return FileContent(name, content)


def _check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} is too large: the limit is {MAX_BYTES // 10**6} MB")
