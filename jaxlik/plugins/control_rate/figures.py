"""Figures of control rate regression."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik import Study
from jaxlik.toolkit.figures import (
    GREY,
    INK,
    METHOD_STYLES,
    coverage_plot,
    paper_style,
    profile_plot,
    styled_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxlik.plugins.control_rate import Analysis

_SYMBOLS = {"tau": "τ", "sigma": "σ"}


def control_rate_plot(analysis: "Analysis", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the studies with bars of one standard error, and the WLS, MLE and no-effect lines.

    With covariates, the fitted lines are those at the covariates' weighted means.

    Args:
        analysis: The result of `control_rate.analyse`.
        ax: The axes to draw on; by default a new figure's.

    Example:
        >>> from jaxlik import tables
        >>> from jaxlik.plugins import control_rate
        >>> bcg = tables.read_table("example:bcg").counts()
        >>> studies = control_rate.from_counts(bcg.x1, bcg.n1, bcg.x2, bcg.n2, family="binomial")
        >>> control_rate_plot(control_rate.analyse(studies)).get_xlabel()
        'Control arm, log odds'
    """
    studies, params = analysis.studies, analysis.fit.params
    eta, xi = studies.y.T
    errors = np.sqrt(np.diagonal(studies.gamma, axis1=1, axis2=2))
    ends = np.array([np.min(xi - errors[:, 1]), np.max(xi + errors[:, 1])])
    is_ratio = studies.outcome == "ratio"
    scale = {"poisson": "log rate", "binomial": "log odds"}.get(
        studies.counts.family if studies.counts else "", "estimate"
    )
    with styled_axes(ax) as ax:
        bars: dict[str, Any] = {"xerr": errors[:, 1], "yerr": errors[:, 0], "elinewidth": 0.7}
        ax.errorbar(xi, eta, fmt="o", color=INK, ecolor="#BBBBBB", markersize=3.5, **bars)
        ax.plot(ends, ends * (not is_ratio), color=GREY, linewidth=0.8, label="No effect")
        line = analysis.wls
        if math.isfinite(line.slope):
            label = f"WLS, slope {line.slope:.3g}"
            ax.plot(ends, line.intercept + line.slope * ends, label=label, **METHOD_STYLES["wls"])
        if analysis.fit.converged and "beta1" not in analysis.fit.unidentified:
            shift = sum(
                params[name] * np.average(column, weights=errors[:, 0] ** -2)
                for name, column in studies.covariates.items()
            )
            fitted = params["beta0"] + shift + params["beta1"] * ends
            # Every likelihood method shares this line, so it has no method's colour.
            ax.plot(ends, fitted, color="black", label=f"MLE, slope {params['beta1']:.3g}")
        ax.set_xlabel(f"Control arm, {scale}")
        ax.set_ylabel(f"Treated less control, {scale}" if is_ratio else f"Treated arm, {scale}")
        ax.legend()
    return ax


def analysis_figure(analysis: "Analysis") -> "Figure":
    """The studies and, beside them, the statistics for the slope if it has any."""
    from matplotlib import pyplot

    has_curve = analysis.fit.converged and "beta1" not in analysis.fit.unidentified
    with paper_style():
        figure, axes = pyplot.subplots(
            1, 1 + has_curve, figsize=(5 + 6 * has_curve, 4), squeeze=False
        )
        control_rate_plot(analysis, ax=axes[0, 0])
        if has_curve:
            profile_plot(analysis.fit, "beta1", level=analysis.level, ax=axes[0, 1])
    return figure


def study_figure(study: Study) -> "Figure":
    """Coverage against tau or sigma: a row for each scenario, a column for each study count."""
    from matplotlib import pyplot

    panels = _panels(study)
    rows = list({row: None for row, _ in panels})
    columns = list({column: None for _, column in panels})
    with paper_style():
        size = (max(2.3 * len(columns) + 0.8, 6.0), 2.1 * len(rows) + 1.2)
        figure, axes = pyplot.subplots(
            len(rows), len(columns), figsize=size, sharey=True, squeeze=False
        )
        for (i, j), ax in np.ndenumerate(axes):
            if (rows[i], columns[j]) not in panels:
                ax.set_visible(False)
                continue
            (outcome, scenario), (x, held, value, count) = rows[i], columns[j]
            where = {"outcome": outcome, "scenario": scenario, held: value, "studies": count}
            coverage_plot(study, x, where=where, ax=ax).get_legend().remove()  # type: ignore[union-attr]
            row_name = f"Scenario {scenario}" + (", log ratio" if outcome == "ratio" else "")
            ax.set(xlabel=_SYMBOLS[x], ylabel="" if j else f"{row_name}\ncoverage")
            ax.set_title(f"n = {count}, {_SYMBOLS[held]} = {value:g}")
            entries = ax.get_legend_handles_labels()
        across = len(entries[0]) if len(columns) > 3 else 4
        figure.legend(*entries, loc="outside upper center", ncols=across, columnspacing=1.0)
    return figure


def _panels(study: Study) -> list[tuple[Any, Any]]:
    """(row, column) of each panel. A cell lies on a curve in tau if it can, else in sigma."""

    def panel(cell: dict[str, Any], x: str, held: str) -> tuple[Any, Any]:
        return (cell["outcome"], cell["scenario"]), (x, held, cell[held], cell["studies"])

    along_tau = Counter(panel(cell, "tau", "sigma") for cell in study.cells)
    along_sigma = Counter(panel(cell, "sigma", "tau") for cell in study.cells)
    chosen: dict[tuple[Any, Any], None] = {}
    for cell in study.cells:
        by_tau, by_sigma = panel(cell, "tau", "sigma"), panel(cell, "sigma", "tau")
        chosen[by_sigma if along_tau[by_tau] == 1 < along_sigma[by_sigma] else by_tau] = None
    return list(chosen)
