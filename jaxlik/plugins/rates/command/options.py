"""The options that the rate commands share."""

from pathlib import Path
from typing import Annotated

import typer

from jaxlik import InputError
from jaxlik.plugins.rates.released_names import checked_side
from jaxlik.toolkit.figures import check_figure_path

ContrastOption = Annotated[
    str, typer.Option(metavar="NAME", help="rd (difference), rr (ratio), or (odds ratio), rate.")
]
FamilyOption = Annotated[str, typer.Option(metavar="NAME", help="binomial or poisson.")]
CcOption = Annotated[
    float, typer.Option(help="Continuity correction of a score method; 0.5 is conventional.")
]
OrBiasOption = Annotated[
    bool, typer.Option("--or-bias", help="Apply Laud's later bias correction to the odds ratio.")
]
VarianceFactorOption = Annotated[
    bool,
    typer.Option(
        "--variance-factor/--no-variance-factor",
        help="Multiply a score's variance by N/(N-1), as published. Without it, mn is the interval"
        " of Mee, Koopman or Tango.",
    ),
]
PriorOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="A,B",
        help="For mover-b: Beta(A, B), or for Poisson rates A events in exposure B."
        " Give it twice for a prior on each arm.",
    ),
]
SideOption = Annotated[
    str | None,
    typer.Option(metavar="upper|lower", help="The error that --plot draws. Default: upper."),
]


def parse_prior(given: list[str] | None) -> list[float] | list[list[float]] | None:
    """One pair, or a pair for each arm."""
    if not given:
        return None
    pairs = [parse_pair("--prior", text, ",", "0.5,0.5") for text in given]
    return pairs[0] if len(pairs) == 1 else pairs


def parse_pair(flag: str, text: str, separator: str, example: str) -> list[float]:
    """Two numbers with `separator` between them."""
    try:
        first, second = map(float, text.split(separator))
    except ValueError:
        raise InputError(f"{flag} takes two numbers, as in {example}; got {text!r}") from None
    return [first, second]


def refuse_given(reason: str, **options: object) -> None:
    """Raise `InputError` if any of the options was given."""
    for name, value in options.items():
        if value not in (None, False, []):
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def side_to_plot(side: str | None, plot: Path | None) -> str:
    """The side to draw. This checks the figure's options before the long work starts."""
    check_figure_path(plot)
    if plot is None:
        refuse_given("needs --plot", side=side)
    return checked_side("upper" if side is None else side, "--side")
