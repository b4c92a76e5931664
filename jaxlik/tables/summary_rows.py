"""Catches a row of totals, which would enter the analysis as one more study, and the largest."""

import re

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.tables.cells import quoted
from jaxlik.tables.columns import Columns

_SUMMARY_LABEL = re.compile(
    r"\W*(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|overall|pooled|mean|average)"
    r"( effect| estimate)?(\s*\(.*)?\W*",
    re.IGNORECASE,
)


def check_summary_rows(columns: Columns, counts: np.ndarray | None = None) -> None:
    """Refuse a row labelled as a summary, and point out one whose `counts` sum the others."""
    source, lines = columns.grid.source, columns.grid.lines
    labels = columns.grid.columns[columns.label.index] if columns.label else ()
    for line, label in zip(lines, labels, strict=False):
        if len(lines) > 1 and _SUMMARY_LABEL.fullmatch(str(label)[:100]):
            raise InputError(
                f"{source}, row {line}: {quoted(label)} looks like a summary of other rows; "
                "delete the row or leave it out with --where, or rename it if it is a study"
            )
    if counts is None or len(counts) < 3:
        return
    for row in np.flatnonzero(np.isclose(2 * counts, counts.sum(0), rtol=1e-4).all(1)).tolist():
        if labels and labels[row] == "":
            raise InputError(f"{source}, row {lines[row]} holds the other rows' totals; delete it")
        if row in (0, len(lines) - 1):
            warn(f"{source}, row {lines[row]} is the sum of the others, and was read as a study")
