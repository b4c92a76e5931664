"""A confidence interval, as users hold it."""

from typing import TYPE_CHECKING, Any, Self

from jaxlik.display import Result, Table
from jaxlik.notes import Note, Noted

if TYPE_CHECKING:
    import pandas as pd


class Interval(Result, Noted, tuple[float, float]):
    """The pair (lower, upper), with what a reader must know about it; from `fit.interval`.

    A limit is infinite, or the parameter's bound, where the statistic never crosses its critical
    value, and NaN where it is undefined. `flags` and `notes` say which.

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
    flags: tuple[str, ...]
    notes: list[Note]
    mc_se: tuple[float, float] = (0.0, 0.0)

    def __new__(cls, limits: tuple[float, float], **details: Any) -> Self:
        interval = super().__new__(cls, limits)
        vars(interval).update(details)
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
        return [Table(columns, [row], title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The interval as plain values."""
        return {"lower": self.lower, "upper": self.upper, **vars(self), **self._remarks()}

    def to_frame(self) -> "pd.DataFrame":
        """The interval as one row."""
        import pandas as pd

        return pd.DataFrame([self.to_dict()])
