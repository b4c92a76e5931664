"""The `audit` command."""

from typing import Annotated

import typer

from jaxlik.toolkit.commands import Commands, JsonOption, show


def register(commands: Commands) -> None:
    commands.main.command("audit", epilog="Example: jaxlik audit --json")(audit)


def audit(
    seed: Annotated[int, typer.Option(help="Decides the points of comparison.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Check the published formulas of Guolo and of Laud against derived values.

    Prints which agree and which differ, each of those with its corrected form.
    """
    from jaxlik.plugins.audit import run

    show(run(seed=seed), as_json)
