"""The result of the stratified simulation."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxlik import Note
from jaxlik.plugins.rates.flags import announce
from jaxlik.plugins.rates.released_names import with_released_names
from jaxlik.plugins.rates.results import NotedResult, percent
from jaxlik.toolkit import StudyCounts, Table, summarise_cell

if TYPE_CHECKING:
    import pandas as pd

_AXES = ("pattern", "i2", "allocation", "strata")
_TALLIED = {"lower": "left", "upper": "right", "undefined": "undefined"}  # as folders store them


@dataclass(frozen=True, repr=False, eq=False)
class StratifiedStudy(NotedResult):
    """The result of `simulate`.

    Each of `cells` has its settings, and by method the `coverage`, `error_lower` (the lower limit
    is above the truth), `error_upper`, and their Monte Carlo standard errors `mc_se`, `mc_se_lower`
    and `mc_se_upper`. These are shares of the data sets that
    gave an interval. The others are counted: `failed` have no informative stratum, and those
    `undefined` for a method have too few. `on_boundary` counts the data sets whose
    DerSimonian–Laird τ² is 0, and `clipped` those with a true rate moved into its range.
    """

    cells: tuple[dict[str, Any], ...]
    settings: Mapping[str, Any]
    seconds: Mapping[str, float]
    title: str

    @classmethod
    def from_counts(
        cls, study: StudyCounts, settings: Mapping[str, Any], title: str
    ) -> "StratifiedStudy":
        """The shares, from what the runner counted."""
        cells = tuple(
            _summary(cell, counts, study.reps, settings["methods"])
            for cell, counts in zip(study.cells, study.counts, strict=True)
        )
        troubles: list[Any] = [("failed", (), "had no informative stratum, and are left out")]
        troubles += [
            ("undefined", (name,), f"gave {name} no interval, and are left out for it")
            for name in settings["methods"]
        ]
        troubles.append(("clipped", (), "had a stratum's true rate moved into its range"))
        notes: tuple[Note, ...] = ()
        for code, methods, what in troubles:
            if count := sum(cell[code][methods[0]] if methods else cell[code] for cell in cells):
                sentence = f"{count:,} of {study.reps * len(cells):,} data sets {what}."
                notes += announce({code: sentence}, *methods)
        return cls(cells, settings, study.seconds, title, notes=notes)

    def blocks(self) -> Sequence[Table | str]:
        settings, reps = self.settings, self.cells[0]["reps"]
        methods, nominal = settings["methods"], (1 - settings["level"]) / 2

        def table(side: str, meaning: str) -> Table:
            rows = [
                [
                    *(f"{cell[axis]:.3g}" for axis in _AXES),
                    *(_share(cell[f"error_{side}"][name]) for name in methods),
                ]
                for cell in self.cells
            ]
            heading = f"{side.capitalize()} error ({meaning}), nominally {nominal:.4g}"
            return Table(["pattern", "I² %", "n1/n2", "strata", *methods], rows, heading)

        return [
            f"{self.title}: {percent(settings['level'])} intervals on strata of mean size"
            f" {settings['size']}, at p1 = {settings['p1']:g} and p2 = {settings['p2']:g}; the"
            f" strata's p2 is uniform within ± {percent(settings['spread'])}. {reps:,} data sets a"
            f" row, so a standard error of {math.sqrt(nominal * (1 - nominal) / reps):.2g} at the"
            " nominal rate.",
            table("upper", "the upper limit is below the truth"),
            table("lower", "the lower limit is above the truth"),
            *(f"Warning: {sentence}" for sentence in self.warnings),
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "settings": {**self.settings, "methods": list(self.settings["methods"])},
            "cells": copy.deepcopy(list(self.cells)),
            "seconds": dict(self.seconds),
            "warnings": list(self.warnings),
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each cell and method."""
        import pandas as pd

        return pd.DataFrame(
            {
                **{name: cell[name] for name in (*_AXES, "reps", "failed")},
                "method": method,
                **{name: each[method] for name, each in cell.items() if isinstance(each, dict)},
            }
            for cell in self.cells
            for method in self.settings["methods"]
        )


def _summary(
    cell: Mapping[str, Any], counts: Mapping[str, int], reps: int, methods: Sequence[str]
) -> dict[str, Any]:
    errors = {
        f"{m}/{k}": counts[f"{m}:{stored}"] for m in methods for k, stored in _TALLIED.items()
    }
    summary = summarise_cell({**counts, **errors, "unidentified": 0}, reps, methods)
    return with_released_names({**cell, **summary, "clipped": counts["clipped"]})


def _share(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.4f}"
