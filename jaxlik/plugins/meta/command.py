"""The `meta` command."""

from typing import Annotated, Any

import typer

from jaxlik import InputError
from jaxlik.toolkit import commands as shared

_COMMAND_FOR = {
    "counts": "jaxlik meta",
    "effects": "jaxlik meta",
    "ratios_with_limits": "jaxlik meta",
    "means": "jaxlik meta --measure md|smd|rom",
    "correlations": "jaxlik meta --measure zcor",
    "proportions": "jaxlik meta --measure plo",
    "rates": "jaxlik meta --measure irln",
}


def register(commands: shared.Commands) -> None:
    example = 'Example: jaxlik meta example:bcg --formula "y ~ ablat"'
    commands.main.command("meta", epilog=example)(meta)
    for contents, command in _COMMAND_FOR.items():
        shared.offer(contents, command)


def _columns_option(description: str) -> Any:
    return typer.Option(metavar="COLUMN,...", help=description)


def meta(
    data: shared.DataArgument,
    formula: Annotated[
        str, typer.Option(help='As in "y ~ dose + C(site)", or "y1 + y2 ~ 1" for two outcomes.')
    ] = "y ~ 1",
    measure: Annotated[
        str | None,
        typer.Option(
            help="The effect to compute: md, smd or rom from means, zcor from correlations, plo "
            "from single proportions, irln from single rates."
        ),
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Rows that share its value are dependent: fit three levels."
        ),
    ] = None,
    variance: Annotated[str | None, _columns_option("The variances of each outcome.")] = None,
    se: Annotated[str | None, _columns_option("Their standard errors, instead.")] = None,
    limits_level: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBER|COLUMN",
            help="For ratios with limits: the level of those. Default: the file's, or else 0.95.",
        ),
    ] = None,
    interest: Annotated[
        str | None,
        typer.Option("--interest", "--param", help="What to test. Default: the last term."),
    ] = None,
    null: Annotated[
        float | None, typer.Option(help="The value of --interest to test. Default: 0.")
    ] = None,
    alternative: shared.AlternativeOption = "two-sided",
    level: shared.LevelOption = 0.95,
    contrast: Annotated[
        str | None, typer.Option(help="For counts: rr (default) or or, on the log scale; or rd.")
    ] = None,
    family: Annotated[
        str | None, typer.Option(help="For counts: binomial (n is trials) or poisson (exposure).")
    ] = None,
    correction: Annotated[
        float | None, typer.Option(help="For counts: added where a cell is 0. Default: 0.5.")
    ] = None,
    covariance: Annotated[
        str | None, _columns_option("Within-study covariances of outcomes (1,2), (1,3), (2,3)...")
    ] = None,
    correlation: Annotated[
        str | None,
        typer.Option(metavar="NUMBER|COLUMN", help="The within-study correlation, instead."),
    ] = None,
    between: Annotated[
        str | None,
        typer.Option(help="The outcomes' covariance between studies: unstructured or diagonal."),
    ] = None,
    calibrate: shared.CalibrateOption = None,
    bootstrap: shared.BootstrapOption = None,
    seed: shared.ResamplingSeedOption = None,
    details: shared.DetailsOption = False,
    where: shared.WhereOption = None,
    drop_missing: shared.DropMissingOption = False,
    columns: shared.ColumnsOption = None,
    sheet: shared.SheetOption = None,
    encoding: shared.EncodingOption = None,
    decimal: shared.DecimalOption = None,
    plot: shared.PlotOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Random-effects meta-analysis and meta-regression, by r* with DL and HKSJ beside it.

    DATA has a row for each study, with an effect and its variance or standard error (y with v or
    se), with a ratio and its limits (HR, lower, upper), with counts (x1, n1 treated; x2, n2
    control), or with what --measure needs. A Cochrane review's export is read as it is.
    """
    from jaxlik.plugins.meta import analyse
    from jaxlik.plugins.meta.command_input import StudyReader
    from jaxlik.plugins.meta.figures import meta_forest_plot
    from jaxlik.plugins.meta.formula import ModelFormula
    from jaxlik.toolkit.figures import check_figure_path, save_figure

    if seed is not None and bootstrap is None and calibrate is None:
        raise InputError("--seed is for --bootstrap and --calibrate")
    check_figure_path(plot)
    reader = StudyReader(
        ModelFormula(formula),
        measure,
        cluster,
        of_counts={"contrast": contrast, "family": family, "correction": correction},
        of_effects={
            "variance": variance,
            "se": se,
            "limits_level": limits_level,
            "covariance": covariance,
            "correlation": correlation,
        },
    )
    form = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "where": where}
    with shared.read_studies(
        data, reader.read, columns=columns, drop_missing=drop_missing, **form
    ) as studies:
        analysis = analyse(
            studies,
            formula,
            interest=interest,
            null=null,
            alternative=alternative,
            level=level,
            between=between,
            calibrate=calibrate,
            bootstrap=bootstrap,
            seed=seed or 0,
        )
    shared.show(analysis, as_json, analysis.details if details else ())
    if plot is not None:
        save_figure(meta_forest_plot(analysis), plot)
