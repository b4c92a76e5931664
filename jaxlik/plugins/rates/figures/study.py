"""Simulated error rates of the stratified methods, as in Figure 4 of Laud (2017)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.plugins.rates.released_names import checked_side
from jaxlik.toolkit.figures import PALETTE, REFERENCE_LINE, paper_style

if TYPE_CHECKING:
    from jaxlik.plugins.rates import StratifiedStudy

_HANGING: dict[str, Any] = {"ha": "center", "va": "top"}


def stratified_study_plot(study: "StratifiedStudy", *, side: str = "upper") -> np.ndarray:
    """Draw a result of `rates.simulate`: a row for each method, a column for each condition.

    The lines mark the nominal rate and a fifth of it either way; ^ marks a rate off the scale.
    Returns the grid of axes.

    Args:
        study: The result to draw.
        side: "upper" or "lower": the limit whose errors are drawn.

    Example:
        >>> from jaxlik.plots import stratified_study_plot
        >>> from jaxlik.plugins import rates
        >>> study = rates.simulate(strata=[5, 10], pattern=1, i2=0, methods="dl", reps=100)
        >>> stratified_study_plot(study).shape
        (1, 1)
    """
    from matplotlib import pyplot

    side = checked_side(side)
    cells, methods = study.cells, study.settings["methods"]
    nominal = (1 - study.settings["level"]) / 2
    top = 4 * nominal
    conditions = sorted({(cell["i2"], cell["pattern"]) for cell in cells})
    allocations = sorted({cell["allocation"] for cell in cells}, reverse=True)
    strata = sorted({cell["strata"] for cell in cells})
    rates = {
        (cell["i2"], cell["pattern"], cell["allocation"], cell["strata"]): cell[f"error_{side}"]
        for cell in cells
    }

    with paper_style():
        figure, axes = pyplot.subplots(
            len(methods),
            len(conditions),
            figsize=(max(4.5, 1.0 + 1.9 * len(conditions)), 1.6 + 1.15 * len(methods)),
            sharex=True,
            sharey=True,
            squeeze=False,
        )
        for (row, column), ax in np.ndenumerate(axes):
            for multiple, dashes in ((0.8, ":"), (1, "-"), (1.2, ":")):
                ax.axhline(multiple * nominal, linestyle=dashes, **REFERENCE_LINE)
            for index, ratio in enumerate(allocations):
                values = np.array(
                    [rates[*conditions[column], ratio, k][methods[row]] for k in strata]
                )
                style = _style(ratio, index)
                ax.plot(range(len(strata)), values, **style)
                for position in np.flatnonzero(values > top):
                    beside = 0.7 * ((index + 0.5) / len(allocations) - 0.5)
                    ax.text(position + beside, 0.97 * top, "^", color=style["color"], **_HANGING)
            ax.set(ylim=(0, top), xlim=(-0.5, len(strata) - 0.5))
            ax.set_xticks(range(len(strata)), map(str, strata))
        for ax, (i2, pattern) in zip(axes[0], conditions, strict=True):
            ax.set_title(f"Pattern {pattern}, I² = {i2:g}%")
        for ax, method in zip(axes[:, 0], methods, strict=True):
            ax.set_ylabel(method.upper())
        for ax in axes[-1]:
            ax.set_xlabel("Strata")
        handles, labels = axes[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 3))
        figure.suptitle(f"{study.title}: {side} error", fontsize=10)
    return axes


def _style(ratio: float, index: int) -> dict[str, Any]:
    return {
        "marker": "^" if ratio > 1 else "v" if ratio < 1 else "o",
        "label": "$n_1$:$n_2$ = " + (f"{ratio:.3g}:1" if ratio >= 1 else f"1:{1 / ratio:.3g}"),
        "color": PALETTE[index % len(PALETTE)],
        "linewidth": 0.8,
        "markerfacecolor": "none",
    }
