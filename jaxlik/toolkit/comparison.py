"""One hypothesis by several methods: a row for each, with its test and its interval."""

import math
from typing import TYPE_CHECKING, Any, Self

from jaxlik import Interval, Statistic
from jaxlik.display import Table
from jaxlik.errors import RELATIONS
from jaxlik.inference.results.interval import in_words
from jaxlik.inference.testing.methods import DEFAULT_METHOD
from jaxlik.toolkit import pooling

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["RSTAR_REML", "WSTAR_REML", "MethodRow", "MethodTable"]

# What plugins call the default method, and its joint test, on the restricted likelihood.
RSTAR_REML, WSTAR_REML = "rstar_reml", "wstar_reml"


class MethodRow(dict[str, Any]):
    """One method's test and interval, NaN where undefined. A key is also an attribute."""

    statistic: float
    pvalue: float
    lower: float
    upper: float

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"this method's row has no {name!r}")
        return self[name]

    def separate_pieces(self) -> list[list[float]]:
        """The accepted values as pairs of limits if they have gaps between them, and else none."""
        pieces = self.get("pieces", [])
        return pieces if len(pieces) > 1 else []

    def remark_on_pieces(self) -> str:
        """A few words for a table, if the interval has several pieces; else none."""
        return f"accepts {in_words(pieces)}" if (pieces := self.separate_pieces()) else ""

    def agrees_with(self, other: "MethodRow") -> bool:
        """Whether the two rows have the same p-value and limits, as far as they are printed."""
        keys = ("pvalue", "lower", "upper")
        return all(math.isclose(self[key], other[key], rel_tol=1e-5) for key in keys)

    @classmethod
    def from_fit(cls, test: Statistic, interval: Interval, **more: Any) -> Self:
        """The row of one of the engine's methods. `more` adds keys."""
        flags = list(dict.fromkeys(test.flags + interval.flags))
        row = cls(statistic=test.statistic, pvalue=test.pvalue, lower=interval.lower)
        row.update(upper=interval.upper, flags=flags, **more)
        row.update(median_unbiased=interval.median_unbiased)
        row.update(pieces=[list(piece) for piece in interval.pieces])
        if test.mc_se != 0:
            row.update(mc_se=test.mc_se, mc_error=test.mc_se)
        return row

    @classmethod
    def from_estimate(
        cls, estimate: float, se: float, null: float, alternative: str, level: float, **more: Any
    ) -> Self:
        """The row of a normal estimate, or with the key `df` in `more`, of Student's t."""
        spread, df = se if se > 0 else math.nan, more.get("df", math.inf)
        statistic, margin = (estimate - null) / spread, pooling.critical_value(level, df) * spread
        row = cls(statistic=statistic, pvalue=float(pooling.pvalue(statistic, alternative, df)))
        row.update(lower=float(estimate - margin), upper=float(estimate + margin))
        row.update(estimate=estimate, se=se, **more)
        return row


class MethodTable(dict[str, MethodRow]):
    """The rows of all methods, by name."""

    def usable(self, method: str) -> str:
        """`method`, unless it has no row or no limits here; then the default."""
        row = self.get(method)
        is_usable = row is not None and not (math.isnan(row.lower) and math.isnan(row.upper))
        return method if is_usable else DEFAULT_METHOD

    def table(self, interest: str, null: float, alternative: str, level: float) -> Table:
        """The rows as a block of a print-out. The bootstrap has no limits to show."""
        rows = [
            [method, row.statistic, row.pvalue]
            + ([None, None] if method == "bootstrap" else [row.lower, row.upper])
            for method, row in self.items()
        ]
        title = (
            f"Test of {interest} = {null:g} against {interest} {RELATIONS[alternative]} "
            f"{null:g}, with two-sided {100 * level:.12g}% intervals"
        )
        return Table(["method", "statistic", "p-value", "lower", "upper"], rows, title)

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """The rows as plain values."""
        return {method: dict(row) for method, row in self.items()}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each method."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.to_dict(), orient="index").rename_axis("method")
