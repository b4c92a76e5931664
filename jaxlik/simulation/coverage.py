"""How a coverage study counts its replicates, and what it reports."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table

if TYPE_CHECKING:
    import pandas as pd

_TOTALS = ("reps", "failed", "on_boundary", "unidentified")
_BY_METHOD = ("coverage", "mc_se", "error_lower", "error_upper", "undefined")
_OUTCOMES = (*_TOTALS, *_BY_METHOD, "mc_se_lower", "mc_se_upper")


def count_errors(
    statistics: Mapping[str, np.ndarray], failed: np.ndarray, z: float
) -> dict[str, int]:
    """A statistic above z at the truth puts the lower limit above it; one below -z, the upper."""
    counts = {}
    for method, values in statistics.items():
        values = values[~failed]
        counts[f"{method}/lower"] = int(np.sum(values > z))
        counts[f"{method}/upper"] = int(np.sum(values < -z))
        counts[f"{method}/undefined"] = int(np.sum(np.isnan(values)))
    return counts


def summarise_cell(counts: Mapping[str, int], reps: int, methods: Sequence[str]) -> dict[str, Any]:
    cell: dict[str, Any] = {"reps": reps} | {name: counts[name] for name in _TOTALS[1:]}
    cell |= {name: {} for name in _OUTCOMES[len(_TOTALS) :]}
    for method in methods:
        lower, upper, undefined = (counts[f"{method}/{k}"] for k in ("lower", "upper", "undefined"))
        defined = reps - counts["failed"] - undefined
        cell["undefined"][method] = undefined
        for share, error, count in (
            ("coverage", "mc_se", defined - lower - upper),
            ("error_lower", "mc_se_lower", lower),
            ("error_upper", "mc_se_upper", upper),
        ):
            rate = count / defined if defined else math.nan
            cell[share][method] = rate
            cell[error][method] = math.sqrt(rate * (1 - rate) / max(defined, 1))
    return cell


def reserved_among(names: Sequence[str]) -> list[str]:
    """Those of `names` that a cell's results would overwrite."""
    return [name for name in names if name in (*_OUTCOMES, "method")]


@dataclass(frozen=True, repr=False)
class Study(Result):
    """A coverage study; from `simulate`.

    Each of the `cells` holds its settings; the counts "reps", "failed", "on_boundary" and
    "unidentified"; and by method "coverage", "error_lower" (the lower limit is above the truth),
    "error_upper", their Monte Carlo errors "mc_se", "mc_se_lower" and "mc_se_upper", and the count
    "undefined". A share is among the replicates that neither failed nor left the method undefined.
    """

    cells: list[dict[str, Any]]
    interest: str
    level: float
    seed: int
    seconds: dict[str, float]

    @property
    def settings(self) -> list[str]:
        """The names of the cells' settings."""
        return list({name: None for cell in self.cells for name in cell if name not in _OUTCOMES})

    def blocks(self) -> list[Table | str]:
        blocks: list[Table | str] = []
        headings = ["method", "coverage", "MC s.e.", "lower error", "upper error", "undefined"]
        for cell in self.cells:
            label = "".join(f"{name} = {cell[name]}, " for name in self.settings if name in cell)
            title = (
                f"{label}{cell['reps']:,} data sets: {cell['failed']:,} failed, "
                f"{cell['on_boundary']:,} on a bound, {cell['unidentified']:,} not identified"
            )
            rows = [[m, *(cell[column][m] for column in _BY_METHOD)] for m in cell["coverage"]]
            blocks.append(Table(headings, rows, title))
        return [
            *blocks,
            f"Coverage of {100 * self.level:g}% intervals for {self.interest}, among the data sets "
            "on which the fits succeeded and the method is defined. A lower error is a lower "
            f"limit above the truth. Compiled in {self.seconds['compile']:.1f} s, ran in "
            f"{self.seconds['run']:.1f} s.",
        ]

    def to_dict(self) -> dict[str, Any]:
        """The study as plain values."""
        return dict(vars(self))

    def to_frame(self) -> "pd.DataFrame":
        """One row for each cell and method."""
        import pandas as pd

        return pd.DataFrame(
            {name: cell.get(name) for name in self.settings}
            | {"method": method}
            | {name: cell[name] if name in _TOTALS else cell[name][method] for name in _OUTCOMES}
            for cell in self.cells
            for method in cell["coverage"]
        )
