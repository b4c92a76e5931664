"""The DATA argument, and the options with which every command reads it."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

import typer

from jaxlik.display import printable
from jaxlik.errors import InputError, JaxlikWarning
from jaxlik.tables import DataTable, read_table
from jaxlik.tables.contents import OtherContentsError

_DATA = typer.Argument(
    metavar="DATA",
    help="A CSV, TSV, Excel, ods or Stata file, - for standard input, or example:NAME: hoes, bcg, "
    "oats or orthodont.",
    show_default=False,
)
DataArgument = Annotated[str, _DATA]
OptionalDataArgument = Annotated[str | None, _DATA]
ColumnsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--columns",
        metavar="NAME=COLUMN,...",
        help="Say which column is which, as in x1=Deaths,n1=#3; or name all columns in order.",
    ),
]
SheetOption = Annotated[
    str | None, typer.Option("--sheet", metavar="NAME", help="A workbook's sheet: name or number.")
]
EncodingOption = Annotated[
    str | None,
    typer.Option("--encoding", metavar="NAME", help="A text file's encoding, such as cp1250."),
]
DecimalOption = Annotated[
    str | None,
    typer.Option("--decimal", metavar="point|comma", help="The decimal mark, if 1,234 is unclear."),
]
WhereOption = Annotated[
    list[str] | None,
    typer.Option(
        "--where",
        metavar="COLUMN=VALUE",
        help="Use only such rows. Also !=, <, <=, >, >=, and A|B for either. May be repeated.",
    ),
]
DropMissingOption = Annotated[
    bool, typer.Option("--drop-missing", help="Leave out, and name, rows that lack a needed value.")
]

Read = TypeVar("Read")

_takers: dict[str, dict[str, None]] = {}


def offer(contents: str, command: str) -> None:
    """Have `command` named to a user who gives another command a file of these `contents`.

    Args:
        contents: "counts", "proportions", "rates", "means", "correlations", "effects",
            "ratios_with_limits", "pairs" or "arm_estimates".
        command: The command with the options that it needs, as the user would type it.

    Example:
        >>> def register(commands):
        ...     offer("correlations", "jaxlik reliability")
    """
    _takers.setdefault(contents, {})[command] = None


@contextmanager
def read_studies(
    data: str,
    read: Callable[[DataTable], Read],
    *,
    columns: list[str] | None = None,
    drop_missing: bool = False,
    **options: Any,
) -> Iterator[Read]:
    """Give a `with` block what `read` takes from DATA, and say which columns that used.

    Run the analysis inside the block, and print the result after it. So that bad input gives its
    one line alone, what the reading has to say waits until the block warns or ends.

    Args:
        data: The DATA argument.
        read: Takes from the table all that the analysis needs. With `drop_missing` it is called
            again without the rows that lack a value.
        columns: The values of --columns.
        drop_missing: The value of --drop-missing.
        **options: The values of --sheet, --encoding, --decimal and --where.

    Example:
        >>> with read_studies("example:bcg", DataTable.counts, where=["ablat>50"]) as counts:
        ...     counts.x1
        array([ 6., 62.])
    """
    with _reading(data, columns, options) as (table, held):
        studies = table.drop_missing(read) if drop_missing else read(table)
    pending = [_read_line(table)]
    show_warning = warnings.showwarning

    def release() -> None:
        if pending:
            print(pending.pop(), file=sys.stderr)
            for each in held:
                show_warning(each.message, each.category, each.filename, each.lineno)

    def show_in_turn(*warning: Any, **more: Any) -> None:
        release()
        show_warning(*warning, **more)

    warnings.showwarning = show_in_turn
    try:
        yield studies
    finally:
        warnings.showwarning = show_warning
    release()


@contextmanager
def read_data(
    data: str,
    *,
    columns: list[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: list[str] | None = None,
) -> Iterator[DataTable]:
    """Open DATA for a `with` block, and say on standard error which columns the block used.

    That line and the block's warnings wait for its end, so bad input gives its one line alone.
    `read_studies` also offers --drop-missing, and lets an analysis warn as it goes.

    Args:
        data: The DATA argument.
        columns, sheet, encoding, decimal, where: The values of the options of those names.

    Example:
        >>> with read_data("example:bcg") as table:
        ...     len(table.numbers("ablat"))
        13
    """
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "where": where}
    with _reading(data, columns, options) as (table, held):
        yield table
    print(_read_line(table), file=sys.stderr)
    for each in held:
        warnings.showwarning(each.message, each.category, each.filename, each.lineno)


@contextmanager
def _reading(
    data: str, columns: list[str] | None, options: dict[str, Any]
) -> Iterator[tuple[DataTable, list[warnings.WarningMessage]]]:
    """The table, and the list in which the block's warnings are held."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("default", JaxlikWarning)
        try:
            table = read_table(data, columns=_parse_columns(columns), **options)
            yield table, held
        except OtherContentsError as error:
            commands = " or ".join(f"`{each}`" for each in _takers.get(error.contents, ()))
            raise InputError(f"{error}; use {commands}" if commands else str(error)) from None
    if table.unused_mapping:
        raise InputError(
            f"--columns names {', '.join(table.unused_mapping)}, which this analysis does not use"
        )


def _read_line(table: DataTable) -> str:
    used = ", ".join(
        name if name == column else f"{name}={column}" for name, column in table.used.items()
    )
    rows, part = f"{len(table)} row{'s' * (len(table) != 1)}", f" ({table.part})" * bool(table.part)
    return printable(f"Read {rows} from {table.source}{part}, using {used}")


def _parse_columns(options: list[str] | None) -> dict[str, str] | list[str] | None:
    if not options:
        return None
    if not any("=" in option for option in options):
        return [name.strip() for name in ",".join(options).split(",")]
    mapping: dict[str, str] = {}
    # A column's own name may hold commas, so only a comma before NAME= starts a new pair.
    for pair in (pair for option in options for pair in re.split(r",(?=[\w.\s]+=)", option)):
        name, _, column = (part.strip() for part in pair.partition("="))
        if not name or not column:
            raise InputError(f"--columns takes NAME=COLUMN pairs; got {pair!r}")
        if name in mapping:
            raise InputError(f"--columns names {name} twice")
        mapping[name] = column
    return mapping
