"""The style of all figures, and the figures that any plugin can draw."""

from jaxlik.toolkit.figures.coverage import coverage_plot
from jaxlik.toolkit.figures.forest import forest_plot, forest_table
from jaxlik.toolkit.figures.forest_rows import ForestRow
from jaxlik.toolkit.figures.profile import profile_plot
from jaxlik.toolkit.figures.style import (
    BLUE,
    GREY,
    INK,
    LEGEND_BESIDE,
    METHOD_STYLES,
    ORANGE,
    PALETTE,
    REFERENCE_LINE,
    check_figure_path,
    paper_style,
    plain_label,
    save_figure,
    styled_axes,
)

__all__ = [
    "BLUE",
    "GREY",
    "INK",
    "LEGEND_BESIDE",
    "METHOD_STYLES",
    "ORANGE",
    "PALETTE",
    "REFERENCE_LINE",
    "ForestRow",
    "check_figure_path",
    "coverage_plot",
    "forest_plot",
    "forest_table",
    "paper_style",
    "plain_label",
    "profile_plot",
    "save_figure",
    "styled_axes",
]
