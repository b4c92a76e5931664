"""The `mixed` command."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxlik import InputError
from jaxlik.toolkit import DataTable, Result, Table
from jaxlik.toolkit import commands as shared

if TYPE_CHECKING:
    import pandas as pd

    from jaxlik.plugins.mixed.formula import MixedFormula


def register(commands: shared.Commands) -> None:
    example = 'Example: jaxlik mixed example:oats --formula "yield ~ nitro + (1 | block/variety)"'
    commands.main.command("mixed", epilog=example)(mixed)


def _repeatable(flag: str, metavar: str, description: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{description} May be repeated.")


def mixed(
    data: shared.DataArgument,
    formula: Annotated[
        str,
        typer.Option(
            help='As in "y ~ time * arm + (time | patient)" or "y ~ arm * visit + us(visit | id)".',
            show_default=False,
        ),
    ],
    means: Annotated[
        list[str] | None, _repeatable("--means", "A[:B]", "Estimate these marginal means.")
    ] = None,
    pairs: Annotated[
        list[str] | None,
        _repeatable("--pairs", "A[|B]", "Test the differences of the means of A, at each B."),
    ] = None,
    contrast: Annotated[
        list[str] | None,
        _repeatable(
            "--contrast",
            "[NAME=]SUM",
            'Test a sum, as in "arm[T.c] - arm[T.b]" or "gain = mean(time=2) - mean(time=0)".',
        ),
    ] = None,
    at: Annotated[
        list[str] | None,
        _repeatable("--at", "COLUMN=VALUE,...", "Take the means at these values of a variable."),
    ] = None,
    level: shared.LevelOption = 0.95,
    intervals: Annotated[
        bool | None,
        typer.Option(
            "--all-intervals/--no-intervals",
            help="Search for all limits, or for none. By default a large model gets only some.",
            show_default=False,
        ),
    ] = None,
    random_effects: Annotated[
        bool, typer.Option("--random-effects", help="Also print the predicted random effects.")
    ] = False,
    details: Annotated[
        bool, typer.Option("--details", help="Also print every method's tests and intervals.")
    ] = False,
    where: shared.WhereOption = None,
    drop_missing: shared.DropMissingOption = False,
    columns: shared.ColumnsOption = None,
    sheet: shared.SheetOption = None,
    encoding: shared.EncodingOption = None,
    decimal: shared.DecimalOption = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the estimates to FILE (.png, .pdf, .svg)."),
    ] = None,
    plot_residuals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the residuals to FILE.")
    ] = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Linear mixed models and repeated measures, by r* with Kenward-Roger beside it.

    DATA has one row for each outcome. The formula is in lme4's notation: (1 | g), (x | g),
    (x || g), (1 | a/b), or (1 | a) + (1 | b). Repeated measures are us(visit | id), cs(visit | id)
    or ar1(visit | id).
    """
    from jaxlik.plugins.mixed import analyse, figures, report
    from jaxlik.plugins.mixed.formula import MixedFormula
    from jaxlik.toolkit.figures import check_figure_path, save_figure

    check_figure_path(plot)
    check_figure_path(plot_residuals)
    if plot is not None and plot == plot_residuals:
        raise InputError("--plot and --plot-residuals name the same file")
    parsed, values = MixedFormula(formula), _values(at or [])
    if random_effects and not parsed.random:
        raise InputError("--random-effects needs a random term, such as (1 | group)")
    form: dict[str, Any] = {
        "sheet": sheet,
        "encoding": encoding,
        "decimal": decimal,
        "where": where,
    }
    with shared.read_studies(
        data, lambda table: _frame(table, parsed, drop_missing), columns=columns, **form
    ) as frame:
        analysis = analyse(
            frame,
            formula,
            level=level,
            means=means or (),
            pairs=pairs or (),
            contrasts=contrast or (),
            at=values,
            intervals=intervals,
        )
    if as_json or not analysis.converged:
        shared.show(analysis, as_json)
    else:
        tables = report.predicted_effects(analysis) if random_effects else []
        tables += report.every_method(analysis) if details else []
        shared.show(_Extended(analysis, tables), details=analysis.details if details else ())
    if plot is not None:
        save_figure(figures.mixed_estimates_plot(analysis), plot)
    if plot_residuals is not None:
        save_figure(figures.mixed_residuals_plot(analysis), plot_residuals)


@dataclass(frozen=True, repr=False)
class _Extended(Result):
    """A result with more tables after its own."""

    result: Result
    tables: list[Table]

    def blocks(self) -> list[Table | str]:
        return [*self.result.blocks(), *self.tables]

    def to_dict(self) -> dict[str, Any]:
        return self.result.to_dict()

    def to_frame(self) -> "pd.DataFrame":
        return self.result.to_frame()


def _frame(table: DataTable, formula: "MixedFormula", drop_missing: bool) -> "pd.DataFrame":
    """The rows under their numbers in the file. The analysis drops and names incomplete ones."""
    names = formula.variables
    for name in formula.fixed.outcome_variables:
        table.numbers(name, missing=drop_missing)
    frame = table.frame(names, factors=formula.factors, missing=names if drop_missing else ())
    return frame.set_axis(list(table.lines))


def _values(options: list[str]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for option in options:
        name, _, given = (part.strip() for part in option.partition("="))
        if not name or not given:
            raise InputError(f"--at takes COLUMN=VALUE or COLUMN=VALUE,VALUE; got {option!r}")
        values.setdefault(name, []).extend(each.strip() for each in given.split(","))
    return values
