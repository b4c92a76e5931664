"""CSV files that are safe to open in a spreadsheet and that `read_table` reads back."""

import math
import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.errors import InputError
from jaxlik.tables.cells import FORMULA_START, is_ambiguous

if TYPE_CHECKING:
    import pandas as pd


def write_csv(
    table: "pd.DataFrame | Mapping[str, Iterable[Any]]", path: str | os.PathLike[str]
) -> None:
    """Write a data frame, or a mapping of names to columns, as UTF-8 CSV at full precision.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which
    `read_table` takes off again. A data frame's index is written if it has a name or holds text.

    Args:
        table: The columns to write.
        path: The file, which is replaced if it exists.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_csv({"study": ["=A1"], "y": [0.25]}, file := Path(folder, "effects.csv"))
        ...     file.read_text().split()
        ['study,y', '"\\'=A1",0.25']
    """
    index = getattr(table, "index", None)
    if index is not None and (any(index.names) or index.dtype.kind not in "iu"):
        table = table.reset_index(allow_duplicates=True)  # type: ignore[union-attr]
    lists = ((str(name), v.tolist() if hasattr(v, "tolist") else v) for name, v in table.items())
    columns = [[_field(name), *map(_field, values)] for name, values in lists]
    if len({len(column) for column in columns}) > 1:
        raise InputError("the columns to write differ in length")
    content = "".join(",".join(row) + "\r\n" for row in zip(*columns, strict=True))
    try:
        # Excel reads UTF-8 only after a byte-order mark; other programs prefer none.
        Path(path).expanduser().write_bytes(
            content.encode("ascii" if content.isascii() else "utf-8-sig")
        )
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}") from None


def _field(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        digits = "NA" if math.isnan(value) else repr(float(value))
        # 1.234 could be taken for a thousand and more; 1.2340 cannot.
        return digits + "0" if is_ambiguous(digits) else digits
    if value is None or str(value) == "<NA>":
        return "NA"
    text = str(value)
    text = "'" + text if FORMULA_START.match(text) else text
    # Quotes keep the text in one cell where the spreadsheet's delimiter is not the comma.
    return text if text.replace("_", "").isalnum() else '"' + text.replace('"', '""') + '"'
