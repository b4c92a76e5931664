"""A user's columns as arrays, and the one check of counts, with errors that name the element."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxlik import InputError
from jaxlik.inference.data import arrays as data

__all__ = [
    "as_array",
    "check_events",
    "check_same_rows",
    "checked_arms",
    "common_shape",
    "finite_array",
    "refuse",
    "study_labels",
]

_LARGEST_COUNT = 1e15  # sums of a table's cells stay exact in double precision
_USE_POISSON = "(for exposure times use family 'poisson')"


def as_array(name: str, values: Any) -> np.ndarray:
    """A copy of `values` as floats, with NaN for whatever is missing or masked.

    Args:
        name: What an error calls the values.
        values: Numbers, an array or a pandas column.

    Example:
        >>> as_array("y", [1, None])
        array([ 1., nan])
    """
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if hasattr(values, "iloc"):
            values = values.to_numpy(na_value=np.nan, dtype=float)
        return np.asarray(np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None


def finite_array(name: str, values: Any, labels: Sequence[str] | None = None) -> np.ndarray:
    """`values` as finite floats: of any shape, or with `labels` one for each study.

    Args:
        name: What an error calls the values.
        values: Numbers, an array or a pandas column.
        labels: The studies' labels, by which an error names the row.

    Example:
        >>> finite_array("dose", [5, 10], ["A", "B"])
        array([ 5., 10.])
    """
    numbers = as_array(name, values)
    if labels is not None and numbers.shape != (len(labels),):
        raise InputError(
            f"{name} must have one value for each of the {len(labels)} studies; "
            f"its shape is {numbers.shape}"
        )
    fault = "it is missing or infinite, and must be finite"
    refuse(~np.isfinite(numbers), labels, name, numbers, fault)
    return numbers


def study_labels(labels: Any, count: int) -> tuple[str, ...]:
    """The labels of `count` studies as text; their numbers from 1 if `labels` is None.

    Args:
        labels: The user's labels, or None.
        count: The number of studies.

    Example:
        >>> study_labels(None, 2)
        ('1', '2')
    """
    names = tuple(map(str, range(1, count + 1) if labels is None else labels))
    if len(names) != count:
        raise InputError(f"there are {count} studies, but {len(names)} labels")
    return names


def refuse(
    bad: Any, labels: Sequence[str] | None, name: str, values: np.ndarray, fault: str
) -> None:
    """Raise `InputError` for the first `bad` element, named by its study or else by its index.

    Args:
        bad: A mask over `values`.
        labels: The studies' labels, or None to name an element by its index.
        name: What an error calls the values.
        values: The values, with the studies along the first axis.
        fault: What is wrong with a bad value.

    Example:
        >>> dose = as_array("dose", [5, -1])
        >>> refuse(dose < 0, ["A", "B"], "dose", dose, "it cannot be negative")
        Traceback (most recent call last):
        jaxlik.errors.InputError: study B: dose is -1.0; it cannot be negative
    """
    for at in np.argwhere(bad)[:1]:
        if labels is None:
            raise InputError(f"{_element(name, values, at)}: {fault}")
        shown = np.squeeze(values[at[0]]).tolist()
        raise InputError(f"study {labels[at[0]]}: {name} is {shown}; {fault}")


def check_same_rows(covariates: Any = None, **given: Any) -> None:
    """Raise `InputError` for pandas columns sorted differently: rows are paired by position.

    Args:
        covariates: A data frame, a mapping of columns, or None.
        **given: The other columns, by name. Any that is not a pandas object passes.

    Example:
        >>> check_same_rows({"dose": [5, 10]}, y=[0.1, 0.3])
    """
    others = covariates.items() if hasattr(covariates, "items") else ()
    data.check_same_rows(given | {f"covariate {k}" if k in given else k: v for k, v in others})


def common_shape(arrays: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    """The shape to which the named arrays broadcast.

    Args:
        arrays: The arrays, by the names that an error should use.

    Example:
        >>> common_shape({"x": as_array("x", [1, 2]), "n": as_array("n", 9)})
        (2,)
    """
    try:
        return np.broadcast_shapes(*(values.shape for values in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
        raise InputError(f"the shapes do not match: {shapes}") from None


def check_events(
    name: str, values: np.ndarray, labels: Sequence[str] | None, whole: bool, hint: str = ""
) -> None:
    """Raise `InputError` unless `values` are counts; fractions pass unless `whole`.

    Args:
        name: What an error calls the values.
        values: Finite numbers.
        labels: The studies' labels, or None to name an element by its index.
        whole: Refuse fractions.
        hint: Advice to add where a fraction is refused.

    Example:
        >>> check_events("deaths", as_array("deaths", [0, 3]), None, whole=True)
    """
    refuse(values < 0, labels, name, values, "a count cannot be negative")
    if whole:
        fault = f"a count must be a whole number {hint}".strip()
        refuse(values != np.round(values), labels, name, values, fault)
        fault = f"a count cannot exceed {_LARGEST_COUNT:g}"
        refuse(values > _LARGEST_COUNT, labels, name, values, fault)


def checked_arms(
    given: Mapping[str, Any],
    family: str,
    labels: Sequence[str] | None = None,
    *,
    whole: bool = False,
    allow_empty: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Check counts of events in trials or exposures.

    Args:
        given: Each arm's events and then its size, by name: x1, n1, x2, n2.
        family: "binomial", whose events cannot exceed the size, or "poisson".
        labels: The studies' labels; each column then has one value for each. Without labels the
            arrays broadcast together, and an error names an element by its index.
        whole: Refuse fractional events and trials.
        allow_empty: Accept an arm of 0 events in a size of 0.

    Returns:
        The events and the sizes, each with the arms along its first axis.

    Example:
        >>> checked_arms({"x": [1, 2], "n": 10}, "binomial")
        (array([[1., 2.]]), array([[10., 10.]]))
    """
    check_same_rows(**given)
    arrays = {name: finite_array(name, values, labels) for name, values in given.items()}
    shape, names = common_shape(arrays), list(arrays)
    for events, size in zip(names[::2], names[1::2], strict=True):
        x, n = arrays[events], arrays[size]
        check_events(events, x, labels, whole)
        refuse(n < 0, labels, size, n, "trials and exposures cannot be negative")
        empty = (n == 0) & ((x > 0) | (not allow_empty))
        refuse(empty, labels, size, n, "the arm is empty; its size must be above 0")
        if family == "binomial":
            check_events(size, n, labels, whole, _USE_POISSON)
            rule = f"events cannot exceed the trials {_USE_POISSON}"
            for at in np.argwhere(x > n)[: labels is None]:
                raise InputError(
                    f"{_element(events, x, at)} is more than {_element(size, n, at)}: {rule}"
                )
            refuse(x > n, labels, events, x, f"that exceeds {size}, and {rule}")
    full = [np.broadcast_to(values, shape) for values in arrays.values()]
    return np.stack(full[::2]), np.stack(full[1::2])


def _element(name: str, values: np.ndarray, at: np.ndarray) -> str:
    """ "x1[3] = 7", for the element of `values` that broadcasts to the position `at`."""
    own = tuple(int(i) for i in at[len(at) - values.ndim :] % np.array(values.shape, int))
    return f"{name}{list(own) if own else ''} = {values[own]:.15g}"
