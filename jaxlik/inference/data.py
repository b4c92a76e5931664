"""A user's outcomes and covariates as checked arrays."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.errors import InputError
from jaxlik.models.parameters import Named


def outcomes(y: Any, batch_axes: int = 0) -> np.ndarray:
    """`y` as finite floats, with the units on the first axis after the batch."""
    values = _numbers("y", y)
    if values.ndim - batch_axes not in (1, 2):
        shapes = "(data sets, n) or (data sets, n, d)" if batch_axes else "(n,) or (n, d)"
        raise InputError(f"y must have shape {shapes} for n units; got {values.shape}")
    if values.size == 0:
        raise InputError(f"y is empty: its shape is {values.shape}")
    return _finite("y", values)


def columns(covariates: Any) -> dict[str, Any]:
    """The covariates by name, not yet checked: a model may use only some of them."""
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping):
        return {str(name): column for name, column in covariates.items()}
    if not hasattr(covariates, "columns"):
        raise InputError(
            "covariates must be a mapping of names to arrays, or a data frame; "
            f"got {type(covariates).__name__}"
        )
    names = [str(name) for name in covariates.columns]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two columns of the covariates are named {name!r}")
    return {str(name): covariates[name] for name in covariates.columns}


def check_same_rows(columns: Mapping[str, Any]) -> None:
    """Raise `InputError` if two pandas columns have the same rows in different orders.

    Rows are paired by position, which would be silently wrong for those.

    Args:
        columns: The columns by name. Any that is not a pandas object passes.

    Example:
        >>> check_same_rows({"events": [1, 2], "trials": [10, 20]})
    """
    indexed = [(name, column.index) for name, column in columns.items() if hasattr(column, "iloc")]
    for (first, rows), (second, others) in itertools.combinations(indexed, 2):
        if not rows.equals(others) and set(rows) == set(others):
            raise InputError(
                f"{first} and {second} have the same row labels in different orders; "
                "sort them alike"
            )


def covariate(name: str, column: Any, leading: tuple[int, ...]) -> np.ndarray:
    """One covariate as finite floats whose shape starts with `leading`. A scalar is repeated."""
    values = _numbers(f"the covariate {name!r}", column)
    if values.ndim == 0:
        values = np.full(leading, values)
    if values.shape[: len(leading)] != leading:
        raise InputError(
            f"the covariate {name!r} has shape {values.shape}, but must start with {leading} "
            "to match y"
        )
    return _finite(name, values)


class Recorder(Named):
    """Covariates that note which of them a model reads."""

    def __init__(self, values: Mapping[str, Any], read: set[str]) -> None:
        super().__init__("covariate", values)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        self._read.add(name)
        return value

    def get(self, name: str, default: Any = None) -> Any:
        self._read.update({name} & self.keys())
        return super().get(name, default)

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]


def _numbers(what: str, values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked values; remove those units or fill them in")
    try:
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"its type is {np.asarray(values).dtype}")
        return np.array(values, dtype=float, copy=None if _is_view(values) else True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None


def _is_view(values: Any) -> bool:
    """A read-only array needs no private copy, and a broadcast one would grow in it."""
    return isinstance(values, np.ndarray) and not values.flags.writeable


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    for position in np.argwhere(~np.isfinite(values))[:1]:
        fault = "NaN" if np.isnan(values[*position]) else "infinite"
        raise InputError(f"{name}[{', '.join(map(str, position))}] is {fault}; it must be finite")
    return values
