"""Forest plots: one interval a row, with pooled results below."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.errors import InputError
from jaxlik.toolkit.figures.style import BLUE, INK, REFERENCE_LINE, plain_label, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 300
_PANEL_INCHES, _LABEL_INCHES = 3.8, 2.5
_MARKER = "#B8B8B8"  # pale, so that an interval shorter than its marker shows on top of it


def forest_plot(
    labels: Sequence[Any],
    estimates: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    pooled: Sequence[tuple[Any, float | None, float, float]] = (),
    null: float | None = None,
    log_scale: bool = False,
    xlabel: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw estimates with their limits, and return the axes.

    A limit that is infinite, or 0 on a log scale, ends in an arrow.

    Args:
        labels: One for each row.
        estimates: The rows' estimates.
        lower: Their lower limits.
        upper: Their upper limits.
        weights: These set the markers' areas.
        pooled: Rows of (label, estimate, lower, upper), each drawn as a diamond, or as a bar if
            its estimate is None, as for a prediction interval.
        null: Where to draw a line of no effect.
        log_scale: Whether the axis is logarithmic, as suits ratios.
        xlabel: The axis's title.
        ax: Axes to draw on, instead of a new figure. Either way, long labels are cut to fit.

    Example:
        >>> ax = forest_plot(["A", "B"], [0.2, 0.5], [0.0, 0.1], [0.4, 0.9], null=0)
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['A', 'B']
    """
    columns = [np.ravel(np.asarray(values, float)) for values in (estimates, lower, upper)]
    shares = np.ones(len(labels)) if weights is None else np.ravel(np.asarray(weights, float))
    if {len(values) for values in (*columns, shares)} != {len(labels)}:
        raise InputError("a forest plot needs one label, estimate and pair of limits for each row")
    if not 0 < len(labels) <= _MAX_ROWS:
        raise InputError(f"a forest plot holds 1 to {_MAX_ROWS} rows; got {len(labels)}")
    rows = [*zip(labels, *columns, strict=True), *pooled]
    heights = [-(i + 0.6 * (i >= len(labels))) for i in range(len(rows))]
    edges = _edges([null, *(value for row in rows for value in row[1:])], log_scale)

    room = _LABEL_INCHES
    if ax is not None:
        whole = ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
        room = min(max(0.3 * whole, 1.0), room)
    names = [_cut_to(str(row[0]), room) for row in rows]
    results = [_in_words(*row[1:]) for row in rows]
    width = max(map(_inches, names)) + _PANEL_INCHES + max(map(_inches, results)) + 0.4

    with styled_axes(ax, size=(width, 1.0 + 0.26 * len(rows))) as ax:
        if log_scale:
            _use_log_scale(ax, edges)
        if null is not None:
            ax.axvline(null, **REFERENCE_LINE)
        sizes = 4 + (2 if weights is None else 7) * np.sqrt(shares / (shares.max() or 1))
        for index, ((_, estimate, *limits), y) in enumerate(zip(rows, heights, strict=True)):
            low, high = np.clip(np.array(limits, float), *edges)
            color = INK if index < len(labels) else BLUE
            if index < len(labels):
                ax.plot(estimate, y, "s", color=_MARKER, markersize=sizes[index])
                ax.plot(estimate, y, "|", color=color, markersize=3.5, markeredgewidth=0.7)
                ax.plot([low, high], [y, y], color=color, linewidth=1, solid_capstyle="butt")
            elif estimate is None:
                ax.plot([low, high], [y, y], color=color, linewidth=3, solid_capstyle="butt")
            else:
                middle = np.clip(estimate, *edges)
                ax.fill([low, middle, high, middle], [y, y + 0.33, y, y - 0.33], color=color)
                ax.plot([low, high], [y, y], color=color, linewidth=1)
            for limit, edge, arrow in zip((low, high), edges, "<>", strict=True):
                if limit == edge:
                    ax.plot(edge, y, arrow, color=color, markersize=4, clip_on=False)

        ax.set(xlim=edges, ylim=(heights[-1] - 0.8, 0.8), xlabel=xlabel)
        ax.set_yticks(heights, names)
        numbers = ax.secondary_yaxis("right")
        numbers.set_ticks(heights, results)
        for axes, side in ((ax, "left"), (numbers, "right")):
            axes.spines[side].set_visible(False)
            axes.tick_params(axis="y", length=0, pad=8)
    return ax


def _inches(text: str) -> float:
    """The width of a tick's label."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    return text_to_path.get_text_width_height_descent(text, FontProperties(size=9), False)[0] / 72


def _cut_to(text: str, inches: float) -> str:
    """The cut is in the middle, since a label's end often has the year that tells it apart."""
    head, tail, shown = text[:-5][:50], text[-5:], plain_label(text)
    while head and (shown.endswith("…") != text.endswith("…") or _inches(shown) > inches):
        head = head[:-1]
        shown = plain_label(f"{head}…{tail}")
    return shown


def _edges(values: Sequence[float | None], log_scale: bool) -> tuple[float, float]:
    with np.errstate(divide="ignore", invalid="ignore"):
        positions = np.log(np.array(values, float)) if log_scale else np.array(values, float)
    finite = positions[np.isfinite(positions)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = 0.07 * (high - low) or 1.0
    edges = np.array([low - margin, high + margin])
    left, right = np.exp(edges) if log_scale else edges
    return left, right


def _use_log_scale(ax: "Axes", edges: tuple[float, float]) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set_xscale("log")
    span = edges[1] / edges[0]
    steps = (1, 2, 5) if span < 500 else (1,)
    ax.xaxis.set_major_locator(MaxNLocator(6) if span < 8 else LogLocator(subs=steps))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def _in_words(estimate: float | None, lower: float, upper: float) -> str:
    def number(value: float) -> str:
        text = (
            f"{value + 0.0:.0f}" if value == 0 or 999 < abs(value) < 1e6 else f"{value + 0.0:#.3g}"
        )
        return text.rstrip(".").replace("nan", "undefined").replace("inf", "∞").replace("-", "−")

    limits = f"({number(lower)}, {number(upper)})"
    return limits if estimate is None else f"{number(estimate)} {limits}"
