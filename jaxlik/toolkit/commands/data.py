"""The DATA argument, and the options with which every command reads it."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from jaxlik.display import printable
from jaxlik.errors import InputError, JaxlikWarning
from jaxlik.tables import DataTable, read_table

_DATA = typer.Argument(
    metavar="DATA",
    help="A CSV, TSV or Excel file, - for standard input, example:hoes or example:bcg.",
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


@contextmanager
def read_data(
    data: str,
    *,
    columns: list[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Iterator[DataTable]:
    """Open DATA for a `with` block, and say on standard error which columns the block used.

    That line and the block's warnings wait for its end, so bad input gives its one line alone.
    Run the analysis inside the block, and print the result after it.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", JaxlikWarning)
        table = read_table(
            data, columns=_parse_columns(columns), sheet=sheet, encoding=encoding, decimal=decimal
        )
        yield table
    if table.unused_mapping:
        raise InputError(
            f"--columns names {', '.join(table.unused_mapping)}, which this analysis does not use"
        )
    used = ", ".join(
        name if name == column else f"{name}={column}" for name, column in table.used.items()
    )
    rows = f"{len(table)} row{'s' * (len(table) != 1)}"
    print(printable(f"Read {rows} from {table.source}, using {used}"), file=sys.stderr)
    for warning in caught:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)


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
