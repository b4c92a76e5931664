"""The options that every `jaxlik simulate` command shares, and options that take lists."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxlik.errors import InputError, check_choice, check_number

RepsOption = Annotated[int, typer.Option(metavar="N", help="Data sets to simulate in each cell.")]
SeedOption = Annotated[
    int, typer.Option(metavar="N", help="The same seed gives the same counts wherever it runs.")
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="Keep finished chunks in DIR; the same command resumes, and more --reps extend it.",
    ),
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
    """An option given as `5,10,20` or by repeating it: `Annotated[list[str] | None, here]`.

    Args:
        description: The option's help.
        *names: Its flags, if they are not made from the parameter's name.

    Example:
        >>> list_option("Numbers of studies.").metavar
        'LIST'
    """
    return typer.Option(*names, metavar="LIST", help=description, show_default=False)


def parse_integers(
    flag: str, given: Sequence[str] | None, default: Sequence[int] = ()
) -> list[int]:
    """The whole numbers given to a list option, in order and without repeats.

    Args:
        flag: The option, as an error should name it.
        given: The option's value.
        default: What to return if the option was not given.

    Example:
        >>> parse_integers("--studies", ["5,10", "5"])
        [5, 10]
    """
    return _parsed(flag, given, default, int, "whole numbers")


def parse_floats(
    flag: str, given: Sequence[str] | None, default: Sequence[float] = ()
) -> list[float]:
    """The finite numbers given to a list option, in order and without repeats.

    Args:
        flag: The option, as an error should name it.
        given: The option's value.
        default: What to return if the option was not given.

    Example:
        >>> parse_floats("--tau", None, default=[0.3])
        [0.3]
    """
    return _parsed(
        flag, given, default, lambda item: check_number(flag, float(item)), "finite numbers"
    )


def parse_choices(
    flag: str, given: Sequence[str] | None, choices: Collection[str], default: Sequence[str] = ()
) -> list[str]:
    """The names given to a list option, each one of `choices`, in order and without repeats.

    Args:
        flag: The option, as an error should name it.
        given: The option's value.
        choices: The names that are allowed.
        default: What to return if the option was not given.

    Example:
        >>> parse_choices("--method", ["r"], ["wald", "r"])
        ['r']
    """
    values = _parsed(flag, given, default, str, "names")
    for value in values:
        check_choice(flag, value, choices)
    return values


def _parsed(
    flag: str,
    given: Sequence[str] | None,
    default: Sequence[Any],
    read: Callable[[str], Any],
    kind: str,
) -> list[Any]:
    values = []
    for text in given or ():
        for item in map(str.strip, text.split(",")):
            if not item:
                raise InputError(f"{flag} has an empty item in {text!r}")
            try:
                values.append(read(item))
            except ValueError:
                raise InputError(f"{flag} takes {kind}; got {item!r}") from None
    return list(dict.fromkeys(values or default))
