"""The profile log-likelihood and the statistics along it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table
from jaxlik.inference.testing.methods import ByMethod
from jaxlik.notes import Note, Noted

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 15


@dataclass(frozen=True, repr=False)
class Profile(Result, Noted, ByMethod[np.ndarray]):
    """Arrays with one entry for each of the interest's `values`, NaN where undefined.

    `loglik` is the profile log-likelihood. `modified_loglik` is Severini's modified profile
    log-likelihood, up to a constant. `statistics` has each method's array, which is also an
    attribute: `profile.rstar`. `flags` are those of any method at each value.
    `range` is the interest's own, with an infinite end where none is known.
    `on_boundary` names, at each value, the parameters that the constrained fit puts on a bound.
    """

    interest: str
    values: np.ndarray
    loglik: np.ndarray
    modified_loglik: np.ndarray
    statistics: dict[str, np.ndarray]
    flags: list[tuple[str, ...]]
    notes: list[Note]
    range: tuple[float, float]
    on_boundary: list[tuple[str, ...]] = field(default_factory=list)

    def blocks(self) -> list[Table | str]:
        columns, count = self._columns(), len(self.values)
        shown = np.unique(np.linspace(0, count - 1, _ROWS_SHOWN).round().astype(int))
        rows = [[column[index] for column in columns.values()] for index in shown]
        title = f"Profile of {self.interest} ({len(shown)} of {count} values)"
        return [Table(list(columns), rows, title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The profile as plain lists."""
        columns = {name: column.tolist() for name, column in self._columns().items()}
        return {"interest": self.interest, **columns, "flags": self.flags} | self._remarks()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each value."""
        import pandas as pd

        return pd.DataFrame(self._columns() | {"flags": self.flags})

    def _columns(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self, name) for name in ("values", "loglik", "modified_loglik")}
        return own | self.statistics
