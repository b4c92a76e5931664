"""The result of a stratified analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.results import RateResult, alternative_title, arm_columns, percent
from jaxlik.plugins.rates.vocabulary import alias
from jaxlik.toolkit import Table

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Strata:
    """Each stratum on its own, from its counts as given.

    The intervals are those of the pooling method's single-table counterpart: SCAS for TDAS,
    and AN for DL and HKSJ. `weight` is the share of the weight at the pooled estimate, and
    `status` is "kept", "adjusted" or "dropped".
    """

    labels: tuple[str, ...]
    crude: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray
    status: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StratifiedInterval(RateResult):
    """The result of `stratified`.

    Attributes:
        estimate, lower, upper: The pooled contrast and its confidence limits.
        statistic, pvalue, df: The test of `null`. For TDAS and HKSJ it is a t test on `df`
            degrees of freedom; otherwise `df` is infinite.
        prediction: For TDAS on three or more strata, limits for the contrast in a new stratum.
        k: The number of strata kept.
        Q, Q_pvalue, I2: Heterogeneity about the fixed-effect estimate; `I2` is a percentage.
        tau2: The moment estimate of the variance between strata: of their scores at the
            estimate for the score methods, else of their crude estimates (logs, for a ratio).
        strata: The per-stratum table, which `to_frame()` gives too.
        flags: The names of the conditions that the pooled result has.
        notes: Those, and the strata that were dropped or adjusted, as `jaxlik.Note` values.
    """

    estimate: float
    lower: float
    upper: float
    statistic: float
    pvalue: float
    df: float
    null: float | None
    prediction: tuple[float, float] | None
    k: int
    Q: float
    Q_pvalue: float
    I2: float
    tau2: float
    weights: str
    strata: Strata
    flags: tuple[str, ...]
    _counts: CountTables

    z = alias("statistic")

    def blocks(self) -> Sequence[Table | str]:
        analysis, strata = self._analysis, self.strata
        each: dict[str, Sequence[Any]] = {"stratum": strata.labels, **arm_columns(self._counts)}
        for name in ("crude", "estimate", "lower", "upper"):
            each[name] = getattr(strata, name).tolist()
        each["weight %"] = (100 * strata.weight).tolist()
        if set(strata.status) != {"kept"}:
            each[""] = ["" if status == "kept" else status for status in strata.status]

        pooled: dict[str, Any] = {"": "pooled", "estimate": self.estimate}
        pooled |= {"lower": self.lower, "upper": self.upper}
        title = f"{percent(analysis.level)} interval"
        if self.null is not None:
            statistic = "z" if math.isinf(self.df) else f"t({self.df:g})"
            pooled |= {"null": self.null, statistic: self.statistic, "p": self.pvalue}
            title += f", {alternative_title(analysis.alternative)}"
        rows = [list(pooled.values())]
        if self.prediction:
            rows.append(["new stratum", None, *self.prediction, *[None] * (len(pooled) - 4)])

        spread = [self.Q, self.k - 1, self.Q_pvalue, self.I2, self.tau2]
        kept = "1 stratum" if self.k == 1 else f"{self.k} strata"
        heading = f"{analysis.title}, {self.weights} weights, {kept}"
        return [
            Table(list(each), list(zip(*each.values(), strict=True)), heading),
            Table(list(pooled), rows, title),
            *([Table(["Q", "df", "p", "I² %", "τ²"], [spread], "Heterogeneity")] * (self.k > 1)),
            *self._remarks(),
        ]

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        columns = {"label": self.strata.labels, **self._stratum_columns()}
        rows = zip(*columns.values(), strict=True)
        values["strata"] = [dict(zip(columns, row, strict=True)) for row in rows]
        if self.prediction:
            values["prediction"] = dict(zip(("lower", "upper"), self.prediction, strict=True))
        return self._described(values | {"flags": list(self.flags)})

    def to_frame(self) -> "pd.DataFrame":
        """One row for each stratum, and a last row, of status "pooled", for them all."""
        import pandas as pd

        pooled = {name: getattr(self, name) for name in ("estimate", "lower", "upper")}
        pooled |= {"weight": 1.0, "status": "pooled"}
        columns = {
            name: [*values, pooled.get(name, np.nan)]
            for name, values in self._stratum_columns().items()
        }
        return pd.DataFrame(columns, index=[*self.strata.labels, "pooled"])

    def _stratum_columns(self) -> dict[str, list[Any]]:
        names = ("crude", "estimate", "lower", "upper", "weight", "status")
        arrays = self._counts.columns() | {name: getattr(self.strata, name) for name in names}
        return {name: np.asarray(values).tolist() for name, values in arrays.items()}
