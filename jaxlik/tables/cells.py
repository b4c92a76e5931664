"""What a cell's text means: a number in either decimal convention, a missing value, or text."""

import re
import unicodedata
from collections.abc import Sequence

Cell = str | float  # a float is a workbook's own number, which needs no parsing

MARK_NAMES = {".": "point", ",": "comma"}

_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", ".", "-", "–", "—"})
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\u202a\u202c\x1a"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "‐": "-", "’": "'"})
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
# A leading apostrophe is how a spreadsheet is told that what follows is no formula.
FORMULA_START = re.compile(r"'*\s*[=+\-@＝＋－＠]")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*"
    lakh = r"[1-9]\d?(?:,\d\d)+,\d{3}|" if group == "," else ""
    return re.compile(
        rf"[+-]?(?:(?:\d+|{lakh}{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_UNGROUPED = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]+)?") for mark in MARK_NAMES}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def trim(text: str) -> str:
    """`text` without the spaces and invisible marks around it."""
    return text.strip().strip(_INVISIBLE).strip()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def number(cell: Cell, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return cell
    if _UNGROUPED[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    if not cell.isascii():
        # Only spaces and full-width forms are folded: a footnote's ² must not become a digit.
        cell = re.sub(r"\s|[\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), cell)
        cell = cell.translate(_TYPOGRAPHY)
    cell = cell.removeprefix("'")
    if _GRAMMARS[mark].fullmatch(cell):
        return float(cell.translate(_TO_PLAIN[mark]))
    return float(cell) if cell.isascii() and _INFINITY.fullmatch(cell) else None


def rounding(cell: Cell, mark: str) -> float:
    """Half a unit in the number's last written place."""
    written, mark = (cell, mark) if isinstance(cell, str) else (text(cell), ".")
    digits, _, exponent = written.casefold().partition("e")
    if number(written, mark) is None:
        return 0.0
    power = int(number(exponent, ".") or 0) - len(digits.partition(mark)[2])
    return 0.5 * 10.0 ** min(power, 300)


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_whole(text: str) -> bool:
    return text.removeprefix("-").isdecimal()


def is_ambiguous(cell: Cell) -> bool:
    """Whether the cell is one number with a decimal point and another with a decimal comma."""
    if not isinstance(cell, str) or cell.isdigit():
        return False
    point, comma = number(cell, "."), number(cell, ",")
    return point is not None and comma is not None and point != comma


def text(cell: Cell) -> str:
    """The cell as a label."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    unescaped = cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell
    return unicodedata.normalize("NFC", " ".join(unescaped.split()))


def quoted(cell: Cell, width: int = 40) -> str:
    """The cell for a message, cut short if it is long."""
    shown = cell if isinstance(cell, str) else text(cell)
    return repr(shown if len(shown) <= width else shown[:width] + "...")


def some(items: Sequence[str], most: int = 20) -> str:
    """The first `items` for a message, and the number of the others."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if items[most:] else "")
