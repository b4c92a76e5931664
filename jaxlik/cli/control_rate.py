"""The `control-rate` command."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxlik.cli.commands import AlternativeOption, Commands, JsonOption, LevelOption, show
from jaxlik.cli.data import (
    ColumnsOption,
    DataArgument,
    DecimalOption,
    EncodingOption,
    SheetOption,
    read_data,
)
from jaxlik.errors import InputError
from jaxlik.tables import DataTable

if TYPE_CHECKING:
    from jaxlik.plugins.control_rate import Studies


def register(commands: Commands) -> None:
    commands.main.command(
        "control-rate", epilog="Example: jaxlik control-rate example:hoes --null 1"
    )(control_rate)


def control_rate(
    data: DataArgument,
    family: Annotated[
        str | None, typer.Option(help="poisson (n is exposure) or binomial (n is trials).")
    ] = None,
    null: Annotated[
        float | None, typer.Option(help="The slope to test. Default: 1, or 0 for the log ratio.")
    ] = None,
    alternative: AlternativeOption = "two-sided",
    level: LevelOption = 0.95,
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
    columns: ColumnsOption = None,
    sheet: SheetOption = None,
    encoding: EncodingOption = None,
    decimal: DecimalOption = None,
    as_json: JsonOption = False,
) -> None:
    """Regress the treated arm's risk on the control arm's, and test the slope.

    DATA holds counts (x1, n1 treated; x2, n2 control), or the two estimates of each study and
    their covariance matrix by row.
    """
    from jaxlik.plugins.control_rate import analyse

    with read_data(data, columns=columns, sheet=sheet, encoding=encoding, decimal=decimal) as table:
        studies = _studies(table, family, correction, outcome, covariate or [])
        analysis = analyse(studies, null=null, alternative=alternative, level=level)
    show(analysis, as_json)


def _studies(
    table: DataTable,
    family: str | None,
    correction: float | None,
    outcome: str,
    covariates: list[str],
) -> "Studies":
    from jaxlik.plugins.control_rate import from_counts, from_estimates

    def shared() -> dict[str, Any]:
        columns = {name: table.numbers(name) for name in covariates}
        return {"outcome": outcome, "covariates": columns, "labels": table.labels}

    if table.layout("arm_estimates", "counts") == "arm_estimates":
        if family is not None or correction is not None:
            raise InputError(f"--family and --correction are for counts; {table.source} has none")
        estimates = table.arm_estimates()
        return from_estimates(estimates.eta, estimates.xi, estimates.cov, **shared())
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
        **shared(),
    )
