"""Tables of counts, and the checks that stand between a user's arrays and the methods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik import InputError
from jaxlik.plugins.rates.contrasts import Comparison
from jaxlik.plugins.rates.families import Family

_LARGEST_COUNT = 1e15  # sums of a table's cells stay exact in double precision
_EXPOSURE_RANGE = (1e-20, 1e20)  # third moments stay clear of overflow


@dataclass(frozen=True)
class Counts:
    """Events `x` in trials or exposure `n`. The first axis is the arm.

    The methods take the shape (arms, data sets, strata); a single table is one stratum.
    """

    x: np.ndarray
    n: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one arm."""
        return self.x.shape[1:]

    def take(self, index: Any, axis: int = 0) -> "Counts":
        """The tables at the integer positions `index` along an axis of `shape`."""
        return Counts(self.x.take(index, axis + 1), self.n.take(index, axis + 1))

    def reshape(self, *shape: int) -> "Counts":
        """The same tables in another shape."""
        arms = len(self.x)
        return Counts(self.x.reshape(arms, *shape), self.n.reshape(arms, *shape))

    def plus_half(self, family: Family, where: Any = True) -> "Counts":
        """With 0.5 added to each cell of the chosen tables. An exposure is not a cell."""
        added = np.asarray(where, float)
        return Counts(self.x + added / 2, self.n + added * family.has_trials)

    def smallest_cell(self, family: Family) -> np.ndarray:
        """The smallest cell of each table."""
        return family.smallest_cell(self.x, self.n).min(0)

    def size_weights(self) -> np.ndarray:
        """n₁n₂/N, the Mantel–Haenszel weights; n for a single rate."""
        return 1 / (1 / self.n).sum(0)

    def columns(self) -> dict[str, np.ndarray]:
        """x1, n1 and, with two arms, x2, n2."""
        return {
            f"{letter}{arm + 1}": values[arm]
            for arm in range(len(self.x))
            for letter, values in (("x", self.x), ("n", self.n))
        }


def checked_counts(
    comparison: Comparison,
    x1: ArrayLike,
    n1: ArrayLike,
    x2: ArrayLike | None,
    n2: ArrayLike | None,
) -> Counts:
    """The user's arrays, broadcast together, or an `InputError` naming the first bad element."""
    if comparison.arms == 1 and (x2 is not None or n2 is not None):
        raise InputError("contrast 'rate' describes one arm: leave out x2 and n2")
    if comparison.arms == 2 and (x2 is None or n2 is None):
        raise InputError(
            f"contrast {comparison.contrast.name!r} compares two arms: give x2 and n2,"
            " or use contrast 'rate'"
        )
    given = list({"x1": x1, "n1": n1, "x2": x2, "n2": n2}.items())[: 2 * comparison.arms]
    arrays = {name: as_numbers(name, values) for name, values in given}
    shape = common_shape(arrays)
    for arm in range(1, comparison.arms + 1):
        x, n = arrays[f"x{arm}"], arrays[f"n{arm}"]
        _check_count(f"x{arm}", x)
        check_size(f"n{arm}", n, comparison.family)
        if comparison.family.has_trials and (x > n).any():
            at = _first(x > n)
            raise InputError(
                f"{_element(f'x{arm}', x, at)} is more than {_element(f'n{arm}', n, at)}:"
                " events cannot exceed trials (for exposure times use family 'poisson')"
            )
    full = [np.broadcast_to(values, shape) for values in arrays.values()]
    return Counts(np.stack(full[0::2]), np.stack(full[1::2]))


def as_numbers(name: str, values: Any) -> np.ndarray:
    """`values` as an array of finite floats."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        numbers: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    require(np.isfinite(numbers), name, numbers, "it is missing or not a finite number")
    return np.asarray(numbers)


def common_shape(arrays: dict[str, np.ndarray]) -> tuple[int, ...]:
    """The shape to which the named arrays broadcast."""
    try:
        return np.broadcast_shapes(*(values.shape for values in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
        raise InputError(f"the shapes do not match: {shapes}") from None


def check_size(name: str, n: np.ndarray, family: Family) -> None:
    """Raise `InputError` unless `n` holds numbers of trials, or exposures."""
    what = "trials" if family.has_trials else "exposure"
    require(n >= 0, name, n, f"{what} cannot be negative")
    require(n > 0, name, n, f"the arm is empty; its {what} must be positive")
    if family.has_trials:
        _check_count(name, n, " (for exposure times use family 'poisson')")
    else:
        low, high = _EXPOSURE_RANGE
        require((n >= low) & (n <= high), name, n, f"exposure must be from {low:g} to {high:g}")


def require(holds: np.ndarray, name: str, values: np.ndarray, cause: str) -> None:
    """Raise `InputError` for the first element of `values` where `holds` is false."""
    if not np.all(holds):
        raise InputError(f"{_element(name, values, _first(~holds))}: {cause}")


def _check_count(name: str, values: np.ndarray, hint: str = "") -> None:
    require(values >= 0, name, values, "a count cannot be negative")
    require(values == np.round(values), name, values, f"a count must be a whole number{hint}")
    require(values <= _LARGEST_COUNT, name, values, f"a count cannot exceed {_LARGEST_COUNT:g}")


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def _element(name: str, values: np.ndarray, at: tuple[int, ...]) -> str:
    """ "x1[3] = 7", for the element of `values` that broadcasts to the position `at`."""
    trailing = at[len(at) - values.ndim :]
    own = tuple(i % size for i, size in zip(trailing, values.shape, strict=True))
    index = f"[{', '.join(map(str, own))}]" if own else ""
    return f"{name}{index} = {values[own]:.15g}"
