"""The profile log-likelihood and the statistics along it."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 15


@dataclass(frozen=True, repr=False)
class Profile(Result):
    """Arrays with one entry for each of the interest's `values`, NaN where undefined.

    `loglik` is the profile log-likelihood. `modified_loglik` is Severini's modified profile
    log-likelihood, up to a constant. `flags` are those of any method at each value.
    """

    interest: str
    values: np.ndarray
    loglik: np.ndarray
    modified_loglik: np.ndarray
    wald: np.ndarray
    r: np.ndarray
    rstar: np.ndarray
    rstar_boundary: np.ndarray
    flags: list[tuple[str, ...]]
    warnings: list[str]

    def blocks(self) -> list[Table | str]:
        columns, count = self._columns(), len(self.values)
        shown = np.unique(np.linspace(0, count - 1, _ROWS_SHOWN).round().astype(int))
        rows = [[column[index] for column in columns.values()] for index in shown]
        title = f"Profile of {self.interest} ({len(shown)} of {count} values)"
        return [Table(list(columns), rows, title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The profile as plain lists."""
        return vars(self) | {name: column.tolist() for name, column in self._columns().items()}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each value."""
        import pandas as pd

        return pd.DataFrame(self._columns() | {"flags": self.flags})

    def _columns(self) -> dict[str, np.ndarray]:
        named = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in named if isinstance(value, np.ndarray)}
