"""How a coverage study counts its replicates, and what it reports."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jaxlik.display import Result, Table
from jaxlik.notes import Note, Noted
from jaxlik.simulation.coverage.tallies import AT_NULL, median_length
from jaxlik.simulation.runner.rules import PRESENT_RULE

if TYPE_CHECKING:
    import pandas as pd

_TOTALS = ("reps", "failed", "on_boundary", "unidentified")
_BY_METHOD = ("coverage", "mc_se", "error_lower", "error_upper", "undefined")
_OUTCOMES = (*_TOTALS, *_BY_METHOD, "mc_se_lower", "mc_se_upper")
POWER = ("power", "mc_se_power")
LENGTH = ("median_length", "mc_se_length")


def summarise_cell(counts: Mapping[str, int], reps: int, methods: Sequence[str]) -> dict[str, Any]:
    """The shares of a cell of a coverage study, with their Monte Carlo errors, as in `Study`.

    Args:
        counts: "failed", "on_boundary" and "unidentified", and for each method "NAME/lower",
            "NAME/upper" and "NAME/undefined".
        reps: All the cell's replicates.
        methods: The methods' names.

    Example:
        >>> counts = {"failed": 0, "on_boundary": 0, "unidentified": 0}
        >>> counts |= {"t/lower": 3, "t/upper": 2, "t/undefined": 0}
        >>> summarise_cell(counts, 100, ["t"])["coverage"]
        {'t': 0.95}
    """
    cell: dict[str, Any] = {"reps": reps} | {name: counts[name] for name in _TOTALS[1:]}
    cell |= {name: {} for name in _OUTCOMES[len(_TOTALS) :]}
    for method in methods:
        lower, upper, undefined = (counts[f"{method}/{k}"] for k in ("lower", "upper", "undefined"))
        defined = reps - counts["failed"] - undefined
        cell["undefined"][method] = undefined
        for share, error, count in (
            ("coverage", "mc_se", defined - lower - upper),
            ("error_lower", "mc_se_lower", lower),
            ("error_upper", "mc_se_upper", upper),
        ):
            rate = count / defined if defined else math.nan
            cell[share][method] = rate
            cell[error][method] = math.sqrt(rate * (1 - rate) / max(defined, 1))
    return cell


def summarise_power(counts: Mapping[str, Any], reps: int, methods: Sequence[str]) -> dict[str, Any]:
    at_null = {n.removeprefix(AT_NULL): c for n, c in counts.items() if n.startswith(AT_NULL)}
    shares = summarise_cell(at_null, reps, methods)
    power = {method: 1 - share for method, share in shares["coverage"].items()}
    return dict(zip(POWER, (power, shares["mc_se"]), strict=True))


def summarise_lengths(counts: Mapping[str, Any], methods: Sequence[str]) -> dict[str, Any]:
    medians = {method: median_length(counts.get(f"{method}/length", {})) for method in methods}
    return {name: {m: pair[i] for m, pair in medians.items()} for i, name in enumerate(LENGTH)}


def reserved_among(names: Sequence[str], extras: Sequence[str]) -> list[str]:
    """Those of `names` that a cell's results would overwrite."""
    return [name for name in names if name in (*_OUTCOMES, *extras, "method")]


@dataclass(frozen=True, repr=False)
class Study(Result, Noted):
    """A coverage study; from `simulate`.

    Each of the `cells` holds its settings; the counts "reps", "failed", "on_boundary" and
    "unidentified"; and by method "coverage", "error_lower" (the lower limit is above the truth),
    "error_upper", their Monte Carlo errors "mc_se", "mc_se_lower" and "mc_se_upper", and the count
    "undefined". A share is among the replicates that neither failed nor left the method undefined.

    With a false `null` a cell also has "power" and "mc_se_power", and with intervals
    "median_length" and "mc_se_length"; `extras` lists those that are there.

    `reml` lists the mean's parameters if the tests are on the restricted likelihood. A `joint` test
    has no sides, so all its rejections of the truth are in "error_lower".

    `rule` is that of the default method, and is an earlier one only for a folder's stored counts.
    """

    cells: list[dict[str, Any]]
    interest: str
    level: float
    seed: int
    seconds: dict[str, float]
    null: float | None = None
    extras: tuple[str, ...] = ()
    notes: Sequence[Note] = field(default_factory=list)
    reml: Sequence[str] = ()
    joint: bool = False
    rule: int = PRESENT_RULE

    @property
    def settings(self) -> list[str]:
        """The names of the cells' settings."""
        results = (*_OUTCOMES, *self.extras)
        return list({name: None for cell in self.cells for name in cell if name not in results})

    def blocks(self) -> list[Table | str]:
        blocks: list[Table | str] = []
        headings = ["method", "coverage", "MC s.e.", "lower error", "upper error", "undefined"]
        shown = [name for name in (POWER[0], LENGTH[0]) if name in self.extras]
        headings += [name.replace("_", " ") for name in shown]
        columns = (*_BY_METHOD, *shown)
        power = (
            ""
            if self.null is None
            else f"Power is for the test of {self.interest} = {self.null:g}. "
        )
        sides = "A lower error is a lower limit above the truth. "
        if self.joint:
            sides = "The test is joint, so all its errors count as lower. "
        region = "regions" if self.joint else "intervals"
        likelihood = " on the restricted likelihood" * bool(self.reml)
        for cell in self.cells:
            label = "".join(f"{name} = {cell[name]}, " for name in self.settings if name in cell)
            title = (
                f"{label}{cell['reps']:,} data sets: {cell['failed']:,} failed, "
                f"{cell['on_boundary']:,} on a bound, {cell['unidentified']:,} not identified"
            )
            rows = [[m, *(cell[column][m] for column in columns)] for m in cell["coverage"]]
            blocks.append(Table(headings, rows, title))
        return [
            *blocks,
            f"Coverage of {100 * self.level:g}% {region} for {self.interest}{likelihood}, among "
            "the data sets on which the fits succeeded and the method is defined. "
            f"{sides}{power}Compiled in {self.seconds['compile']:.1f} s, ran in "
            f"{self.seconds['run']:.1f} s.",
            *self.warnings,
        ]

    def to_dict(self) -> dict[str, Any]:
        """The study as plain values."""
        return vars(self) | self._remarks()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each cell and method."""
        import pandas as pd

        return pd.DataFrame(
            {name: cell.get(name) for name in self.settings}
            | {"method": method}
            | {name: cell[name] if name in _TOTALS else cell[name][method] for name in _OUTCOMES}
            | {name: cell[name][method] for name in self.extras}
            for cell in self.cells
            for method in cell["coverage"]
        )
