"""Coverage against one setting of a simulation study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.errors import InputError, check_choice
from jaxlik.simulation.coverage import Study
from jaxlik.toolkit.figures.style import METHOD_STYLES, REFERENCE_LINE, plain_label, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = (0.01, 0.05, 0.2, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)


def coverage_plot(
    study: Study, x: str, *, where: Mapping[str, Any] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each method's coverage against the setting `x`, on a logit scale.

    `where` picks the cells, by the values of the other settings.
    """
    from matplotlib.ticker import FixedLocator

    for name in (x, *(where or {})):
        check_choice("a setting", name, study.settings)
    cells = [c for c in study.cells if all(c.get(k) == v for k, v in (where or {}).items())]
    cells.sort(key=lambda cell: cell[x])
    values = [cell[x] for cell in cells]
    if not cells or len(set(values)) < len(values):
        raise InputError(f"`where` must leave one cell for each value of {x}; it leaves {values}")
    with styled_axes(ax) as ax:
        ax.axhline(study.level, **REFERENCE_LINE)
        for method in cells[0]["coverage"]:
            coverage = np.clip([cell["coverage"][method] for cell in cells], 1e-3, 1 - 1e-3)
            style = METHOD_STYLES.get(method, {"color": "black", "linewidth": 0.8})
            ax.plot(values, coverage, marker=".", label=plain_label(method), **style)
        ax.set(xlabel=plain_label(x), ylabel="Coverage", yscale="logit")
        ax.yaxis.set_major_locator(FixedLocator(_TICKS))
        ax.minorticks_off()
        ax.yaxis.set_major_formatter("{x:g}")
        ax.legend()
    return ax
