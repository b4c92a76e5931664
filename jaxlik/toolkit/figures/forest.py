"""Forest plots: a table with one interval a row, and the intervals drawn beside it."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.errors import InputError, check_choice
from jaxlik.toolkit.figures.forest_marks import draw_marks
from jaxlik.toolkit.figures.forest_rows import KINDS, ForestRow
from jaxlik.toolkit.figures.forest_text import GAP, PANEL, Page, table_columns, weight_of_type
from jaxlik.toolkit.figures.style import styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in points, of which an inch has 72.
_TYPE, _SMALLEST_TYPE, _LINE_TO_TYPE = 9.0, 6.0, 1.65
_PAGE = 790  # the most that the rows take together
_UNLABELLED = 400  # what the studies take together, if the page is too short for their labels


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
    """Draw estimates with their limits, and return the axes. `forest_table` has more choices.

    A limit that is infinite, or 0 on a log scale, ends in an arrow.

    Args:
        labels: One for each row.
        estimates: The rows' estimates.
        lower: Their lower limits.
        upper: Their upper limits.
        weights: These set the markers' areas, and are listed as percentages.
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
    if {len(values) for values in (*columns, shares)} != {len(labels)} or not len(labels):
        raise InputError("a forest plot needs one label, estimate and pair of limits for each row")
    shares = np.nan_to_num(shares / (np.nansum(shares) or 1))
    rows = [
        ForestRow(str(label), estimate, low, high, weight=None if weights is None else share)
        for label, estimate, low, high, share in zip(labels, *columns, shares, strict=True)
    ]
    for label, estimate, low, high in pooled:
        middle, kind = (math.nan, "prediction") if estimate is None else (estimate, "pooled")
        rows.append(ForestRow(str(label), middle, low, high, kind))
    return forest_table(rows, null=null, log_scale=log_scale, xlabel=xlabel, ax=ax)


def forest_table(
    rows: Sequence[ForestRow],
    *,
    headings: Sequence[str] = ("", "Estimate (interval)"),
    caption: Sequence[str] = (),
    null: float | None = None,
    log_scale: bool = False,
    xlabel: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a forest plot row by row, with columns of text and a caption, and return the axes.

    The figure is never taller than a page. The type shrinks to fit about 80 rows. Beyond that the
    studies lose their text, and are drawn close together in the order of their estimates.

    Args:
        rows: The rows, from the top.
        headings: Those of the labels, of each of the rows' `cells`, and of the intervals.
        caption: Sentences to set below the plot, each on a new line.
        null: Where to draw a line of no effect.
        log_scale: Whether the axis is logarithmic, as suits ratios.
        xlabel: The axis's title.
        ax: Axes to draw on, instead of a new figure. If they are narrow, the cells are left out.

    Example:
        >>> rows = [ForestRow("A", 0.2, 0.0, 0.4), ForestRow("All", 0.2, 0.1, 0.3, "pooled")]
        >>> forest_table(rows, caption=["I² = 0%"]).texts[-1].get_text()
        'I² = 0%'
    """
    if not rows or any(len(row.cells) not in (0, len(headings) - 2) for row in rows):
        raise InputError("a forest plot needs rows, and a heading for each of their cells")
    for row in rows:
        check_choice("a row's kind", row.kind, KINDS)
    size = min(_TYPE, _PAGE / _LINE_TO_TYPE / _spacing(rows, 1.0).sum())
    labelled, study_lines = size >= _SMALLEST_TYPE, 1.0
    if not labelled:
        count = sum(row.kind == "study" for row in rows)
        others = _spacing(rows, 0.0).sum()
        size = min(_TYPE, (_PAGE - _UNLABELLED) / _LINE_TO_TYPE / max(others, 1))
        study_lines = _UNLABELLED / max(count, 1) / (size * _LINE_TO_TYPE)
        rows = _by_estimate(rows)
        caption = [
            *caption,
            f"The {count:,} rows are too many to label, and are sorted by estimate.",
        ]
    line, spacing = size * _LINE_TO_TYPE, _spacing(rows, study_lines)
    own = np.array([study_lines if row.kind == "study" else 1.0 for row in rows])
    heights = -(np.cumsum(spacing) - own / 2)

    has_text = np.array([labelled or row.kind != "study" for row in rows])
    written = [row for row, shown in zip(rows, has_text, strict=True) if shown]
    room = math.inf
    if ax is not None:
        room = 72 * ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
    left, right = table_columns(written, headings, size, log_scale, room)
    left_width, right_width = (sum(column.width + GAP for column in side) for side in (left, right))
    width = min(left_width + PANEL + right_width, room)
    lines = [part for each in caption for part in textwrap.wrap(each, int(width / (0.56 * size)))]
    height = line * (spacing.sum() + 2) + 48 + 1.4 * size * len(lines)

    with styled_axes(ax, size=((width + 8) / 72, height / 72)) as ax:
        draw_marks(ax, rows, heights, study_lines * line, null, log_scale)
        ax.set(ylim=(-spacing.sum() - 0.3, 0.2))
        ax.set_xlabel(xlabel, fontsize=size)
        ax.spines[["left", "right", "top"]].set_visible(False)
        ax.set_yticks(heights[has_text], left[0].texts, ha="left", fontsize=size)
        ax.tick_params(axis="y", length=0, pad=left_width)
        ax.tick_params(axis="x", labelsize=size)
        for label, row in zip(ax.get_yticklabels(), written, strict=True):
            label.set_fontweight(weight_of_type(row))
        page = Page(ax, size, left_width, right_width)
        page.write_table(left, right, written, heights[has_text])
        page.shade(rows, heights, own)
        page.write_caption(lines)
    return ax


def _spacing(rows: Sequence[ForestRow], study_lines: float) -> np.ndarray:
    """The lines that each row takes, with the space above it."""
    lines = {"study": study_lines, "heading": 1.5, "pooled": 1.3, "prediction": 1.0}
    spacing = np.array([lines[row.kind] for row in rows])
    spacing[0] = min(spacing[0], 1.0)
    return spacing


def _by_estimate(rows: Sequence[ForestRow]) -> list[ForestRow]:
    """Each run of studies in rising order. Those in one band of shading stay together."""
    ordered: list[ForestRow] = []
    for is_study, run in groupby(rows, lambda row: row.kind == "study"):
        if not is_study:
            ordered += run
            continue
        bands = [
            sorted(band, key=lambda row: row.estimate)
            for _, band in groupby(run, lambda row: row.shaded)
        ]
        bands.sort(key=lambda band: band[len(band) // 2].estimate)
        for number, band in enumerate(bands):
            ordered += (replace(row, shaded=number % 2 == 1) for row in band)
    return ordered
