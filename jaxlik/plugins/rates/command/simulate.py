"""`jaxlik simulate rates`."""

from typing import Annotated, Any

import typer

from jaxlik import InputError
from jaxlik.plugins.rates.command.options import FamilyOption, SideOption, parse_pair, side_to_plot
from jaxlik.toolkit import commands as shared
from jaxlik.toolkit.figures import save_figure


def simulate(
    strata: Annotated[
        list[str] | None, shared.list_option("Numbers of strata. Default: 2,3,5,10,20.")
    ] = None,
    allocation: Annotated[
        list[str] | None, shared.list_option("Ratios n1:n2. Default: 3:1,1:1,1:3.")
    ] = None,
    pattern: Annotated[
        list[str] | None,
        shared.list_option("1: equal strata. 2: one ten times the others. Default: 1,2."),
    ] = None,
    i2: Annotated[
        list[str] | None, shared.list_option("True I², in percent. Default: 0,25.")
    ] = None,
    contrast: Annotated[str, typer.Option(metavar="NAME", help="rd, rr or or.")] = "rd",
    family: FamilyOption = "binomial",
    method: Annotated[
        list[str] | None,
        shared.list_option(
            "Default: an-iv,an-mh,scas-mh,scas-ivs,dl,hksj,tdas. Both scas- and mn- take mh, ivs,"
            " inv or mn. There are also tdas-mh and, for rr, tdas-tang."
        ),
    ] = None,
    p1: Annotated[float, typer.Option(help="The central rate in arm 1.")] = 0.2,
    p2: Annotated[float, typer.Option(help="The central rate in arm 2.")] = 0.1,
    spread: Annotated[
        float, typer.Option(help="The strata's p2 is uniform on p2 × (1 ± spread).")
    ] = 0.5,
    size: Annotated[int, typer.Option(help="The mean size of a stratum, over both arms.")] = 200,
    level: shared.LevelOption = 0.95,
    reps: shared.RepsOption = 10_000,
    seed: shared.SeedOption = 1,
    out: shared.OutOption = None,
    scheduler: shared.SchedulerOption = None,
    workers: shared.WorkersOption = None,
    progress: shared.ProgressOption = None,
    side: SideOption = None,
    plot: shared.PlotOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """One-sided error rates of the stratified rate methods (Laud's Figure 4)."""
    from jaxlik.plugins import rates
    from jaxlik.plugins.rates.simulation import METHODS

    side = side_to_plot(side, plot)
    lists: dict[str, Any] = {
        "strata": shared.parse_integers("--strata", strata),
        "allocation": _ratios(allocation or []),
        "pattern": shared.parse_integers("--pattern", pattern),
        "i2": shared.parse_floats("--i2", i2),
        "methods": shared.parse_choices("--method", method, METHODS),
    }
    study = rates.simulate(
        **{name: values for name, values in lists.items() if values},
        contrast=contrast,
        family=family,
        p1=p1,
        p2=p2,
        spread=spread,
        size=size,
        level=level,
        reps=reps,
        seed=seed,
        out=out,
        client=scheduler,
        workers=workers,
        progress=progress,
    )
    shared.show(study, as_json)
    if plot:
        from jaxlik.plugins.rates.figures.study import stratified_study_plot

        save_figure(stratified_study_plot(study, side=side)[0, 0], plot)


def _ratios(given: list[str]) -> list[float]:
    ratios = []
    for text in (part for option in given for part in option.split(",")):
        first, second = parse_pair("--allocation", text if ":" in text else f"{text}:1", ":", "3:1")
        if not (first > 0 and second > 0):
            raise InputError(f"--allocation takes positive numbers; got {text!r}")
        ratios.append(first / second)
    return list(dict.fromkeys(ratios))
