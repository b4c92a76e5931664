"""What a plugin's commands share: where they attach, the common options, and the output."""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from jaxlik.display import Result, printable, strict_json
from jaxlik.notes import Note

JsonOption = Annotated[bool, typer.Option("--json", help="Print strict JSON in place of text.")]
LevelOption = Annotated[float, typer.Option(help="Confidence level, between 0 and 1.")]
AlternativeOption = Annotated[str, typer.Option(help="two-sided, less or greater.")]
PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the figure to FILE (.png, .pdf, .svg).")
]
CalibrateOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="Calibrate the answer on N resampled data sets, such as 3999."),
]
BootstrapOption = Annotated[
    int | None, typer.Option(metavar="N", help="Add a bootstrap of r with N replicates.")
]
ResamplingSeedOption = Annotated[
    int | None, typer.Option("--seed", help="The seed of --calibrate and --bootstrap. Default: 0.")
]
DetailsOption = Annotated[
    bool, typer.Option("--details", help="Also print the notes on every method.")
]

# What the running command has printed as part of its result.
shown_paragraphs: set[str] = set()


@dataclass(frozen=True)
class Commands:
    """Where a plugin adds commands: `main` for `jaxlik NAME`, `simulate` for its subcommands."""

    main: typer.Typer
    simulate: typer.Typer


def show(result: Result, as_json: bool = False, details: Sequence[Note] = ()) -> None:
    """Print a result to standard output, as text or as strict JSON.

    Args:
        result: The result.
        as_json: Print its `to_dict()` as JSON.
        details: Further notes to print after the text.

    Example:
        >>> from jaxlik import Bootstrap
        >>> show(Bootstrap(2.1, 0.04, 0.002, 9999, 0, "less", 0))
        Parametric bootstrap of r (less)
              r  p-value   MC s.e.  replicates  failed
          2.100  0.04000  0.002000        9999       0
    """
    if as_json:
        print(json.dumps(strict_json(result.to_dict()), indent=2, allow_nan=False))
    else:
        print(result)
        if details:
            print("\nDetails")
        for note in details:
            print(
                textwrap.fill(printable(note.text), 88, initial_indent="- ", subsequent_indent="  ")
            )
        paragraphs = [block for block in result.blocks() if isinstance(block, str)]
        shown_paragraphs.update(each.removeprefix("Warning: ") for each in paragraphs)
