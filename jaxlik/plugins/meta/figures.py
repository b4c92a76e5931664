"""The forest plot of a meta-analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.toolkit import critical_value
from jaxlik.toolkit.figures import BLUE, forest_plot, plain_label, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxlik.plugins.meta import Analysis

_DIAMONDS = {"rstar_boundary": "r*", "r": "r", "dl": "DL", "hksj": "HKSJ"}


def meta_forest_plot(analysis: "Analysis", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the result of `meta.analyse`: the studies, with the pooled effect or the fitted ones.

    Ratios from counts are drawn on their own scale.
    """
    problem, studies = analysis.regression, analysis.regression.studies
    several, is_ratio = len(studies.outcomes) > 1, (studies.measure or "").startswith("log ")
    outcomes, rows = np.nonzero(studies.observed.T)
    y, v = studies.y[rows, outcomes], studies.v[rows, outcomes]
    margin = critical_value(analysis.level) * np.sqrt(v)
    precision = 1 / (v + np.diag(analysis.between)[outcomes])

    def shown(values: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(values) if is_ratio else values

    def label(text: str, outcome: Any) -> str:
        return f"{studies.outcomes[outcome][:16]}: {text}" if several else text

    pooled: list[Any] = []
    for outcome, name in enumerate(problem.coefficients * (problem.columns == ("Intercept",))):
        for method, title in _DIAMONDS.items():
            if each := analysis.coefficients[name].get(method):
                middle = each.get("estimate", analysis.estimates[name])
                values = (middle, each.lower, each.upper)
                bound = " (boundary)" * (title == "r*" and bool(analysis.on_boundary))
                pooled.append((label(f"Pooled, {title}{bound}", outcome), *map(shown, values)))
    measure = studies.measure or ("effect" if several else studies.outcomes[0])
    measure = measure.removeprefix("log " * is_ratio)
    fitted_note = "" if pooled else "; circles are fitted values"
    ax = forest_plot(
        [label(studies.labels[row], outcome) for row, outcome in zip(rows, outcomes, strict=True)],
        *map(shown, (y, y - margin, y + margin)),
        weights=precision / np.bincount(outcomes, precision)[outcomes],
        pooled=pooled,
        null=float(is_ratio),
        log_scale=is_ratio,
        xlabel=f"{plain_label(measure)}, {100 * analysis.level:.12g}% interval{fitted_note}",
        ax=ax,
    )
    if not pooled:
        beta = np.array([analysis.estimates[name] for name in problem.coefficients])
        fitted = shown(problem.design @ beta.reshape(len(studies.outcomes), -1).T)[rows, outcomes]
        with styled_axes(ax) as ax:
            left, right = ax.get_xlim()
            ax.set_xlim(min(left, fitted.min()), max(right, fitted.max()))
            hollow: dict[str, Any] = {"color": BLUE, "markerfacecolor": "none", "clip_on": False}
            ax.plot(fitted, ax.get_yticks(), "o", markersize=7, **hollow)
    return ax
