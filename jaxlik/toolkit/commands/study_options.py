"""The options that every `jaxlik simulate` command shares, and options that take lists."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxlik.errors import InputError, check_choice

RepsOption = Annotated[int, typer.Option(metavar="N", help="Data sets to simulate in each cell.")]
SeedOption = Annotated[
    int, typer.Option(metavar="N", help="The same seed gives the same counts wherever it runs.")
]
OutOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keep finished chunks in DIR; the same command resumes."),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask scheduler at ADDRESS.")
]
WorkersOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="Chunks to run at once here. Default: one a core or device."),
]
ProgressOption = Annotated[
    bool | None,
    typer.Option(
        "--progress/--no-progress",
        help="Show progress on standard error. Default: only on a terminal.",
        show_default=False,
    ),
]


def list_option(description: str, *names: str) -> Any:
    """An option given as `5,10,20` or by repeating it: `Annotated[list[str] | None, here]`."""
    return typer.Option(*names, metavar="LIST", help=description, show_default=False)


def parse_integers(
    flag: str, given: Sequence[str] | None, default: Sequence[int] = ()
) -> list[int]:
    """The whole numbers given to a list option, in order and without repeats."""
    values = []
    for item in _items(flag, given):
        try:
            values.append(int(item))
        except ValueError:
            raise InputError(f"{flag} takes whole numbers; got {item!r}") from None
    return list(dict.fromkeys(values or default))


def parse_floats(
    flag: str, given: Sequence[str] | None, default: Sequence[float] = ()
) -> list[float]:
    """The finite numbers given to a list option, in order and without repeats."""
    values = []
    for item in _items(flag, given):
        try:
            value = float(item)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{flag} takes finite numbers; got {item!r}")
        values.append(value)
    return list(dict.fromkeys(values or default))


def parse_choices(
    flag: str, given: Sequence[str] | None, choices: Collection[str], default: Sequence[str] = ()
) -> list[str]:
    """The names given to a list option, each one of `choices`, in order and without repeats."""
    values = _items(flag, given)
    for value in values:
        check_choice(flag, value, choices)
    return list(dict.fromkeys(values or default))


def _items(flag: str, given: Sequence[str] | None) -> list[str]:
    items = []
    for text in given or ():
        parts = [part.strip() for part in text.split(",")]
        if not all(parts):
            raise InputError(f"{flag} has an empty item in {text!r}")
        items += parts
    return items
