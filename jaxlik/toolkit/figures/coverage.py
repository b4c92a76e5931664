"""Coverage against one setting of a simulation study."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.errors import InputError, check_choice
from jaxlik.simulation.coverage import Study
from jaxlik.toolkit.figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = (0.01, 0.05, 0.2, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)

# The three forms of r* often cover alike. Hollow markers of different shapes stay visible where
# their curves coincide, around the default's dot.
_HOLLOW: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.8}
_THIN_AND_HOLLOW: dict[str, Any] = {**_HOLLOW, "linewidth": 1.0, "zorder": 1.4}
_MARKERS: dict[str, dict[str, Any]] = {
    "rstar": {"marker": "s", "markersize": 7.0, **_THIN_AND_HOLLOW},
    "rstar_boundary": {"marker": "o", "markersize": 5.5, **_THIN_AND_HOLLOW},
}
_COMPARATOR_MARKERS = "^vDP<>"


def coverage_plot(
    study: Study, x: str, *, where: Mapping[str, Any] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each method's coverage against the setting `x`, on a logit scale.

    Args:
        study: A result of `jaxlik.simulate`.
        x: The setting along the horizontal axis.
        where: Picks the cells, by the values of the other settings.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> import jaxlik as jl
        >>> from jaxlik.plots import coverage_plot
        >>> cells = [{"n": 5, "coverage": {"r": 0.91}}, {"n": 10, "coverage": {"r": 0.93}}]
        >>> study = jl.Study(cells, interest="mu", level=0.95, seed=1, seconds={})
        >>> coverage_plot(study, "n").get_ylabel()
        'Coverage'
    """
    from matplotlib.ticker import FixedLocator

    for name in (x, *(where or {})):
        check_choice("a setting", name, study.settings)
    cells = [c for c in study.cells if all(c.get(k) == v for k, v in (where or {}).items())]
    cells.sort(key=lambda cell: cell[x])
    values = [cell[x] for cell in cells]
    if not cells or len(set(values)) < len(values):
        raise InputError(f"`where` must leave one cell for each value of {x}; it leaves {values}")
    with style.styled_axes(ax, size=(7.5, 4.0)) as ax:
        ax.axhline(study.level, **style.REFERENCE_LINE)
        spare_markers = itertools.cycle(_COMPARATOR_MARKERS)
        for method in cells[0]["coverage"]:
            coverage = np.clip([cell["coverage"][method] for cell in cells], 1e-3, 1 - 1e-3)
            if method in style.METHOD_STYLES:
                line = style.METHOD_STYLES[method] | _MARKERS.get(method, {"marker": "."})
            else:
                line = style.OTHER_METHOD_STYLE | {"marker": next(spare_markers), **_HOLLOW}
            ax.plot(values, coverage, label=style.plain_label(method), **line)
        ax.set(xlabel=style.plain_label(x), ylabel="Coverage", yscale="logit")
        ax.yaxis.set_major_locator(FixedLocator(_TICKS))
        ax.minorticks_off()
        ax.yaxis.set_major_formatter("{x:g}")
        ax.legend(**style.LEGEND_BESIDE)
    return ax
