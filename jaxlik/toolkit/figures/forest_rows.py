"""What one line of a forest plot holds."""

import math
from dataclasses import dataclass

KINDS = ("study", "heading", "pooled", "prediction")


@dataclass(frozen=True)
class ForestRow:
    """One line of a forest plot.

    Args:
        label: The text at its left.
        estimate: The estimate.
        lower: Its lower limit.
        upper: Its upper limit.
        kind: "study" is drawn as a square on a line, "pooled" as a diamond, "prediction" as a bar
            between its limits, and "heading" as its label alone.
        weight: The row's share of the weight, from 0 to 1. It sets the square's area.
        cells: The texts of the columns between the label and the marks, such as the counts.
        fitted: A fitted value, drawn as a circle.
        shaded: Whether a band lies behind the row, as for every second cluster.

    Example:
        >>> ForestRow("Alder 2010", 3.0, 1.27, 7.11, weight=0.1, cells=("18/70", "6/70")).kind
        'study'
    """

    label: str
    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    kind: str = "study"
    weight: float | None = None
    cells: tuple[str, ...] = ()
    fitted: float | None = None
    shaded: bool = False
