"""`jaxlik simulate control-rate`."""

from typing import Annotated

import typer

from jaxlik import InputError
from jaxlik.toolkit import commands as shared
from jaxlik.toolkit.figures import check_figure_path, save_figure


def simulate(
    scenario: Annotated[
        list[str] | None, shared.list_option("1 (common events) to 4 (rare events). Default: 1.")
    ] = None,
    studies: Annotated[
        list[str] | None, shared.list_option("Numbers of studies. Default: 10.")
    ] = None,
    tau: Annotated[list[str] | None, shared.list_option("Residual s.d. Default: 1.2.")] = None,
    sigma: Annotated[
        list[str] | None, shared.list_option("Control rates' s.d. Default: 1.")
    ] = None,
    outcome: Annotated[
        list[str] | None,
        shared.list_option("treated, or ratio for the log ratio with its correlated errors."),
    ] = None,
    paper: Annotated[bool, typer.Option("--paper", help="Run the paper's whole grid.")] = False,
    level: shared.LevelOption = 0.95,
    reps: shared.RepsOption = 10_000,
    calibrate: Annotated[
        int | None,
        typer.Option(metavar="N", help="Add the calibrated method, with N replicates, such as 39."),
    ] = None,
    seed: shared.SeedOption = 0,
    out: shared.OutOption = None,
    scheduler: shared.SchedulerOption = None,
    workers: shared.WorkersOption = None,
    progress: shared.ProgressOption = None,
    plot: shared.PlotOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Measure the coverage of intervals for the slope, in Guolo's design with Poisson counts.

    Options take lists, such as --studies 5,10,20, and every combination is run.
    """
    from jaxlik.plugins import control_rate

    check_figure_path(plot)
    if paper and (scenario or studies or tau or sigma or outcome):
        raise InputError("--paper sets the whole grid, so give it without the grid's own options")
    cells = control_rate.design(
        scenario=shared.parse_integers("--scenario", scenario, [1]),
        studies=shared.parse_integers("--studies", studies, [10]),
        tau=shared.parse_floats("--tau", tau, [1.2]),
        sigma=shared.parse_floats("--sigma", sigma, [1.0]),
        outcome=shared.parse_choices("--outcome", outcome, ("treated", "ratio"), ["treated"]),
    )
    study = control_rate.simulate(
        control_rate.paper_design() if paper else cells,
        reps=reps,
        level=level,
        calibrate=calibrate,
        seed=seed,
        out=out,
        client=scheduler,
        workers=workers,
        progress=progress,
    )
    shared.show(study, as_json)
    if plot is not None:
        from jaxlik.plugins.control_rate.figures import study_figure

        save_figure(study_figure(study), plot)
