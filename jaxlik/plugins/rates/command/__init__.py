"""The rate plugin's commands."""

from jaxlik.plugins.rates.command import analyse, coverage, simulate
from jaxlik.toolkit import commands as shared


def register(commands: shared.Commands) -> None:
    """Add `rates`, `coverage` and `simulate rates`."""
    for contents in ("counts", "proportions", "rates", "pairs"):
        shared.offer(contents, "jaxlik rates")
    commands.main.command(
        "rates",
        cls=analyse.CommandWithCounts,
        epilog="\b\nExamples:\n  jaxlik rates --counts 12/16 1/16 --contrast rr\n"
        "  jaxlik rates --paired --counts 1 1 7 12\n"
        "  jaxlik rates example:bcg --stratified --contrast or --method tdas --plot forest.png",
    )(analyse.analyse)
    commands.main.command(
        "coverage",
        epilog="\b\nExample:\n  jaxlik coverage --n1 150 --n2 50 --method scas,mn --plot rd.png",
    )(coverage.coverage)
    commands.simulate.command(
        "rates",
        epilog="\b\nExample:\n  jaxlik simulate rates --strata 10 --allocation 1:1 --pattern 1",
    )(simulate.simulate)
