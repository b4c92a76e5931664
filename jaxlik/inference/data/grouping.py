"""A long data frame, with one row for each measurement, as units."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError, warn
from jaxlik.inference.data import arrays as checked
from jaxlik.models.parameters import unknown_name

if TYPE_CHECKING:
    import pandas as pd


class Units(NamedTuple):
    """The three arguments of `model.fit`; from `units`.

    Attributes:
        y: One row for each group, labelled by it, and NaN where it has no outcome.
        covariates: Each column by name, laid out like `y`.
        observed: True where `y` holds an outcome.
    """

    y: "pd.DataFrame"
    covariates: dict[str, np.ndarray]
    observed: np.ndarray


def units(
    frame: Any,
    group: str,
    outcome: str,
    *,
    occasion: str | None = None,
    matrices: Mapping[str, Any] | None = None,
) -> Units:
    """Gather the rows of each group into one unit, for `model.fit(*units)`.

    Groups come in the order of their first rows. A row whose outcome is NaN counts as not
    observed, with a warning. In the model, `x[name]` is the group's vector of that column.

    Args:
        frame: A data frame, or a mapping of columns, with one row for each measurement.
        group: The column that says which unit a row belongs to.
        outcome: The column of outcomes.
        occasion: A column whose sorted values are the places in every unit's vector, for a
            covariance that belongs to the occasions. Without it a group's rows keep their order.
        matrices: More covariates, each with one row for each row of `frame`: design matrices.

    Example:
        >>> frame = {"child": ["a", "b", "a"], "age": [8, 10, 10], "height": [128, 141, 139]}
        >>> y, covariates, observed = units(frame, "child", "height", occasion="age")
        >>> y.loc["b"].tolist(), observed.tolist()
        ([nan, 141.0], [[True, True], [False, True]])
    """
    import pandas as pd

    columns, matrices = checked.columns(frame), checked.columns(matrices)
    for name in (group, outcome, *([] if occasion is None else [occasion])):
        if name not in columns:
            raise InputError(unknown_name("column", name, list(columns)))
    for name in matrices.keys() & columns.keys():
        raise InputError(f"{name!r} names both a column and one of the matrices")
    columns |= matrices
    checked.check_same_rows(columns)
    for name, column in columns.items():
        if np.shape(column)[:1] != np.shape(columns[group]):
            raise InputError(
                f"{name!r} has shape {np.shape(column)}, but there are {len(columns[group])} rows; "
                "a design matrix may have dropped the rows that hold NaN"
            )

    def codes(name: str, sort: bool) -> tuple[np.ndarray, Any]:
        numbers, labels = pd.factorize(pd.Series(columns[name]), sort=sort)
        for row in np.flatnonzero(numbers < 0):
            raise InputError(f"{name!r} is missing in row {row} (counting from 0)")
        return numbers, labels.rename(name)

    outcomes = checked.numbers(f"the outcome {outcome!r}", columns[outcome])
    if not outcomes.size:
        raise InputError("the frame has no rows")
    rows, groups = codes(group, sort=False)
    if occasion is None:
        places = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        occasions = pd.RangeIndex(places.max() + 1)
    else:
        places, occasions = codes(occasion, sort=True)
    for row in np.flatnonzero(pd.Series(rows * len(occasions) + places).duplicated()):
        raise InputError(
            f"{group} {groups[rows[row]]} has two rows with {occasion} {occasions[places[row]]}"
        )
    if lacking := int(np.isnan(outcomes).sum()):
        warn(f"{outcome} is missing in {lacking} of {len(rows)} rows, which count as not observed.")

    layout = _Layout(rows, places, (len(groups), len(occasions)))
    y = layout.spread(outcomes)
    covariates = {name: layout.covariate(c) for name, c in columns.items() if name != outcome}
    return Units(pd.DataFrame(y, groups, occasions), covariates, ~np.isnan(y))


class _Layout(NamedTuple):
    """Where each row of the frame goes."""

    rows: np.ndarray
    places: np.ndarray
    shape: tuple[int, int]

    def spread(self, values: np.ndarray) -> np.ndarray:
        table = np.full(self.shape + values.shape[1:], np.nan, np.result_type(values, float))
        table[self.rows, self.places] = values
        return table

    def covariate(self, column: Any) -> np.ndarray:
        """A column that belongs to the groups, or to the places, is known where there is no row."""
        try:
            values = checked.numbers("a column", column)
        except InputError:  # refused later, if the model reads it
            return self.spread(np.asarray(column, object))
        whole = np.asarray(column).dtype.kind in "iu"
        for axis, owners in enumerate((self.rows, self.places)):
            firsts = values[np.unique(owners, return_index=True)[1]]
            if np.array_equal(firsts[owners], values):
                known = np.expand_dims(firsts.astype(int if whole else float), 1 - axis)
                return np.array(np.broadcast_to(known, self.shape + values.shape[1:]))
        table = self.spread(values)
        return table.astype(int) if whole and not np.isnan(table).any() else table
