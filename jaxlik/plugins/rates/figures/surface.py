"""Non-coverage over the plane of true rates, as in Figures 1 to 3 of Laud (2017)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.rates.released_names import checked_side
from jaxlik.toolkit.figures import BLUE, GREY, ORANGE, paper_style, plain_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxlik.plugins.rates import CoverageSurface

# Multiples of the nominal rate. The two oranges are proximate; red to black is too high.
_BANDS = (0, 0.4, 0.6, 0.8, 0.9, 1, 1.1, 1.2, 1.4, 1.6, 2)
_BELOW_NOMINAL = "#FFFFFF", "#FFFFD5", "#FFF8A6", "#FFE866", "#FFBB55"
_ABOVE_NOMINAL = "#FF8C1A", "#E8321E", "#BC1414", "#870A0A", "#4F0505", "black"


def surface_plot(
    surfaces: "CoverageSurface | Sequence[CoverageSurface]", *, side: str = "upper"
) -> np.ndarray:
    """Draw results of `rates.coverage` side by side: exact above, the moving average below.

    A single rate is drawn as a curve. Returns the grid of axes.

    Args:
        surfaces: One result, or several of one level.
        side: "upper" or "lower": the limit whose errors are drawn.

    Example:
        >>> from jaxlik.plots import surface_plot
        >>> from jaxlik.plugins import rates
        >>> surface_plot(rates.coverage(10, 10, grid=25)).shape
        (2, 1)
    """
    from matplotlib import pyplot

    side = checked_side(side)
    surfaces = list(surfaces) if isinstance(surfaces, Sequence) else [surfaces]
    if len({(surface.level, len(surface.sizes)) for surface in surfaces}) != 1:
        raise InputError("give one or more surfaces, of one level and one number of arms")
    is_curve = len(surfaces[0].sizes) == 1
    captions = [_caption(surface) for surface in surfaces]
    shared = len(set(captions)) == 1
    label = f"{side.capitalize()} error"

    with paper_style():
        figure, axes = pyplot.subplots(
            1 if is_curve else 2,
            len(surfaces),
            figsize=(1.8 + 2.5 * len(surfaces), 3.2 if is_curve else 5.7),
            squeeze=False,
            sharey=is_curve,
        )
        for column, surface, caption in zip(axes.T, surfaces, captions, strict=True):
            name = plain_label(surface.title.partition(", ")[2]) + (
                "" if shared else f"\n{caption}"
            )
            share = surface.to_dict()[f"error_{side}"]["percent_proximate"]
            if is_curve:
                _draw_curve(column[0], surface, f"error_{side}")
                column[0].set_title(f"{name}: {share:.1f}% proximate")
            else:
                image = _draw_planes(column, surface, f"error_{side}")
                column[0].set_title(name)
                column[1].set_title(f"Average: {share:.1f}% proximate")
        for ax in axes[:, 0]:
            ax.set_ylabel(label if is_curve else "$p_2$")
        if is_curve:
            figure.legend(handles=axes[0, 0].lines, loc="outside lower center", ncols=2)
        else:
            figure.colorbar(
                image,
                ax=axes,
                label=label,
                format="%.4g",
                spacing="proportional",
                ticks=image.norm.boundaries,
                aspect=30,
            )
        if shared:
            figure.suptitle(captions[0], fontsize=10)
    return axes


def _caption(surface: "CoverageSurface") -> str:
    sizes = ", ".join(f"$n_{arm}$ = {n:.12g}" for arm, n in enumerate(surface.sizes, 1))
    return f"{plain_label(surface.title.partition(', ')[0])}, {sizes}"


def _average_span(surface: "CoverageSurface") -> tuple[float, float]:
    cell, start = surface.max_rate / len(surface.error_upper), surface.window // 2
    return start * cell, (start + len(surface.error_upper_average)) * cell


def _draw_planes(axes: Sequence["Axes"], surface: "CoverageSurface", error: str) -> Any:
    from matplotlib.colors import from_levels_and_colors

    bands = surface.nominal * np.array(_BANDS)
    colormap, norm = from_levels_and_colors(bands, _BELOW_NOMINAL + _ABOVE_NOMINAL, extend="max")
    whole = 0.0, surface.max_rate
    layers = (error, whole), (f"{error}_average", _average_span(surface))
    for ax, (name, span) in zip(axes, layers, strict=True):
        values = getattr(surface, name).T
        image = ax.imshow(
            values, colormap, norm, origin="lower", extent=(*span, *span), interpolation="nearest"
        )
        ax.set(xlim=whole, ylim=whole, facecolor="#DDDDDD")
        ax.spines[:].set_visible(True)
        ax.locator_params(nbins=5)
    axes[-1].set_xlabel("$p_1$")
    return image


def _draw_curve(ax: "Axes", surface: "CoverageSurface", error: str) -> None:
    nominal, average = surface.nominal, getattr(surface, f"{error}_average")
    edges = np.linspace(*_average_span(surface), len(average) + 1)
    ax.axhspan(0.9 * nominal, 1.1 * nominal, color=ORANGE, alpha=0.35, linewidth=0)
    ax.plot(surface.rates[0], getattr(surface, error), color=GREY, linewidth=0.6, label="exact")
    ax.plot((edges[1:] + edges[:-1]) / 2, average, color=BLUE, label="average")
    ax.set(xlim=(0, surface.max_rate), ylim=(0, 3 * nominal), xlabel="$p$")
