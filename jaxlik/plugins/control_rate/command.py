"""The `control-rate` command."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxlik import InputError
from jaxlik.plugins.control_rate.command_simulate import simulate
from jaxlik.toolkit import DataTable
from jaxlik.toolkit import commands as shared
from jaxlik.toolkit.figures import check_figure_path, save_figure

if TYPE_CHECKING:
    from jaxlik.plugins.control_rate import Studies


def register(commands: shared.Commands) -> None:
    commands.main.command(
        "control-rate", epilog="Example: jaxlik control-rate example:hoes --null 1"
    )(control_rate)
    commands.simulate.command(
        "control-rate",
        epilog="Example: jaxlik simulate control-rate --scenario 1,4 --studies 10 --reps 100000",
    )(simulate)
    shared.offer("counts", "jaxlik control-rate")
    shared.offer("arm_estimates", "jaxlik control-rate")


def control_rate(
    data: shared.DataArgument,
    family: Annotated[
        str | None, typer.Option(help="poisson (n is exposure) or binomial (n is trials).")
    ] = None,
    null: Annotated[
        float | None, typer.Option(help="The slope to test. Default: 1, or 0 for the log ratio.")
    ] = None,
    alternative: shared.AlternativeOption = "two-sided",
    level: shared.LevelOption = 0.95,
    outcome: Annotated[
        str, typer.Option(help="treated (the treated arm) or ratio (the arms' log ratio).")
    ] = "treated",
    correction: Annotated[
        float | None, typer.Option(help="What stands in for a zero count. Default: 0.5.")
    ] = None,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A study-level covariate; repeat for more."),
    ] = None,
    likelihood: Annotated[
        str, typer.Option(help="normal, or exact: the counts' own distribution (slower).")
    ] = "normal",
    calibrate: shared.CalibrateOption = None,
    bootstrap: shared.BootstrapOption = None,
    seed: shared.ResamplingSeedOption = None,
    details: shared.DetailsOption = False,
    plot: shared.PlotOption = None,
    where: shared.WhereOption = None,
    drop_missing: shared.DropMissingOption = False,
    columns: shared.ColumnsOption = None,
    sheet: shared.SheetOption = None,
    encoding: shared.EncodingOption = None,
    decimal: shared.DecimalOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Regress the treated arm's risk on the control arm's, and test the slope.

    DATA holds counts (x1, n1 treated; x2, n2 control), or the two estimates of each study and
    their covariance matrix by row.
    """
    from jaxlik.plugins.control_rate import analyse

    if seed is not None and bootstrap is None and calibrate is None:
        raise InputError("--seed is for --bootstrap and --calibrate")
    check_figure_path(plot)
    with shared.read_studies(
        data,
        lambda table: _studies(table, family, correction, outcome, covariate or []),
        columns=columns,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        where=where,
        drop_missing=drop_missing,
    ) as studies:
        analysis = analyse(
            studies,
            null=null,
            alternative=alternative,
            level=level,
            likelihood=likelihood,
            bootstrap=bootstrap,
            calibrate=calibrate,
            seed=seed or 0,
        )
    shared.show(analysis, as_json, analysis.details if details else ())
    if plot is not None:
        from jaxlik.plugins.control_rate.figures import analysis_figure

        save_figure(analysis_figure(analysis), plot)


def _studies(
    table: DataTable,
    family: str | None,
    correction: float | None,
    outcome: str,
    covariates: list[str],
) -> "Studies":
    from jaxlik.plugins.control_rate import from_counts, from_estimates

    def common() -> dict[str, Any]:
        columns = {name: table.numbers(name) for name in covariates}
        return {"outcome": outcome, "covariates": columns, "labels": table.labels}

    if table.layout("arm_estimates", "counts") == "arm_estimates":
        if family is not None or correction is not None:
            raise InputError(f"--family and --correction are for counts; {table.source} has none")
        estimates = table.arm_estimates()
        return from_estimates(estimates.eta, estimates.xi, estimates.cov, **common())
    counts = table.counts(family=family)
    if counts.family is None:
        raise InputError(
            f"the columns of {table.source} do not say what n1 and n2 are: give --family poisson "
            "for exposures, or --family binomial for trials"
        )
    return from_counts(
        *(counts.x1, counts.n1, counts.x2, counts.n2),
        family=counts.family,
        correction=0.5 if correction is None else correction,
        **common(),
    )
