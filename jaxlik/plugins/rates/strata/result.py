"""The result of a stratified analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.released_names import alias
from jaxlik.plugins.rates.results import RateResult, alternative_title, percent
from jaxlik.plugins.rates.strata.artefacts import UNUSABLE
from jaxlik.toolkit import Table

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Strata:
    """Each stratum on its own, from its counts as given.

    The intervals are those of the pooling method's single-table counterpart: SCAS for TDAS and the
    conditional method, and AN for DL, HKSJ and Sato. `weight` is the share of the weight at the
    pooled estimate, and `status` is "kept", "adjusted" or "dropped".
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
        estimate: The pooled contrast.
        lower: Its lower confidence limit.
        upper: Its upper confidence limit.
        statistic: Of the test of `null`; NaN where there is no test or it is withheld.
        pvalue: Its p-value.
        df: For TDAS and HKSJ, the degrees of freedom of the t statistic; otherwise infinite.
        prediction: For TDAS on three or more strata, limits for the contrast in a new stratum.
        k: The number of strata kept.
        Q: The statistic of heterogeneity about the fixed-effect estimate.
        Q_pvalue: Its p-value.
        I2: The percentage of `Q` in excess of its degrees of freedom.
        tau2: The moment estimate of the variance between strata: of their scores at the
            estimate for the score methods, else of their crude estimates (logs, for a ratio).
        strata: The per-stratum table, which `to_frame()` gives too.
        mark: Empty for a sound result. Otherwise "withheld", "artefact", "narrower than fixed",
            "stronger than fixed" or "biased", as the pooled row shows it.
        fixed_effect: The estimate, limits and test by SCAS, beside any mark but "biased".
        recommended: The method to report: the one asked for, unless its result is marked.
        answer: That method's `estimate`, `lower`, `upper`, `statistic` and `pvalue`.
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
    mark: str
    fixed_effect: dict[str, float] | None
    recommended: str
    answer: dict[str, float]
    flags: tuple[str, ...]
    _substitute: str  # the name in print of an answer that is not the pooled row; else empty
    _counts: CountTables

    z = alias("statistic")

    def blocks(self) -> Sequence[Table | str]:
        analysis, strata = self._analysis, self.strata
        each: dict[str, Sequence[Any]] = {
            "stratum": strata.labels,
            **self._counts.printed_columns(),
        }
        for name in ("crude", "estimate", "lower", "upper"):
            each[name] = getattr(strata, name).tolist()
        each["weight %"] = (100 * strata.weight).tolist()
        if set(strata.status) != {"kept"}:
            each[""] = ["" if status == "kept" else status for status in strata.status]

        title = f"{percent(analysis.level)} interval"
        if self.null is not None:
            title += f", {alternative_title(analysis.alternative)}"
        spread = [self.Q, self.k - 1, self.Q_pvalue, self.I2, self.tau2]
        kept = "1 stratum" if self.k == 1 else f"{self.k} strata"
        weights = "" if self.method == "conditional" else f", {self.weights} weights"
        return [
            self._pooled_table(f"{analysis.title}{weights}, {kept}: {title}"),
            *self._remarks(),
            *([Table(["Q", "df", "p", "I² %", "τ²"], [spread], "Heterogeneity")] * (self.k > 1)),
            Table(list(each), list(zip(*each.values(), strict=True)), "Each stratum"),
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
        if self.mark in (*UNUSABLE, "biased"):
            pooled["status"] += f" ({self.mark})"
        columns = {
            name: [*values, pooled.get(name, np.nan)]
            for name, values in self._stratum_columns().items()
        }
        return pd.DataFrame(columns, index=[*self.strata.labels, "pooled"])

    def _pointers(self) -> tuple[str, ...]:
        # The bias correction is no remedy where the conditional answer is needed.
        return () if self.recommended == "conditional" else super()._pointers()

    def _pooled_table(self, title: str) -> Table:
        headings = {"": "", "estimate": "estimate", "lower": "lower", "upper": "upper"}
        if self.null is not None:
            headings |= {"null": "null", "statistic": "statistic"}
            headings |= {"df": "df"} if math.isfinite(self.df) else {}
            headings |= {"pvalue": "p"}
        rows: list[dict[str, Any]] = [vars(self) | {"": "pooled", "df": f"{self.df:g}"}]
        if self.mark in UNUSABLE:
            rows[0] |= dict.fromkeys(["null", "statistic", "df", "pvalue"])
        if self.mark == "withheld":
            rows[0] |= dict.fromkeys(["estimate", "lower", "upper"])
        if self.prediction:
            rows.append(
                {"": "new stratum", "lower": self.prediction[0], "upper": self.prediction[1]}
            )
        if self.mark:
            headings["mark"] = ""
            rows[0]["mark"] = self.mark.upper() if self.mark in UNUSABLE else self.mark
        if self._substitute:
            rows.insert(
                0, self.answer | {"": self._substitute, "null": self.null, "mark": "use this"}
            )
        cells = [[row.get(key, "" if key == "mark" else None) for key in headings] for row in rows]
        return Table(list(headings.values()), cells, title)

    def _stratum_columns(self) -> dict[str, list[Any]]:
        names = ("crude", "estimate", "lower", "upper", "weight", "status")
        arrays = self._counts.columns() | {name: getattr(self.strata, name) for name in names}
        return {name: np.asarray(values).tolist() for name, values in arrays.items()}
