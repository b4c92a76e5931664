"""A confidence interval, as users hold it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from jaxlik.display import Result, Table
from jaxlik.notes import Note, Noted

if TYPE_CHECKING:
    import pandas as pd


class Interval(Result, Noted, tuple[float, float]):
    """The pair (lower, upper), with what a reader must know about it; from `fit.interval`.

    A limit is infinite, or the parameter's bound, where the statistic never crosses its critical
    value, and NaN where it is undefined. `flags` and `notes` say which.

    `pieces` lists the accepted values as pairs (lower, upper). Usually that is the interval itself.
    If the test rejects values in between there are several, and the limits are the outermost.

    `estimate` is the maximum likelihood estimate, and `median_unbiased` the value at which the
    method's statistic is 0. They differ where the method corrects a bias, as for a variance.

    `mc_se` has each limit's Monte Carlo standard error, which is 0 unless the model is simulated.
    """

    _ESTIMATE = "ML estimate"

    interest: str
    method: str
    level: float
    estimate: float
    median_unbiased: float
    pieces: list[tuple[float, float]]
    flags: tuple[str, ...]
    notes: list[Note]
    mc_se: tuple[float, float] = (0.0, 0.0)

    def __new__(cls, limits: tuple[float, float], **details: Any) -> Self:
        interval = super().__new__(cls, limits)
        vars(interval).update(details)
        vars(interval).setdefault("pieces", [tuple(limits)])
        return interval

    @property
    def lower(self) -> float:
        """The lower limit."""
        return self[0]

    @property
    def upper(self) -> float:
        """The upper limit."""
        return self[1]

    def blocks(self) -> list[Table | str]:
        title = f"{100 * self.level:g}% interval for {self.interest}"
        columns = ["method", "lower", "upper", self._ESTIMATE, "median-unbiased"]
        row = [self.method, *self, self.estimate, self.median_unbiased]
        pieces = [[f"piece {k}", *piece, None, None] for k, piece in enumerate(self.pieces, 1)]
        if len(pieces) == 1:
            return [Table(columns, [row], title), *self.warnings]
        return [Table(columns, [row, *pieces], f"{title}, in {len(pieces)} pieces"), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The interval as plain values."""
        limits = {"lower": self.lower, "upper": self.upper}
        return limits | vars(self) | {"pieces": list(map(list, self.pieces))} | self._remarks()

    def to_frame(self) -> "pd.DataFrame":
        """The interval as one row."""
        import pandas as pd

        return pd.DataFrame([self.to_dict()])


def in_words(pieces: Sequence[Sequence[float]]) -> str:
    """Such as "(-inf, -2.06] and [1.52, inf)"."""
    *others, last = (
        f"{'(' if math.isinf(low) else '['}{low:.4g}, {high:.4g}{')' if math.isinf(high) else ']'}"
        for low, high in pieces
    )
    return f"{', '.join(others)} and {last}" if others else last
