"""The names that a user gives to a vector's elements, or to the rows of a covariance matrix."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError

# What may stand between a row and a column, as in "G[a,b]", "G[a, b]" and "G[a][b]".
_SEPARATORS = (",", ", ", "][")


class Element(NamedTuple):
    parameter: str
    place: tuple[int, ...]  # in a matrix, the row is never beyond the column

    def of(self, values: Mapping[str, Any]) -> Any:
        """Its value among the parameters' `values`, which may have leading axes."""
        value = values[self.parameter][..., *self.place]
        return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def checked_names(names: Iterable[str] | None, start: np.ndarray) -> tuple[str, ...]:
    """The `names` of a parameter that starts at `start`, or none."""
    if names is None:
        return ()
    if isinstance(names, str | bytes | Set) or not np.iterable(names):
        raise InputError(f"names must be a list of strings, in order; got {names!r}")
    given: list[object] = list(names)
    for name in given:
        is_number = isinstance(name, int | np.integer) and not isinstance(name, bool)
        if not (is_number or (isinstance(name, str) and name.strip())):
            raise InputError(f"each of the names must be a string that is not blank; got {name!r}")
    texts = tuple(map(str, given))
    if not start.ndim:
        raise InputError(
            f"names are for a vector's elements, but the start is the single number {start:g}; "
            f"give one for each name, such as np.full({len(texts)}, {start:g})"
        )
    if len(texts) != len(start):
        part = "element" if start.ndim == 1 else "row"
        raise InputError(
            f"names must have one name for each {part}, which makes {len(start)}; got {len(texts)}"
        )
    for name, count in Counter(texts).items():
        if count > 1:
            raise InputError(f"names must all differ, but {name!r} is given {count} times")
    for index, name in enumerate(texts):
        if name.strip().isdecimal() and index != int(name) < len(texts):
            raise InputError(
                f"the name {name!r} is given to element {index}, but reads as the index of element "
                f"{int(name)}; put a letter before it, as in 'g{name.strip()}'"
            )
    return texts


def spellings(parameter: str, names: tuple[str, ...], axes: int) -> dict[str, Element]:
    """Every label of a named parameter's elements, by name and by index."""
    keys = [(key, index) for index, name in enumerate(names) for key in (name, str(index))]
    found: dict[str, Element] = {}
    for chosen in itertools.product(keys, repeat=axes):
        element = Element(parameter, tuple(sorted(index for _, index in chosen)))
        for separator in _SEPARATORS:
            label = f"{parameter}[{separator.join(key for key, _ in chosen)}]"
            if found.setdefault(label, element) != element:
                raise InputError(f"with these names, {label!r} could mean two elements")
    return found
