"""`jaxlik rates`, and the registration of the rate plugin's commands."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from jaxlik import InputError
from jaxlik.plugins.rates import command_coverage, command_simulate
from jaxlik.plugins.rates import command_options as own
from jaxlik.toolkit import commands as shared
from jaxlik.toolkit.figures import check_figure_path, save_figure

if TYPE_CHECKING:
    from jaxlik.toolkit import DataTable

_NAMED_WEIGHTS = ("mh", "ivs", "inv", "mn", "iv")


class _CommandWithCounts(TyperCommand):
    """Lets --counts take one arm or two, as an option's number of values cannot vary."""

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


def register(commands: shared.Commands) -> None:
    """Add `rates`, `coverage` and `simulate rates`."""
    commands.main.command(
        "rates",
        cls=_CommandWithCounts,
        epilog="\b\nExamples:\n  jaxlik rates --counts 12/16 1/16 --contrast rr\n"
        "  jaxlik rates example:bcg --stratified --contrast or --method tdas --plot forest.png",
    )(analyse)
    commands.main.command(
        "coverage",
        epilog="\b\nExample:\n  jaxlik coverage --n1 150 --n2 50 --method scas,mn --plot rd.png",
    )(command_coverage.coverage)
    commands.simulate.command(
        "rates",
        epilog="\b\nExample:\n  jaxlik simulate rates --strata 10 --allocation 1:1 --pattern 1",
    )(command_simulate.simulate)


def analyse(
    data: shared.OptionalDataArgument = None,
    counts: Annotated[
        str | None, typer.Option(metavar="X1/N1 [X2/N2]", help="One table: each arm's events/size.")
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
            help="scas, mn, mover-j, mover-b, an, rstar; stratified: scas, mn, tdas, an, dl, hksj.",
        ),
    ] = "scas",
    stratified: Annotated[
        bool, typer.Option("--stratified", help="Pool the rows as strata, not one by one.")
    ] = False,
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Of strata: mh, ivs, inv, mn or a column of DATA; for the method an, iv or mh.",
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
    columns: shared.ColumnsOption = None,
    sheet: shared.SheetOption = None,
    encoding: shared.EncodingOption = None,
    decimal: shared.DecimalOption = None,
    plot: shared.PlotOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Compare two binomial or Poisson rates, or estimate one, in single tables or across strata.

    DATA has the columns x1, n1, x2, n2: each arm's events, and its trials or exposure.
    """
    from jaxlik.plugins import rates

    check_figure_path(plot)
    if stratified:
        own.refuse_given("is for mover-b, which has no stratified form", prior=prior or None)
    else:
        own.refuse_given("needs --stratified", weights=weights, add_half=add_half)
    reading = {"columns": columns or None, "sheet": sheet, "encoding": encoding, "decimal": decimal}

    with _source(data, counts, reading) as source:
        given, options = _arms(source, contrast, family)
        options |= {"method": method, "level": level, "null": null, "alternative": alternative}
        options |= {"cc": cc, "or_bias": or_bias}
        result: rates.RateInterval | rates.StratifiedInterval
        if stratified:
            chosen = _weights(weights, source)
            result = rates.stratified(*given, weights=chosen, add_half=add_half, **options)
        else:
            result = rates.interval(*given, prior=own.parse_prior(prior), **options)
        if plot:
            from jaxlik.plugins.rates.figures import rates_forest_plot

            save_figure(rates_forest_plot(result), plot)
    shared.show(result, as_json)


@contextmanager
def _source(
    data: str | None, counts: str | None, reading: dict[str, Any]
) -> Iterator["DataTable | list[float]"]:
    """The file's table, or the numbers of --counts."""
    if data is not None and counts is None:
        with shared.read_data(data, **reading) as table:
            yield table
        return
    if data is not None or counts is None:
        raise InputError("give either a DATA file or one table, as in --counts 12/16 1/16")
    own.refuse_given("is for a DATA file, not for --counts", **reading)
    arms = counts.split()
    if not 1 <= len(arms) <= 2:
        raise InputError(f"--counts takes one or two arms, as in 12/16 1/16; got {counts!r}")
    yield [number for arm in arms for number in own.parse_pair("--counts", arm, "/", "12/16")]


def _arms(
    source: "DataTable | list[float]", contrast: str | None, family: str | None
) -> tuple[list[Any], dict[str, Any]]:
    """The counts, and the options that they settle."""
    given: list[Any]
    if isinstance(source, list):
        given, labels = source, None
    else:
        arms = None if contrast is None else 1 if contrast == "rate" else 2
        found = source.counts(family=family, default_family="binomial", arms=arms)
        given = [part for part in (found.x1, found.n1, found.x2, found.n2) if part is not None]
        family, labels = found.family, source.labels
    return given, {
        "contrast": ("rd" if len(given) == 4 else "rate") if contrast is None else contrast,
        "family": "binomial" if family is None else family,
        "labels": labels,
    }


def _weights(name: str | None, source: "DataTable | list[float]") -> Any:
    if name is None or name in _NAMED_WEIGHTS or isinstance(source, list):
        return name
    if name not in source:
        raise InputError(
            f"--weights must be one of {', '.join(_NAMED_WEIGHTS)}, or a column of"
            f" {source.source}; got {name!r}"
        )
    return source.numbers(name, kind="nonnegative")
