"""A user's columns, one value a study, as arrays; with errors that name the study."""

from typing import Any

import numpy as np

from jaxlik import InputError


def as_array(name: str, values: Any) -> np.ndarray:
    try:
        if hasattr(values, "iloc"):
            values = values.to_numpy(na_value=np.nan, dtype=float)
        return np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def refuse(bad: Any, labels: tuple[str, ...], name: str, values: np.ndarray, fault: str) -> None:
    for index in np.argwhere(bad)[:1, 0]:
        raise InputError(
            f"study {labels[index]}: {name} is {np.squeeze(values[index]).tolist()}; {fault}"
        )


def check_same_rows(covariates: Any, **given: Any) -> None:
    """Rows are paired by position, which is wrong for pandas objects sorted differently."""
    columns = [*given.items(), *(covariates.items() if hasattr(covariates, "items") else ())]
    indexed = [(name, column.index) for name, column in columns if hasattr(column, "iloc")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]) and set(index) == set(indexed[0][1]):
            raise InputError(
                f"{indexed[0][0]} and {name} have the same row labels in different orders; "
                "sort them alike"
            )
