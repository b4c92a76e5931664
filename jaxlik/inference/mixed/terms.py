"""The terms of a mixed model's covariance, as users give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.errors import InputError, check_choice

STRUCTURES = ("us", "cs", "ar1")


class RandomEffects:
    """Normal effects for each level of a grouping, as `(x | g)` gives them in lme4.

    Args:
        name: The name of their parameter. That is a variance if there is one effect, and otherwise
            a covariance matrix, or a vector of variances if they are not `correlated`.
        groups: Each row's level. The levels of a nested factor need labels of their own.
        Z: The columns that the effects multiply, one row for each outcome. The default is a
            random intercept.
        names: One for each column of `Z`.
        correlated: Whether one level's effects may be correlated.

    Attributes:
        levels: The distinct `groups`, sorted.

    Example:
        >>> import jaxlik as jl
        >>> jl.RandomEffects("tau2", ["b", "a", "b"]).levels.tolist()
        ['a', 'b']
    """

    def __init__(
        self,
        name: str,
        groups: ArrayLike,
        Z: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        correlated: bool = True,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"random effects need a name for their parameter; got {name!r}")
        self.name = name
        self.levels, self.codes = _coded(f"the groups of {name!r}", groups)
        rows = len(self.codes)
        self.Z = np.ones((rows, 1)) if Z is None else checked_columns(f"Z of {name!r}", Z)
        if len(self.Z) != rows:
            raise InputError(f"{name!r} has {rows} rows of groups but {len(self.Z)} rows of Z")
        self.size = self.Z.shape[1]
        self.names = checked_names(f"Z of {name!r}", names, self.size)
        self.correlated = bool(correlated) and self.size > 1

    def __repr__(self) -> str:
        return f"RandomEffects({self.name!r}: {self.size} for each of {len(self.levels)} levels)"


class RepeatedMeasures:
    """Residuals that are correlated between the visits of one subject.

    Args:
        structure: "us" is any covariance matrix, the parameter "Sigma". "cs" has one variance
            "sigma2" and one correlation "rho", which may be negative. "ar1" has the variance
            "sigma2", and the correlation "rho" to the power of the lag.
        subjects: Each row's subject.
        visits: Each row's visit. A subject may miss any, and has at most one row for each.
        order: All the visits in order; by default the distinct `visits`, sorted. A lag is a
            difference of places in this list.

    Example:
        >>> import jaxlik as jl
        >>> jl.RepeatedMeasures("ar1", subjects=[1, 1, 2], visits=[0, 4, 4]).order.tolist()
        [0, 4]
    """

    def __init__(
        self,
        structure: str,
        subjects: ArrayLike,
        visits: ArrayLike,
        *,
        order: ArrayLike | None = None,
    ) -> None:
        check_choice("structure", structure, STRUCTURES)
        self.structure = structure
        self.levels, self.codes = _coded("subjects", subjects)
        self.order, self.places = _coded("visits", visits)
        if len(self.places) != len(self.codes):
            raise InputError(
                f"there are {len(self.codes)} rows of subjects but {len(self.places)} of visits"
            )
        if order is not None:
            self._reorder(np.asarray(order))
        self._check_visits()

    def __repr__(self) -> str:
        counts = f"{len(self.levels)} subjects at {len(self.order)} visits"
        return f"RepeatedMeasures({self.structure!r}: {counts})"

    def _reorder(self, order: np.ndarray) -> None:
        place = {visit: k for k, visit in enumerate(order.reshape(-1).tolist())}
        if order.ndim != 1 or len(place) < len(order):
            raise InputError(f"order must list each visit once; got {order.tolist()}")
        for visit in self.order.tolist():
            if visit not in place:
                raise InputError(f"the visit {visit!r} is not in the order {order.tolist()}")
        self.places = np.array([place[visit] for visit in self.order.tolist()])[self.places]
        self.order = order

    def _check_visits(self) -> None:
        visits = self.order.tolist()
        cells, counts = np.unique(self.codes * len(visits) + self.places, return_counts=True)
        for cell in cells[counts > 1]:
            subject, place = divmod(int(cell), len(visits))
            raise InputError(
                f"the subject {self.levels.tolist()[subject]!r} has more than one row at the "
                f"visit {visits[place]!r}"
            )
        if len(self.codes) == len(self.levels):
            raise InputError("no subject has two visits, so their correlation cannot be estimated")
        if self.structure == "us":
            for place in sorted(set(range(len(visits))) - set(self.places.tolist())):
                raise InputError(f"no row is at the visit {visits[place]!r}, so it has no variance")


def checked_columns(what: str, values: ArrayLike) -> np.ndarray:
    """A finite matrix; a vector is one column."""
    try:
        matrix = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a matrix of numbers: {error}") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"{what} must have rows and columns; got shape {matrix.shape}")
    for row, column in np.argwhere(~np.isfinite(matrix)):
        raise InputError(
            f"{what} is {matrix[row, column]} in row {row}, column {column} (counting from 0)"
        )
    return matrix


def checked_names(what: str, names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != count or len(set(given)) != count:
        raise InputError(f"{what} needs {count} distinct names; got {list(given)}")
    return given


def _coded(what: str, labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted levels, and each row's place among them."""
    labels = np.asarray(labels)
    if labels.ndim != 1 or not len(labels):
        raise InputError(f"{what} must be one label for each row; got shape {labels.shape}")
    try:
        missing = np.flatnonzero((labels != labels) | (labels == None))  # noqa: E711
        if not len(missing):
            return np.unique(labels, return_inverse=True)
    except TypeError:
        raise InputError(f"{what} must be all numbers or all text, with none missing") from None
    raise InputError(f"{what} lack a label in row {missing[0]} (counting from 0)")
