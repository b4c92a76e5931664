"""The panel of a forest plot: its axis, and the squares, lines and diamonds on it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.toolkit.figures.forest_rows import ForestRow
from jaxlik.toolkit.figures.style import BLUE, INK, REFERENCE_LINE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SQUARE = "#B0B0B0"  # pale, so that an interval shorter than its square shows on top of it


def draw_marks(
    ax: "Axes",
    rows: Sequence[ForestRow],
    heights: np.ndarray,
    study_points: float,
    null: float | None,
    log_scale: bool,
) -> None:
    """Draw each row at its height, where a study has `study_points` of room."""
    edges = _edges(rows, null, log_scale)
    if log_scale:
        _use_log_scale(ax, edges)
    else:
        ax.locator_params(axis="x", nbins=5)
    if null is not None:
        ax.axvline(null, **REFERENCE_LINE)
    is_study = np.array([row.kind == "study" for row in rows])
    studies = [row for row in rows if row.kind == "study"]
    if studies:
        _draw_studies(ax, studies, heights[is_study], study_points, edges)
    for row, y in zip(rows, heights, strict=True):
        low, middle, high = np.clip([row.lower, row.estimate, row.upper], *edges)
        if row.kind == "prediction":
            ax.plot([low, high], [y, y], color=BLUE, linewidth=2, solid_capstyle="butt")
        elif row.kind == "pooled":
            ax.fill(
                [low, middle, high, middle], [y, y + 0.36, y, y - 0.36], color=BLUE, linewidth=0.5
            )
        if row.kind != "heading":
            color, size = (INK, min(4, study_points)) if row.kind == "study" else (BLUE, 4)
            for limit, edge, arrow in zip((low, high), edges, "<>", strict=True):
                if limit == edge:
                    ax.plot(edge, y, arrow, color=color, markersize=size, clip_on=False)
    if any(row.fitted is not None for row in studies):
        fitted = np.array([row.fitted for row in studies], float)
        hollow: dict[str, Any] = {"color": BLUE, "markerfacecolor": "none", "markeredgewidth": 0.8}
        ax.plot(fitted, heights[is_study], "o", markersize=max(study_points / 2.4, 1), **hollow)
    ax.set_xlim(edges)


def _draw_studies(
    ax: "Axes",
    studies: Sequence[ForestRow],
    heights: np.ndarray,
    points: float,
    edges: tuple[float, float],
) -> None:
    estimates, lower, upper = np.array([(s.estimate, s.lower, s.upper) for s in studies], float).T
    weights = np.array([0.0 if row.weight is None else row.weight for row in studies])
    shares = weights / weights.max() if weights.max() > 0 else np.full(len(studies), 0.25)
    is_roomy = points > 6
    areas = np.maximum(shares * (0.8 * points) ** 2, 4 if is_roomy else 1)
    line: dict[str, Any] = {
        "linewidth": 0.9 if is_roomy else np.clip(points / 3, 0.2, 0.6),
        "zorder": 3,
    }
    ax.hlines(heights, *np.clip([lower, upper], *edges), color=INK if is_roomy else _SQUARE, **line)
    square: dict[str, Any] = (
        {"color": _SQUARE, "zorder": 2} if is_roomy else {"color": INK, "zorder": 4}
    )
    ax.scatter(estimates, heights, areas, marker="s", linewidths=0, **square)
    if is_roomy:
        ax.scatter(estimates, heights, 12, marker="|", color=INK, linewidths=0.7, zorder=3)


def _edges(rows: Sequence[ForestRow], null: float | None, log_scale: bool) -> tuple[float, float]:
    """The axis shows every study, and a pooled interval unless that would crowd them."""

    def positions(values: list[float | None]) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.log(np.array(values, float)) if log_scale else np.array(values, float)
        return np.asarray(found[np.isfinite(found)])

    points = [null, *(value for row in rows for value in (row.estimate, row.fitted))]
    of_studies = [end for row in rows if row.kind == "study" for end in (row.lower, row.upper)]
    needed = positions([*points, *of_studies])
    low, high = (needed.min(), needed.max()) if len(needed) else (0.0, 0.0)
    others = positions([end for row in rows for end in (row.lower, row.upper)])
    reach = (high - low) or np.inf
    others = others[(others > low - reach) & (others < high + reach)]
    low, high = others.min(initial=low), others.max(initial=high)
    margin = 0.05 * (high - low) or 1.0
    edges = np.array([low - margin, high + margin])
    left, right = np.exp(edges.clip(-700, 700)) if log_scale else edges
    return left, right


def _use_log_scale(ax: "Axes", edges: tuple[float, float]) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set_xscale("log")
    decades = np.log10(edges[1]) - np.log10(edges[0])
    steps = (1, 2, 5) if decades < 2.3 else (1,)
    narrow = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
    ax.xaxis.set_major_locator(narrow if decades < 0.8 else LogLocator(subs=steps, numticks=7))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")
