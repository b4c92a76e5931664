"""The headings of the two exports, and the cells under them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxlik.errors import InputError
from jaxlik.tables import cells
from jaxlik.tables.columns import Columns
from jaxlik.tables.names import key

COUNTS, MEANS, EFFECTS, O_MINUS_E = "counts", "means", "generic effects", "O-E and variance"
USUAL_NAMES = {
    COUNTS: ("event.e", "n.e", "event.c", "n.c"),
    MEANS: ("mean.e", "sd.e", "n.e", "mean.c", "sd.c", "n.c"),
    EFFECTS: ("y", "se"),
    O_MINUS_E: ("y", "v"),
}


@dataclass(frozen=True)
class Export:
    analysis: tuple[str, str]  # the two columns that number an analysis
    title: str
    headings: Mapping[str, tuple[str, ...]]  # for each type of data, in the order of USUAL_NAMES
    shown: tuple[str, str, str]  # the estimate and limits as in the review's forest plot

    @property
    def data_headings(self) -> set[str]:
        return {heading for headings in self.headings.values() for heading in headings}


REVMAN_WEB = Export(
    ("Analysis group", "Analysis number"),
    "Analysis name",
    {
        COUNTS: ("Experimental cases", "Experimental N", "Control cases", "Control N"),
        MEANS: (
            *("Experimental mean", "Experimental SD", "Experimental N"),
            *("Control mean", "Control SD", "Control N"),
        ),
        EFFECTS: ("GIV Mean", "GIV SE"),
        O_MINUS_E: ("O-E", "Variance"),
    },
    ("Mean", "CI start", "CI end"),
)
REVMAN_5 = Export(
    ("Comparison Number", "Outcome Number"),
    "Name",
    {
        COUNTS: ("Events 1", "Total 1", "Events 2", "Total 2"),
        MEANS: ("Mean 1", "SD 1", "Total 1", "Mean 2", "SD 2", "Total 2"),
        EFFECTS: ("Effect Estimate", "SE"),
        O_MINUS_E: ("O-E", "Var"),
    },
    ("Effect Estimate", "CI Start", "CI End"),
)


def find_export(columns: Columns) -> Export | None:
    for export in (REVMAN_WEB, REVMAN_5):
        group, number = export.analysis
        if has(columns, number, group) or has(columns, number, export.title):
            return export
    # An analysis that was cut out of RevMan Web's file may have lost its numbers.
    cut_out = has(columns, *REVMAN_WEB.headings[EFFECTS], *REVMAN_WEB.shown)
    return REVMAN_WEB if cut_out else None


def has(columns: Columns, *headings: str) -> bool:
    return {*map(key, headings)} <= {*map(key, columns.names)}


def index_of(columns: Columns, heading: str) -> int:
    return list(map(key, columns.names)).index(key(heading))


def texts(columns: Columns, heading: str) -> list[str]:
    """The column's cells, empty where they are missing or the file has no such column."""
    if not has(columns, heading):
        return [""] * len(columns.positions)
    column = columns.grid.columns[index_of(columns, heading)]
    written = ("" if cells.is_missing(cell) else cells.text(cell) for cell in column)
    return [re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in written]


def numbers(columns: Columns, heading: str, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The column's numbers, NaN for any other cell, and the most that rounding has moved each.

    Nothing is refused here, since the analysis may not use the column.
    """
    if not has(columns, heading):
        return np.full(len(columns.positions), np.nan), np.zeros(len(columns.positions))
    index = index_of(columns, heading)
    column = columns.grid.columns[index]
    try:
        mark = columns.decimal_mark(index, whole)
    except InputError:
        mark = "," if any("," in str(cell) for cell in column) else "."
    values = np.array([cells.number(cell, mark) for cell in column], float)
    return values, np.array([cells.rounding(cell, mark) for cell in column])


def is_filled(columns: Columns, heading: str) -> bool:
    """Whether any cell holds something other than 0."""
    cells_and_values = zip(texts(columns, heading), numbers(columns, heading)[0], strict=True)
    return any(text and value != 0 for text, value in cells_and_values)
