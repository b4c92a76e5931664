"""The rows of a data frame that a formula can use, and the groups that they fall into."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlik import InputError, Note
from jaxlik.toolkit.columns import check_same_rows

if TYPE_CHECKING:
    import pandas as pd

_MOST_LISTED = 12


class Groups(NamedTuple):
    """A grouping's `name`, its `levels` in order, and each row's place among those."""

    name: str
    levels: tuple[str, ...]
    codes: np.ndarray

    def lies_within(self, other: "Groups") -> bool:
        """Whether each of these groups belongs to one of the `other`'s."""
        return len(np.unique(self.codes * len(other.levels) + other.codes)) == len(self.levels)


class Rows(NamedTuple):
    """The formula's columns in the complete rows, and in all rows; and the labels of the rest."""

    complete: "pd.DataFrame"
    given: "pd.DataFrame"
    dropped: tuple[str, ...]
    notes: list[Note]

    @property
    def labels(self) -> list[str]:
        return [str(label) for label in self.complete.index]


def complete_rows(frame: object, names: Sequence[str]) -> Rows:
    """The rows that have a value in each of these columns."""
    whole = _as_frame(frame)
    for name in names:
        if (count := list(whole.columns).count(name)) > 1:
            raise InputError(f"the data have {count} columns named {name!r}")
        if not count:
            known = listed([str(column) for column in whole.columns], 40)
            raise InputError(f"the data have no column {name!r}; the columns are {known}")
    if not len(whole):
        raise InputError("the data have no rows")
    given = whole[list(names)]
    missing = given.isna()
    lacking = missing.any(axis=1).to_numpy()
    columns = " or ".join(repr(name) for name in names if missing[name].any())
    if lacking.all():
        raise InputError(f"the data have no complete row: each lacks {columns}")
    dropped = tuple(str(label) for label in given.index[lacking])
    text = (
        f"Left out {len(dropped)} of {len(given)} rows for a missing {columns}: "
        f"row{'s' * (len(dropped) > 1)} {listed(dropped)}."
    )
    notes = [Note("dropped_rows", (), text)] if dropped else []
    return Rows(given[~lacking], given, dropped, notes)


def groups_of(frame: "pd.DataFrame", names: Sequence[str]) -> Groups:
    """The combinations of these columns that occur."""
    columns = [_levels_of(frame[name]) for name in names]
    codes = np.transpose([codes for _, codes in columns])
    combinations, of_rows = np.unique(codes, axis=0, return_inverse=True)
    levels = [
        ":".join(levels[code] for (levels, _), code in zip(columns, each, strict=True))
        for each in combinations
    ]
    return Groups(":".join(names), tuple(levels), of_rows.ravel())


def level_name(level: object) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    """ "a, b and c", cut short after `most`."""
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def _levels_of(column: "pd.Series") -> tuple[list[str], np.ndarray]:
    """Numbers and dates go by value, and text so that "week 2" comes before "week 10".

    Categories that were put in an order of their own keep it.
    """
    import pandas as pd

    factor = pd.Categorical(column).remove_unused_categories()
    levels = list(factor.categories)
    if all(isinstance(level, str) for level in levels) and not factor.ordered:
        is_default = levels in (sorted(levels), sorted(levels, key=str.casefold))
        factor = factor.reorder_categories(sorted(levels, key=_by_number) if is_default else levels)
    return [level_name(level) for level in factor.categories], np.asarray(factor.codes, dtype=int)


def _by_number(label: str) -> list[str | float]:
    pieces = re.split(r"((?:(?<![^\s=])-)?\d+(?:\.\d+)?)", label)
    return [float(piece) if place % 2 else piece.casefold() for place, piece in enumerate(pieces)]


def _as_frame(frame: object) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(frame, pd.DataFrame):
        return frame
    if not isinstance(frame, Mapping):
        raise InputError(
            "the data must be a pandas data frame, or a mapping of names to columns; got "
            f"{type(frame).__name__}"
        )
    check_same_rows(frame)
    try:
        return pd.DataFrame({name: pd.Series(each).array for name, each in frame.items()})
    except (TypeError, ValueError) as error:
        raise InputError(f"the data's columns do not make a table: {error}") from None
