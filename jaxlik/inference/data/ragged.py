"""Lists of vectors of different lengths, padded to one array."""

from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError


class RaggedTable(NamedTuple):
    values: np.ndarray  # NaN beyond each vector's end
    present: np.ndarray


def pad(what: str, nested: Any) -> RaggedTable | None:
    """`nested` as one array, or None if NumPy can read it as it is."""
    try:
        array = np.asarray(nested)
        if array.dtype != object or array.ndim == 0 or not any(map(np.ndim, array.flat[:1])):
            return None
    except ValueError:
        pass
    try:
        parts = [pad(what, part) or _whole(part) for part in nested]
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    if len({part.values.ndim for part in parts}) > 1:
        raise InputError(
            f"{what} mixes numbers, vectors or matrices; give every unit the same kind"
        )
    shape = (len(parts), *np.max([part.values.shape for part in parts], axis=0).astype(int))
    padded = RaggedTable(np.full(shape, np.nan), np.zeros(shape, bool))
    for index, part in enumerate(parts):
        corner: tuple[Any, ...] = (index, *map(slice, part.values.shape))
        padded.values[corner], padded.present[corner] = part
    return padded


def padded_like(what: str, nested: Any, present: np.ndarray) -> Any:
    """`nested` padded as y was, where y is `present`. Anything that is not ragged is kept."""
    padded = pad(what, nested)
    if padded is None or padded.present.all():
        return nested if padded is None else padded.values
    own = padded.present.any(axis=tuple(range(present.ndim, padded.present.ndim)))
    if own.shape != present.shape[-own.ndim :] or np.any(own != present):
        raise InputError(f"{what} holds vectors of different lengths, which are not those of y")
    return padded.values


def _whole(part: Any) -> RaggedTable:
    if np.ma.is_masked(part) or np.asarray(part).dtype.kind in "cmM":
        raise TypeError("it holds masked, complex or time values")
    values = np.asarray(part, float)
    return RaggedTable(values, np.ones(values.shape, bool))
