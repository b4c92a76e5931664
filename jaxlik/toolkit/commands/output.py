"""What a plugin's commands share: where they attach, the common options, and the output."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from jaxlik.display import Result, strict_json

JsonOption = Annotated[bool, typer.Option("--json", help="Print strict JSON in place of text.")]
LevelOption = Annotated[float, typer.Option(help="Confidence level, between 0 and 1.")]
AlternativeOption = Annotated[str, typer.Option(help="two-sided, less or greater.")]
PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the figure to FILE (.png, .pdf, .svg).")
]

# What the running command has printed as part of its result.
shown_paragraphs: set[str] = set()


@dataclass(frozen=True)
class Commands:
    """Where a plugin adds commands: `main` for `jaxlik NAME`, `simulate` for its subcommands."""

    main: typer.Typer
    simulate: typer.Typer


def show(result: Result, as_json: bool = False) -> None:
    """Print a result to standard output, as text or as strict JSON."""
    if as_json:
        print(json.dumps(strict_json(result.to_dict()), indent=2, allow_nan=False))
    else:
        print(result)
        shown_paragraphs.update(block for block in result.blocks() if isinstance(block, str))
