"""How results show themselves: as text, as HTML and as strict JSON."""

import html
import math
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_TEXT_WIDTH = 88


@dataclass(frozen=True)
class Table:
    """Rows under column headings. Numbers are formatted on display; NaN reads "undefined".

    Args:
        columns: The headings.
        rows: One sequence of text or numbers for each row.
        title: The line above the table.

    Example:
        >>> Table(["method", "p-value"], [["r", 0.04]], "Tests").rows[0]
        ['r', 0.04]
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""


class Result(ABC):
    """Base of every result: a subclass lists its blocks and gets text and HTML views."""

    @abstractmethod
    def blocks(self) -> Sequence[Table | str]:
        """The tables and paragraphs that show this result, in reading order."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python values."""

    @abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """The result's main table as a data frame."""

    def __repr__(self) -> str:
        return "\n\n".join(_as_text(block) for block in self.blocks())

    def _repr_html_(self) -> str:
        return "\n".join(_as_html(block) for block in self.blocks())


def strict_json(value: Any) -> Any:
    """`value` with arrays as lists, infinities as "inf" and "-inf", and NaN as None."""
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def printable(text: str) -> str:
    """`text` on one line, with control characters spelled out so that a label stays text."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Zl", "Zp") else char
        for char in text
    )


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        return "undefined" if math.isnan(value) else f"{value + 0.0:#.4g}".removesuffix(".")
    return printable(str(value))


def _as_text(block: Table | str) -> str:
    if isinstance(block, str):
        return textwrap.fill(
            printable(block), _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False
        )
    lines = [[_cell(value) for value in row] for row in [block.columns, *block.rows]]
    padded = []
    for index, column in enumerate(zip(*lines, strict=True)):
        width = max(map(len, column))
        is_text = all(isinstance(row[index], str) for row in block.rows)
        padded.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in column])
    body = ["  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join([printable(block.title), *body] if block.title else body)


def _as_html(block: Table | str) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"

    def line(tag: str, row: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(_cell(v))}</{tag}>" for v in row) + "</tr>"

    caption = f"<caption>{html.escape(block.title)}</caption>" if block.title else ""
    head, body = line("th", block.columns), "".join(line("td", row) for row in block.rows)
    return f"<table>{caption}<thead>{head}</thead><tbody>{body}</tbody></table>"
