"""The counts that `jaxlik rates` analyses: from a file, or from --counts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxlik import InputError
from jaxlik.plugins.rates.command.options import parse_pair, refuse_given
from jaxlik.toolkit import DataTable
from jaxlik.toolkit.commands import read_studies

_NAMED_WEIGHTS = ("mh", "ivs", "inv", "mn", "iv")
_PAIRED_COLUMNS = ("both", "first", "second", "neither")
_METAFOR_CELLS = ("ai", "bi", "ci", "di")


class GivenCounts(NamedTuple):
    """The positional arguments of an analysis, and what their source settles."""

    arrays: list[Any]
    paired: bool
    family: str | None
    weights: Any
    labels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class CountsWanted:
    """The options that decide what is read."""

    contrast: str | None
    family: str | None
    paired: bool
    stratified: bool
    weights: str | None

    @contextmanager
    def read(
        self, data: str | None, counts: str | None, reading: dict[str, Any]
    ) -> Iterator[GivenCounts]:
        """The counts, for a `with` block that analyses them."""
        if data is not None and counts is None:
            with read_studies(data, self._from_table, **reading) as given:
                yield given
            return
        if data is not None or counts is None:
            raise InputError("give either a DATA file or one table, as in --counts 12/16 1/16")
        refuse_given("is for a DATA file, not for --counts", **reading)
        numbers = _paired_cells(counts) if self.paired else _arms(counts)
        yield GivenCounts(numbers, self.paired, self.family, self.weights)

    def _from_table(self, table: DataTable) -> GivenCounts:
        if self.paired or all(name in table for name in _PAIRED_COLUMNS):
            in_metafor_form = "both" not in table and all(name in table for name in _METAFOR_CELLS)
            names = _METAFOR_CELLS if in_metafor_form else _PAIRED_COLUMNS
            cells = [table.numbers(name, kind="count") for name in names]
            return GivenCounts(cells, True, self.family, None, table.labels)
        found = table.counts(
            family=self.family,
            default_family="binomial",
            arms=None if self.contrast is None else 1 if self.contrast == "rate" else 2,
            empty_arms=self.stratified,
        )
        arrays = [part for part in (found.x1, found.n1, found.x2, found.n2) if part is not None]
        return GivenCounts(arrays, False, found.family, self._weights(table), table.labels)

    def _weights(self, table: DataTable) -> Any:
        if self.weights is None or self.weights in _NAMED_WEIGHTS:
            return self.weights
        if self.weights not in table:
            raise InputError(
                f"--weights must be one of {', '.join(_NAMED_WEIGHTS)}, or a column of"
                f" {table.source}; got {self.weights!r}"
            )
        return table.numbers(self.weights, kind="nonnegative")


def _arms(counts: str) -> list[float]:
    arms = counts.split()
    if not 1 <= len(arms) <= 2:
        hint = "; for the four cells of paired data add --paired" * (len(arms) == 4)
        raise InputError(f"--counts takes one or two arms, as in 12/16 1/16; got {counts!r}{hint}")
    return [number for arm in arms for number in parse_pair("--counts", arm, "/", "12/16")]


def _paired_cells(counts: str) -> list[float]:
    try:
        both, first, second, neither = map(float, counts.replace(",", " ").split())
    except ValueError:
        raise InputError(
            "with --paired, --counts takes the pairs with an event on both occasions, the first"
            f" only, the second only and neither, as in 1 1 7 12; got {counts!r}"
        ) from None
    return [both, first, second, neither]
