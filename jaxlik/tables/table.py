"""The table that `read_table` returns."""

import warnings
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxlik.errors import InputError, check_choice, warn
from jaxlik.tables import cells, estimates
from jaxlik.tables.columns import KINDS, Columns, MissingValueError
from jaxlik.tables.contents import offering_columns, refuse_other_contents
from jaxlik.tables.counts import FAMILIES, Counts, has_counts, read_arms
from jaxlik.tables.estimates import SIX_COLUMNS, ArmEstimates, Effects
from jaxlik.tables.names import CORRELATIONS, LAYOUTS, MEANS, TREATED
from jaxlik.tables.samples import Correlations, Means, read_correlations, read_means

if TYPE_CHECKING:
    import pandas as pd

_SIX = SIX_COLUMNS.replace(",", ", ")
# For each layout: the test for it, its description, and the mapping that would supply it.
_READERS = {
    "counts": (has_counts, "counts (x1, n1, x2, n2)", "x1=COLUMN,n1=COLUMN,x2=COLUMN,n2=COLUMN"),
    "effects": (
        estimates.has_effects,
        "effects (y with v or se)",
        "y=COLUMN,v=COLUMN or ratio=COLUMN,lower=COLUMN,upper=COLUMN",
    ),
    "arm_estimates": (estimates.has_arm_estimates, f"estimates ({_SIX})", "eta.obs=COLUMN,..."),
}


Read = TypeVar("Read")


class DataTable:
    """A file's rows, from `read_table`. Columns are checked as they are asked for.

    A value that cannot be used raises `InputError` with its file, row, column and text.
    """

    def __init__(self, columns: Columns, family: str | None = None, part: str = "") -> None:
        self._columns, self._family, self._part = columns, family, part

    def __len__(self) -> int:
        return len(self._columns.grid.lines)

    def __contains__(self, name: str) -> bool:
        return self._columns.has(name)

    def __repr__(self) -> str:
        return f"<DataTable {self.source!r}: {len(self)} rows of {list(self.names)}>"

    @property
    def source(self) -> str:
        """The file's name, as messages give it."""
        return self._columns.grid.source

    @property
    def part(self) -> str:
        """Which rows these are and what was derived from them, in words; it may be empty."""
        return "; ".join(filter(None, (self._part, self._columns.derivation)))

    @property
    def measure(self) -> str | None:
        """The effect that a Cochrane review shows, or that `effects` took from ratios.

        It is a name such as "log hazard ratio" or "mean difference", or None if nothing says.
        """
        return self._columns.measure

    @property
    def names(self) -> tuple[str, ...]:
        """The column names; a column without one goes by its position, as "#1"."""
        return tuple(name or f"#{place}" for place, name in enumerate(self._columns.names, 1))

    @property
    def lines(self) -> tuple[int, ...]:
        """Each row's number in the file, as an editor or a spreadsheet shows it."""
        return tuple(self._columns.grid.lines)

    @property
    def labels(self) -> tuple[str, ...]:
        """Each row's study label, or "1", "2", ... if the file has no label column."""
        return self._columns.labels()

    @property
    def used(self) -> dict[str, str]:
        """What has been read so far, and from which of the file's columns."""
        return dict(self._columns.used)

    @property
    def unused_mapping(self) -> tuple[str, ...]:
        """The names in `columns=` that nothing has read so far, the study label aside."""
        columns = self._columns
        return tuple(
            match.name
            for match in columns.mapped.values()
            if match.index not in columns.used_indices and match != columns.label
        )

    def layout(self, *accepted: str) -> str:
        """The first of "counts", "effects" and "arm_estimates" in `accepted` that the file has.

        A layout that `columns=` speaks of goes before one that the header happens to hold.
        """
        columns, accepted = self._columns, accepted or tuple(LAYOUTS)
        for name in accepted:
            check_choice("layout", name, LAYOUTS)
        asked = [n for n in accepted if any(match.mapped for match in columns.matches(LAYOUTS[n]))]
        for name in (*asked, *accepted):
            if _READERS[name][0](columns):
                return name
        if asked:
            return asked[0]
        with offering_columns(columns, *_contents_of(accepted)):
            return self._nearest_layout(accepted)

    def counts(
        self,
        *,
        family: str | None = None,
        default_family: str | None = None,
        arms: int | None = 2,
        empty_arms: bool = False,
    ) -> Counts:
        """Events with their trials or exposures.

        The family is `family`, or else the one that the column names or the example settle, or
        else `default_family`. `arms` is 2, 1 for a single rate, or None for whichever is there.
        With `empty_arms`, an arm may have no events in a size of 0.
        """
        for choice in (each for each in (family, default_family) if each is not None):
            check_choice("family", choice, FAMILIES)
        if arms not in (1, 2, None):
            raise InputError(f"arms must be 1, 2 or None; got {arms!r}")
        accepted = ["counts"] if arms == 2 else ["counts", "proportions", "rates"]
        columns, default_family = self._columns, self._family or default_family
        with offering_columns(columns, *accepted):
            if not columns.matches(TREATED.events):
                wanted = _READERS["counts"][1] if arms != 1 else "counts in one arm (x, n)"
                self._expect(wanted, accepted, LAYOUTS["counts"])
            return read_arms(columns, family, default_family, arms, empty_arms)

    def means(self) -> Means:
        """The mean, standard deviation and size of each of two arms."""
        with offering_columns(self._columns, "means"):
            self._expect("means (m1, sd1, n1, m2, sd2, n2)", ["means"], MEANS[0] + MEANS[1], True)
            return read_means(self._columns)

    def correlations(self) -> Correlations:
        """Correlations with the sizes of their samples."""
        with offering_columns(self._columns, "correlations"):
            self._expect("correlations (r, n)", ["correlations"], CORRELATIONS[0], True)
            return read_correlations(self._columns)

    def effects(
        self,
        *,
        effect: str | None = None,
        variance: str | None = None,
        se: str | None = None,
        missing: bool = False,
        limits_level: float | str | None = None,
    ) -> Effects:
        """Effects and variances, from the columns named here or else from the usual names.

        Standard errors are squared. With `missing`, a row may lack its effect.

        Ratios with confidence limits give their logs. `limits_level` is the level of those limits,
        or a column of levels; by default it is the one that the file states, or else 0.95.
        """
        columns = self._columns
        with offering_columns(columns, *_contents_of(["effects"])):
            if (
                effect in (None, "y")
                and variance is None
                and se is None
                and not estimates.reads_ratios(columns)
            ):
                self._expect(_READERS["effects"][1], ["effects"], LAYOUTS["effects"])
            return estimates.read_effects(columns, effect, variance, se, limits_level, missing)

    def arm_estimates(self) -> ArmEstimates:
        """The six columns of control rate regression: both estimates, then their covariance."""
        return estimates.read_arm_estimates(self._columns)

    def numbers(
        self, name: str, *, kind: str = "finite", missing: bool | np.ndarray = False
    ) -> np.ndarray:
        """One column as floats. With `missing`, an empty or NA cell gives NaN.

        `missing` may also say for each row whether it may lack its value.
        `kind` is "finite", "positive", "nonnegative", "count", or "any" to allow infinities.
        """
        check_choice("kind", kind, KINDS)
        match = self._columns.named(name)
        values = self._columns.numbers(match.index, kind, missing)
        self._columns.use(name, match)
        return values

    def frame(
        self, names: Sequence[str], *, factors: Collection[str] = (), missing: Collection[str] = ()
    ) -> "pd.DataFrame":
        """The columns `names` as a data frame: floats for numbers, categories for text.

        A column of mostly numbers with some text is an error, unless it is in `factors`, which
        are always categories. Only the columns in `missing` may have missing values.
        """
        import pandas as pd

        frame = pd.DataFrame(index=range(len(self)))
        for name in names:
            match = self._columns.named(name)
            column = self._columns.grid.columns[match.index]
            present = [cell for cell in column if not cells.is_missing(cell)]
            numbers = sum(map(cells.is_number, present))
            if name not in factors and 2 * numbers >= len(present):
                frame[name] = self.numbers(name, missing=name in missing)
                continue
            if name not in factors and numbers:
                warn(f"{self.source}: {name!r} mixes text and numbers, and was read as a factor")
            values = self._levels(match.index, name in missing)
            levels = sorted(set(filter(None, values)), key=_level_order)
            frame[name] = pd.Categorical(values, categories=levels)
            self._columns.use(name, match)
        return frame

    def drop_missing(self, read: Callable[["DataTable"], Read]) -> Read:
        """What `read` makes of this table, once the rows that lack a value for it are gone.

        The table loses those rows, and a warning names them.

        Args:
            read: A function that takes all it needs from the table. It is called until it meets
                no missing value.

        Example:
            >>> import io, warnings
            >>> from jaxlik.tables import read_table
            >>> table = read_table(io.StringIO("study,y,v\\nA,1,2\\nB,3,NA"))
            >>> with warnings.catch_warnings(action="ignore"):
            ...     table.drop_missing(DataTable.effects).y, table.labels
            (array([1.]), ('A',))
        """
        whole, headings = self._columns, []
        while True:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    result = read(self)
                break
            except MissingValueError as error:
                headings.append(repr(error.heading))
                if error.rows.all():
                    raise InputError(
                        f"{self.source} has no complete row: each lacks {' or '.join(headings)}"
                    ) from None
                self._columns = self._columns.take(~error.rows)
        if headings:
            lost = ~np.isin(whole.positions, self._columns.positions)
            warn(
                f"{self.source}: left out {lost.sum()} of {len(lost)} rows for a missing "
                f"{' or '.join(headings)}: {whole.describe_rows(lost)}"
            )
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        return result

    def drop_not_estimable(self) -> int:
        """Leave out the counts that a Cochrane review calls not estimable, and return how many.

        Rows without usable data are gone already. This takes those with no events in either arm,
        or with nothing but events: they have no ratio, but they do have a difference. A warning
        names them.
        """
        before, shown = len(self), self._columns.shown
        if shown is not None:
            self._columns = self._columns.without_not_estimable(shown.not_estimable)
        return before - len(self)

    def _nearest_layout(self, accepted: Sequence[str]) -> str:
        """Reading a layout that is nearly there names the very column that it lacks."""
        columns, wanted = self._columns, " or ".join(_READERS[name][1] for name in accepted)
        refuse_other_contents(columns, wanted, accepted)
        for name in accepted:
            if len(columns.matches(LAYOUTS[name])) >= 2:
                return name
        fix = " or ".join(_READERS[name][2] for name in accepted)
        if "arm_estimates" in accepted and 6 in (len(self.names), sum(map(bool, columns.names))):
            fix += f" or, if they are the six estimates in that order, --columns {SIX_COLUMNS}"
        columns.lacks(wanted, fix)

    def _expect(
        self, wanted: str, accepted: Sequence[str], names: Sequence[str], if_absent: bool = False
    ) -> None:
        """Say what the file holds instead, unless the user's mapping speaks of `names`."""
        found = self._columns.matches(names)
        if not (found if if_absent else any(match.mapped for match in found)):
            refuse_other_contents(self._columns, wanted, accepted)

    def _levels(self, index: int, missing: bool) -> list[str | None]:
        columns = self._columns
        column = columns.grid.columns[index]
        levels = [None if cells.is_missing(cell) else cells.text(cell) for cell in column]
        columns.require_values(index, np.array([level is None and not missing for level in levels]))
        spellings: dict[str, str] = {}
        for level in filter(None, dict.fromkeys(levels)):
            if (other := spellings.setdefault(level.casefold(), level)) != level:
                warn(
                    f"{self.source}, column {columns.grid.heading(index)!r}: {cells.quoted(other)} "
                    f"and {cells.quoted(level)} were read as different levels"
                )
        return levels


def _contents_of(layouts: Sequence[str]) -> list[str]:
    return [*layouts, *["ratios_with_limits"] * ("effects" in layouts)]


def _level_order(level: str) -> tuple[bool, float, str]:
    """Numbers by value, then text by the alphabet: the first level is a formula's reference."""
    value = cells.number(level, ".")
    return (value is None, value or 0.0, level.casefold() + level)
