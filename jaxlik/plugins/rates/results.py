"""The result for single tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlik import Note
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.released_names import alias, with_released_names
from jaxlik.toolkit import Result, Table

if TYPE_CHECKING:
    import pandas as pd

_UNLABELLED_ROWS = 30


class RateSolution(NamedTuple):
    """What a method finds, as arrays with one element for each data set."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    statistic: np.ndarray
    crude: np.ndarray
    flags: dict[str, np.ndarray]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class NotedResult(Result):
    """A result with `notes` on what needs care."""

    notes: tuple[Note, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the `notes`."""
        return tuple(note.text for note in self.notes)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RateResult(NotedResult):
    """A result that knows the analysis behind it."""

    _analysis: AnalysisPlan

    @property
    def title(self) -> str:
        """The family, the contrast, the method and its options, in words."""
        return self._analysis.title

    @property
    def method(self) -> str:
        """The method's name."""
        return self._analysis.method

    @property
    def level(self) -> float:
        """The confidence level."""
        return self._analysis.level

    @property
    def is_ratio(self) -> bool:
        """Whether the contrast is a ratio, which belongs on a log scale."""
        return self._analysis.comparison.is_ratio

    def _remarks(self) -> list[str]:
        return [*(f"Warning: {sentence}" for sentence in self.warnings), *self._pointers()]

    def _pointers(self) -> tuple[str, ...]:
        return self._analysis.pointers

    def _described(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """`values` between the settings and the remarks, for `to_dict`."""
        remarks = {"warnings": list(self.warnings), "notes": list(self._pointers())}
        return {**self._analysis.to_dict(), **with_released_names(values), **remarks}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RateInterval(RateResult):
    """The result of `interval` or `paired`: floats for one table, else arrays of the tables' shape.

    Attributes:
        estimate: The method's own estimate. That of SCAS differs from the crude one.
        lower: The lower confidence limit.
        upper: The upper confidence limit.
        statistic: The normal statistic of the test of `null`; NaN where there is no test.
        pvalue: Its p-value.
        crude: The contrast of the observed rates.
        flags: For each condition that needs care and occurs, which tables have it.
        notes: The same as `jaxlik.Note` values, whose codes are the flags.
    """

    estimate: Any
    lower: Any
    upper: Any
    statistic: Any
    pvalue: Any
    crude: Any
    null: Any
    flags: Mapping[str, np.ndarray]
    labels: tuple[str, ...] | None
    _counts: CountTables

    z = alias("statistic")

    def blocks(self) -> Sequence[Table | str]:
        analysis, size = self._analysis, np.size(self.lower)
        shown = size if self.labels else min(size, _UNLABELLED_ROWS)
        columns: dict[str, Sequence[Any]] = {"": self.labels} if self.labels else {}
        columns |= self._counts.reshape(size).take(np.arange(shown)).printed_columns()
        for name, values in self._numbers().items():
            if self.null is not None or name not in ("null", "statistic", "pvalue"):
                columns["p" if name == "pvalue" else name] = np.ravel(values)[:shown].tolist()
        title = f"{analysis.title}: {percent(analysis.level)} interval"
        if self.null is not None:
            title += f", {alternative_title(analysis.alternative)}"
        return [
            Table(list(columns), list(zip(*columns.values(), strict=True)), title),
            *([f"The first {shown} of {size} tables; to_frame() has all."] if shown < size else []),
            *self._remarks(),
        ]

    def to_dict(self) -> dict[str, Any]:
        arrays = self._counts.columns() | self._numbers()
        values = {name: np.asarray(values).tolist() for name, values in arrays.items()}
        values["flags"] = {name: mask.tolist() for name, mask in self.flags.items()}
        return self._described({"labels": self.labels and list(self.labels), **values})

    def to_frame(self) -> "pd.DataFrame":
        """One row for each table, with a column for each flag that occurs."""
        import pandas as pd

        arrays = {**self._counts.columns(), **self._numbers(), **self.flags}
        columns = {name: np.ravel(values) for name, values in arrays.items()}
        return pd.DataFrame(with_released_names(columns), index=self.labels and list(self.labels))

    def _numbers(self) -> dict[str, Any]:
        names = "crude", "estimate", "lower", "upper", "null", "statistic", "pvalue"
        numbers = {name: getattr(self, name) for name in names}
        return numbers | ({"null": self.lower * np.nan} if self.null is None else {})


def percent(level: float) -> str:
    """0.95 as "95%"."""
    return f"{100 * level:.12g}%"


def alternative_title(alternative: str) -> str:
    """The alternative in words."""
    if alternative == "two-sided":
        return "two-sided test"
    return f"one-sided test ({alternative} than null)"
