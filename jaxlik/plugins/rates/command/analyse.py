"""`jaxlik rates`."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jaxlik.plugins.rates.command import options as own
from jaxlik.plugins.rates.command.input import CountsWanted
from jaxlik.toolkit import commands as shared
from jaxlik.toolkit.figures import check_figure_path, save_figure


class CommandWithCounts(TyperCommand):
    """Lets --counts take one, two or four values, as an option's number of values cannot vary."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        joined: list[str] = []
        for argument in args:
            if _follows_counts(joined) and not argument.startswith("--"):
                joined[-1] += f" {argument}"
            else:
                joined.append(argument)
        return super().parse_args(ctx, joined)


def _follows_counts(before: list[str]) -> bool:
    return before[-2:-1] == ["--counts"] or "".join(before[-1:]).startswith("--counts=")


def analyse(
    data: shared.OptionalDataArgument = None,
    counts: Annotated[
        str | None,
        typer.Option(
            metavar="X1/N1 [X2/N2]",
            help="One table: each arm's events/size, or with --paired its four cells.",
        ),
    ] = None,
    contrast: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="rd (difference), rr (ratio), or (odds ratio), rate. Default: rd, or rate for"
            " one arm.",
        ),
    ] = None,
    family: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="binomial or poisson. Default: what the columns say, else binomial.",
        ),
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="scas, mn, mover-j, mover-b, newcombe, an, rstar_guarded, rstar."
            " Stratified: scas, mn, tdas, an, dl, hksj, sato, newcombe, conditional."
            " Paired: scas, mn.",
        ),
    ] = "scas",
    stratified: Annotated[
        bool, typer.Option("--stratified", help="Pool the rows as strata, not one by one.")
    ] = False,
    paired: Annotated[
        bool,
        typer.Option("--paired", help="The counts are of pairs: both, first, second, neither."),
    ] = False,
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Of strata: mh, ivs, inv, mn or a column of DATA. For tdas: ivs or mh. For an: iv"
            " or mh.",
        ),
    ] = None,
    level: shared.LevelOption = 0.95,
    null: Annotated[
        float | None, typer.Option(help="The value to test. Default: no effect.")
    ] = None,
    alternative: shared.AlternativeOption = "two-sided",
    cc: own.CcOption = 0.0,
    or_bias: own.OrBiasOption = False,
    prior: own.PriorOption = None,
    add_half: Annotated[
        str | None,
        typer.Option(metavar="zeros|all", help="The strata that get 0.5 added, under iv weights."),
    ] = None,
    tang: Annotated[
        bool, typer.Option("--tang", help="Use Tang's score for a stratified rate ratio.")
    ] = False,
    variance_factor: own.VarianceFactorOption = True,
    where: shared.WhereOption = None,
    drop_missing: shared.DropMissingOption = False,
    columns: shared.ColumnsOption = None,
    sheet: shared.SheetOption = None,
    encoding: shared.EncodingOption = None,
    decimal: shared.DecimalOption = None,
    plot: shared.PlotOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Compare two binomial or Poisson rates, or estimate one, in single tables or across strata.

    DATA has the columns x1, n1, x2, n2: each arm's events, and its trials or exposure. For
    paired data it has the columns both, first, second, neither.
    """
    from jaxlik.plugins import rates

    check_figure_path(plot)
    reading: dict[str, Any] = {
        "columns": columns,
        "sheet": sheet,
        "encoding": encoding,
        "decimal": decimal,
    }
    reading |= {"where": where, "drop_missing": drop_missing}
    if not stratified:
        own.refuse_given("needs --stratified", weights=weights, add_half=add_half, tang=tang)

    wanted = CountsWanted(contrast, family, paired, stratified, weights)
    with wanted.read(data, counts, reading) as given:
        default_contrast = "rd" if len(given.arrays) == 4 else "rate"
        options: dict[str, Any] = {"contrast": default_contrast if contrast is None else contrast}
        options |= {"method": method, "level": level, "null": null, "alternative": alternative}
        options |= {"cc": cc, "variance_factor": variance_factor, "labels": given.labels}
        if not given.paired:
            options |= {
                "family": "binomial" if given.family is None else given.family,
                "or_bias": or_bias,
            }
        result: rates.RateInterval | rates.StratifiedInterval
        if given.paired:
            own.refuse_given(
                "is not for paired data",
                stratified=stratified,
                or_bias=or_bias,
                prior=prior,
                family=family not in (None, "binomial"),
            )
            result = rates.paired(*given.arrays, **options)
        elif stratified:
            own.refuse_given("is for mover-b, which has no stratified form", prior=prior)
            options |= {"weights": given.weights, "add_half": add_half, "tang": tang}
            result = rates.stratified(*given.arrays, **options)
        else:
            result = rates.interval(*given.arrays, prior=own.parse_prior(prior), **options)
        if plot:
            from jaxlik.plugins.rates.figures.forest import rates_forest_plot

            save_figure(rates_forest_plot(result), plot)
    shared.show(result, as_json)
