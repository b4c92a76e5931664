"""A user's outcomes and covariates as checked arrays."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.data import ragged
from jaxlik.inference.data.missing import unobserved_entries
from jaxlik.models.parameters import Named


class Outcomes(NamedTuple):
    values: np.ndarray
    observed: np.ndarray | None  # None if there is no mask and nothing was padded
    present: np.ndarray | None  # where vectors of different lengths have entries


def outcomes(y: Any, observed: Any, batch_axes: int = 0, infinite: bool = False) -> Outcomes:
    """`y` as floats that are finite where `observed`, with the units first after the batch.

    `infinite` lets them be anything but NaN.
    """
    values, present = ragged.pad("y", y) or (numbers("y", y), None)
    if values.ndim - batch_axes not in (1, 2):
        shapes = "(data sets, n) or (data sets, n, d)" if batch_axes else "(n,) or (n, d)"
        raise InputError(f"y must have shape {shapes} for n units; got {values.shape}")
    if values.size == 0:
        raise InputError(f"y is empty: its shape is {values.shape}")
    seen = None if present is None or present.all() else present
    if observed is not None:
        if present is not None:
            observed = ragged.padded_like("observed", observed, present)
        seen = _mask(numbers("observed", observed), values.shape, batch_axes, present)
    hint = ", or marked as not observed by `observed=`" if observed is None else " where observed"
    excused = (np.isinf(values) & infinite) | (False if seen is None else ~seen)
    _check_finite("y", values, excused, hint)
    return Outcomes(values, seen, present)


def _mask(
    marks: np.ndarray, shape: tuple[int, ...], batch_axes: int, present: np.ndarray | None
) -> np.ndarray:
    if marks.shape not in (shape, shape[batch_axes:]):
        raise InputError(f"observed must have the shape of y, {shape}; got {marks.shape}")
    if present is not None:
        marks = np.where(present, marks, 0.0)
    for wrong in marks[(marks != 0) & (marks != 1)][:1]:
        raise InputError(f"observed must hold True and False, or 1 and 0; it holds {wrong:g}")
    if not marks.any():
        raise InputError("observed is false everywhere, so there are no data")
    return np.broadcast_to(marks == 1, shape)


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


def covariate(
    name: str, column: Any, leading: tuple[int, ...], observed: np.ndarray | None = None
) -> np.ndarray:
    """One covariate as floats whose shape starts with `leading`. A scalar is repeated.

    They are finite, except beside an outcome that is not `observed`.
    """
    values = numbers(f"the covariate {name!r}", column)
    if values.ndim == 0:
        values = np.full(leading, values)
    if values.shape[: len(leading)] != leading:
        raise InputError(
            f"the covariate {name!r} has shape {values.shape}, but must start with {leading} "
            "to match y"
        )
    if observed is None:
        _check_finite(name, values, False)
    else:
        beside = unobserved_entries(values.shape, observed, len(leading) - 1)
        _check_finite(name, values, beside, " where y is observed")
    return values


def is_whole(column: Any, values: np.ndarray) -> bool:
    """Whether a covariate could index a vector: it is of integers, or would be but for NaN."""
    if np.isfinite(values).all():
        return np.asarray(column).dtype.kind in "iu"
    return bool(np.all(~np.isfinite(values) | (values == np.round(values))))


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


def numbers(what: str, values: Any) -> np.ndarray:
    """`values` as an array of floats, which may hold NaN."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked values; put NaN there, and give `observed=`")
    try:
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"its type is {np.asarray(values).dtype}")
        return np.array(values, dtype=float, copy=None if _is_view(values) else True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None


def _is_view(values: Any) -> bool:
    """A read-only array needs no private copy, and a broadcast one would grow in it."""
    return isinstance(values, np.ndarray) and not values.flags.writeable


def _check_finite(name: str, values: np.ndarray, excused: Any, hint: str = "") -> None:
    for position in np.argwhere(~(np.isfinite(values) | excused))[:1]:
        fault = "NaN" if np.isnan(values[*position]) else "infinite"
        where = ", ".join(map(str, position))
        raise InputError(f"{name}[{where}] is {fault}; it must be finite{hint}")
