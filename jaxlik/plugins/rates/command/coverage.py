"""`jaxlik coverage`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxlik.plugins.rates.command import options as own
from jaxlik.toolkit import Result, Table
from jaxlik.toolkit import commands as shared
from jaxlik.toolkit.figures import save_figure

if TYPE_CHECKING:
    import pandas as pd

    from jaxlik.plugins.rates import CoverageSurface


def coverage(
    n1: Annotated[float, typer.Option(help="Trials, or exposure, in arm 1.")],
    n2: Annotated[float | None, typer.Option(help="The same in arm 2; none for one rate.")] = None,
    contrast: own.ContrastOption = "rd",
    family: own.FamilyOption = "binomial",
    method: Annotated[
        list[str] | None,
        shared.list_option(
            "Any of scas (the default), mn, mover-j, mover-b, newcombe, an, rstar_guarded, rstar."
        ),
    ] = None,
    level: shared.LevelOption = 0.95,
    cc: own.CcOption = 0.0,
    or_bias: own.OrBiasOption = False,
    variance_factor: own.VarianceFactorOption = True,
    prior: own.PriorOption = None,
    max_rate: Annotated[
        float, typer.Option(help="True rates run from 0 to this; 0.05 zooms in on rare events.")
    ] = 1.0,
    grid: Annotated[int, typer.Option(help="Points along each axis.")] = 200,
    window: Annotated[
        int | None, typer.Option(help="Width of the moving average. Default: 17 for 200 points.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of each point's place within its cell.")] = 1,
    side: own.SideOption = None,
    plot: shared.PlotOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Exact lower and upper error rates of a rate interval, over all true rates."""
    from jaxlik.plugins import rates
    from jaxlik.plugins.rates.options import SINGLE_METHODS

    side = own.side_to_plot(side, plot)
    surfaces = [
        rates.coverage(
            n1,
            n2,
            contrast=contrast,
            family=family,
            method=name,
            level=level,
            cc=cc,
            or_bias=or_bias,
            variance_factor=variance_factor,
            prior=own.parse_prior(prior),
            max_rate=max_rate,
            grid=grid,
            window=window,
            seed=seed,
        )
        for name in shared.parse_choices("--method", method, SINGLE_METHODS, ["scas"])
    ]
    if plot:
        from jaxlik.plugins.rates.figures.surface import surface_plot

        save_figure(surface_plot(surfaces, side=side)[0, 0], plot)
    shared.show(surfaces[0] if len(surfaces) == 1 else _Surfaces(surfaces), as_json)


@dataclass(frozen=True, repr=False)
class _Surfaces(Result):
    surfaces: Sequence["CoverageSurface"]

    def blocks(self) -> Sequence[Table | str]:
        blocks = [block for surface in self.surfaces for block in surface.blocks()]
        paragraphs = dict.fromkeys(block for block in blocks if isinstance(block, str))
        return [*(block for block in blocks if isinstance(block, Table)), *paragraphs]

    def to_dict(self) -> dict[str, Any]:
        return {"surfaces": [surface.to_dict() for surface in self.surfaces]}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.concat({surface.method: surface.to_frame() for surface in self.surfaces})
