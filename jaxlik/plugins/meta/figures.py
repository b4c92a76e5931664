"""The forest plot of a meta-analysis."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.plugins.meta.measures import is_of_one_arm, own_scale
from jaxlik.toolkit import DEFAULT_METHOD, critical_value
from jaxlik.toolkit.figures import ForestRow, forest_table, plain_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxlik.plugins.meta import Analysis, Studies


def meta_forest_plot(analysis: "Analysis", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the result of `meta.analyse`: the studies with their data and weights, and the answer.

    The pooled effect is the one diamond. With a factor, the studies stand under their levels, and
    each level has a diamond. Other covariates give fitted values, as circles, and clusters are
    shaded in turn. Ratios, rates, proportions and correlations are drawn on their own scale.

    Args:
        analysis: The result.
        ax: Axes to draw on, instead of a new figure.

    Example:
        >>> from jaxlik import tables
        >>> from jaxlik.plugins import meta
        >>> bcg = tables.read_table("example:bcg").counts()
        >>> result = meta.analyse(meta.from_counts(bcg.x1, bcg.n1, bcg.x2, bcg.n2))
        >>> meta_forest_plot(result).get_xlabel()
        'risk ratio, 95% interval'
    """
    from jaxlik.plugins.meta.forest_caption import caption

    studies, percent = analysis.regression.studies, f"{100 * analysis.level:.12g}%"
    named = studies.outcomes[0] if len(studies.outcomes) == 1 else "y"
    plain = studies.measure or ("effect" if named == "y" else named)
    measure, back = own_scale(studies.measure) or (plain, np.asarray)

    def on_own_scale(row: ForestRow) -> ForestRow:
        with np.errstate(over="ignore"):
            estimate, lower, upper = back(np.array([row.estimate, row.lower, row.upper]))
            fitted = None if row.fitted is None else float(back(row.fitted))
        return replace(row, estimate=estimate, lower=lower, upper=upper, fitted=fitted)

    forest = _Forest(analysis)
    title = "SMD" if measure == "standardised mean difference" else measure[0].upper() + measure[1:]
    return forest_table(
        [on_own_scale(row) for row in forest.rows()],
        headings=["Study", *forest.headings, f"{title}\n({percent} CI)"],
        caption=[*caption(analysis), *forest.legend()],
        null=None if is_of_one_arm(studies.measure) else float(back(0.0)),
        log_scale=back is np.exp,
        xlabel=f"{plain_label(measure)}, {percent} interval",
        ax=ax,
    )


class _Forest:
    """An analysis as rows, on the scale on which it was made."""

    def __init__(self, analysis: "Analysis") -> None:
        self._analysis, self._problem = analysis, analysis.regression
        self._studies = studies = analysis.regression.studies
        self._weights = np.nan_to_num(_weights(analysis))
        self._weights /= self._weights.sum(axis=0)
        # The last factor is the one that the print-out leads with, if any is.
        self._factor = next(reversed(list(self._problem.factors)), None)
        self._has_fitted = bool(self._problem.terms.keys() - {"1", self._factor})
        beta = np.array([analysis.estimates[name] for name in self._problem.coefficients])
        self._fitted = self._problem.design @ beta.reshape(len(studies.outcomes), -1).T
        self._names_clusters = studies.clusters not in (None, studies.labels)
        self.headings = ["Cluster"] * self._names_clusters + [
            heading for heading, _ in _data_columns(studies, [0])
        ]

    def rows(self) -> Iterator[ForestRow]:
        several = len(self._studies.outcomes) > 1
        for outcome, name in enumerate(self._studies.outcomes):
            reported = self._studies.observed[:, outcome]
            if self._factor is None:
                yield from [ForestRow(name, kind="heading")] * several
                yield from self._study_rows(np.flatnonzero(reported), outcome)
                yield from self._overall_rows(np.flatnonzero(reported), outcome)
                continue
            factor = self._problem.factors[self._factor]
            found = self._analysis.factors[f"{self._factor}[{name}]" if several else self._factor]
            variable = re.sub(r"^(?:C|factor)\((.*)\)$", r"\1", self._factor)
            for level in factor.levels:
                members = np.flatnonzero(reported & (np.array(factor.of_rows) == level))
                yield ForestRow(f"{name if several else variable}: {level}", kind="heading")
                yield from self._study_rows(members, outcome)
                if pooled := found["levels"].get(level):
                    label = "Pooled, adjusted" if self._has_fitted else "Pooled"
                    yield self._diamond(label, pooled["estimate"], pooled, members, outcome)

    def legend(self) -> list[str]:
        sentences = ["Circles are fitted values."] * self._has_fitted
        if self._has_fitted and self._factor and not self._problem.factors[self._factor].interacts:
            sentences.append("Diamonds hold the other terms at their averages.")
        sentences += ["Clusters are shaded in turn."] * bool(self._studies.clusters)
        if self._studies.corrected:
            sentences.append("Studies with a zero cell have a continuity correction.")
        return [" ".join(sentences)] if sentences else []

    def _study_rows(self, members: np.ndarray, outcome: int) -> Iterator[ForestRow]:
        studies, z = self._studies, critical_value(self._analysis.level)
        clusters = studies.clusters or ("",) * len(studies.labels)
        order = {name: place for place, name in enumerate(dict.fromkeys(clusters))}
        together = sorted(members.tolist(), key=lambda row: order[clusters[row]])
        se = np.sqrt(studies.v[:, outcome])
        for number, (cluster, rows) in enumerate(groupby(together, lambda row: clusters[row])):
            for place, row in enumerate(rows):
                y, named = studies.y[row, outcome], [cluster if place == 0 else ""]
                data = [text for _, text in _data_columns(studies, [row])]
                yield ForestRow(
                    studies.labels[row],
                    y,
                    y - z * se[row],
                    y + z * se[row],
                    weight=self._weights[row, outcome],
                    cells=(*named * self._names_clusters, *data),
                    fitted=self._fitted[row, outcome] if self._has_fitted else None,
                    shaded=number % 2 == 1,
                )

    def _overall_rows(self, members: np.ndarray, outcome: int) -> Iterator[ForestRow]:
        analysis = self._analysis
        if self._has_fitted:
            return
        name = self._problem.coefficients[outcome]
        answer = analysis.coefficients[name][DEFAULT_METHOD]
        if name == analysis.interest:
            answer = analysis.tests[analysis.recommended]
        yield self._diamond("Pooled", analysis.estimates[name], answer, members, outcome)
        if new := analysis.prediction:
            is_narrow = new["upper"] - new["lower"] < answer.upper - answer.lower
            label = "Prediction interval" + " (too narrow)" * is_narrow
            yield ForestRow(label, lower=new["lower"], upper=new["upper"], kind="prediction")

    def _diamond(
        self,
        label: str,
        estimate: float,
        limits: Mapping[str, Any],
        members: np.ndarray,
        outcome: int,
    ) -> ForestRow:
        totals = _data_columns(self._studies, members.tolist(), as_total=True)
        return ForestRow(
            label + " (too narrow)" * ("narrower_than_fixed" in limits.get("flags", ())),
            estimate,
            limits["lower"],
            limits["upper"],
            "pooled",
            weight=self._weights[members, outcome].sum(),
            # The rows of a cluster may count the same people again.
            cells=() if self._studies.clusters else tuple(text for _, text in totals),
        )


def _data_columns(
    studies: "Studies", rows: list[int], as_total: bool = False
) -> list[tuple[str, str]]:
    """Each column's heading and text, for the data of one row or the totals of several."""
    sums = {name: _short(column[rows].sum()) for name, column in studies.summaries.items()}
    size = "time" if "rate" in (studies.measure or "") else "total"
    if "x" in sums:
        return [(f"Events/{size}", f"{sums['x']}/{sums['n']}")]
    columns = [("n", sums["n"])] if "n" in sums else []
    for arm, k in (("Treated", 1), ("Control", 2)):
        if "x1" in sums:
            columns.append((f"{arm}\nevents/{size}", f"{sums[f'x{k}']}/{sums[f'n{k}']}"))
        elif "m1" in sums:
            mean = "" if as_total else f"{sums[f'm{k}']} ({sums[f'sd{k}']})"
            columns += [(f"{arm}\nmean (SD)", mean), ("n", sums[f"n{k}"])]
    return columns


def _short(value: float) -> str:
    return (f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}").replace("-", "−")


def _weights(analysis: "Analysis") -> np.ndarray:
    """Each effect's weight in its outcome's mean, apart from what other outcomes lend to it."""
    studies, between = analysis.regression.studies, np.diag(analysis.between)
    if not studies.clusters:
        return 1 / (studies.v + between)
    own = 1 / (studies.v + analysis.estimates["omega2"])
    units = np.unique(studies.clusters, return_inverse=True)[1]
    return own / (1 + between * np.bincount(units, own[:, 0])[units, None])
