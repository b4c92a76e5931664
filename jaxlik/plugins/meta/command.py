"""The `meta` command."""

import math
from itertools import combinations
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxlik import InputError
from jaxlik.toolkit import DataTable
from jaxlik.toolkit import commands as shared

if TYPE_CHECKING:
    from jaxlik.plugins.meta import Studies


def register(commands: shared.Commands) -> None:
    example = 'Example: jaxlik meta example:bcg --formula "y ~ ablat"'
    commands.main.command("meta", epilog=example)(meta)


def _columns_option(description: str) -> Any:
    return typer.Option(metavar="COLUMN,...", help=description)


def meta(
    data: shared.DataArgument,
    formula: Annotated[
        str, typer.Option(help='As in "y ~ dose + C(site)", or "y1 + y2 ~ 1" for two outcomes.')
    ] = "y ~ 1",
    variance: Annotated[str | None, _columns_option("The variances of each outcome.")] = None,
    se: Annotated[str | None, _columns_option("Their standard errors, instead.")] = None,
    interest: Annotated[
        str | None,
        typer.Option("--interest", "--param", help="What to test. Default: the last coefficient."),
    ] = None,
    null: Annotated[float, typer.Option(help="The value of --interest to test.")] = 0.0,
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
    columns: shared.ColumnsOption = None,
    sheet: shared.SheetOption = None,
    encoding: shared.EncodingOption = None,
    decimal: shared.DecimalOption = None,
    plot: shared.PlotOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Random-effects meta-analysis and meta-regression, by r* with DL and HKSJ beside it.

    DATA has a row for each study, with an effect and its variance or standard error (y with v or
    se), or with counts (x1, n1 treated; x2, n2 control).
    """
    from jaxlik.plugins.meta import analyse, from_counts
    from jaxlik.plugins.meta.figures import meta_forest_plot
    from jaxlik.plugins.meta.formula import ModelFormula
    from jaxlik.toolkit.figures import check_figure_path, save_figure

    check_figure_path(plot)
    parsed = ModelFormula(formula)
    outcomes = parsed.outcomes or ("y",)
    of_counts = _options_given(contrast=contrast, family=family, correction=correction)
    of_effects = _options_given(
        variance=variance, se=se, covariance=covariance, correlation=correlation
    )
    if of_counts and (of_effects or outcomes != ("y",)):
        other = f"--{next(iter(of_effects))}" if of_effects else f"{outcomes[0]} in the formula"
        raise InputError(f"--{next(iter(of_counts))} is for counts, but {other} is for effects")

    with shared.read_data(
        data, columns=columns, sheet=sheet, encoding=encoding, decimal=decimal
    ) as table:
        covariates = table.frame(parsed.variables, factors=parsed.factors)
        common = {"covariates": covariates, "labels": table.labels}
        is_settled = of_effects or outcomes != ("y",)
        if of_counts or (not is_settled and table.layout("effects", "counts") == "counts"):
            counts = table.counts(family=family, default_family="binomial")
            studies = from_counts(**of_counts | common | vars(counts))
        else:
            studies = _from_effects(table, outcomes, of_effects, common)
        test = {"interest": interest, "null": null, "alternative": alternative, "level": level}
        analysis = analyse(studies, formula, between=between, **_options_given(**test))
        if plot is not None:
            save_figure(meta_forest_plot(analysis), plot)
    shared.show(analysis, as_json)


def _options_given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _from_effects(
    table: DataTable, outcomes: tuple[str, ...], options: dict[str, Any], common: dict[str, Any]
) -> "Studies":
    from jaxlik.plugins.meta import from_effects

    size = len(outcomes)
    if size == 1:
        for flag in options.keys() & {"covariance", "correlation"}:
            raise InputError(f'--{flag} is for several outcomes, as in --formula "y1 + y2 ~ 1"')
        effects = table.effects(effect=outcomes[0], **options)
        return from_effects(effects.y, effects.v, outcomes=outcomes, **common)

    for first, second in (("variance", "se"), ("covariance", "correlation")):
        if (first in options) == (second in options):
            raise InputError(f"{size} outcomes need either --{first} or --{second}")
    flag = "se" if "se" in options else "variance"
    read = [
        table.effects(effect=outcome, missing=True, **{flag: column})
        for outcome, column in zip(outcomes, _names(flag, options[flag], size), strict=True)
    ]
    y, v = np.column_stack([each.y for each in read]), np.column_stack([each.v for each in read])
    if "correlation" in options:
        correlation = _number_or_column(table, options["correlation"])
        return from_effects(y, v, correlation=correlation, outcomes=outcomes, **common)
    cov = v[:, None, :] * np.eye(size)
    names = _names("covariance", options["covariance"], math.comb(size, 2))
    for (i, j), name in zip(combinations(range(size), 2), names, strict=True):
        cov[:, i, j] = cov[:, j, i] = table.numbers(name, missing=True)
    return from_effects(y, cov, outcomes=outcomes, **common)


def _names(flag: str, text: str, count: int) -> list[str]:
    names = [name.strip() for name in text.split(",")] if count > 1 else [text]
    if len(names) != count:
        raise InputError(f"--{flag} must name {count} columns, with commas between; got {text!r}")
    return names


def _number_or_column(table: DataTable, text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return table.numbers(text, missing=True)
