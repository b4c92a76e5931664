"""The result of a test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table
from jaxlik.errors import RELATIONS
from jaxlik.inference.testing.methods import ByMethod
from jaxlik.models.parameters import listed
from jaxlik.notes import Note, Noted

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Statistic:
    """One method's statistic and p-value, NaN where undefined.

    `flags` says what happened on the way. `mc_se` is the statistic's Monte Carlo standard
    error, which is 0 unless the model is simulated.
    """

    statistic: float
    pvalue: float
    flags: tuple[str, ...] = ()
    mc_se: float = 0.0

    @property
    def mc_error(self) -> float:
        """Another name for `mc_se`."""
        return self.mc_se


@dataclass(frozen=True, kw_only=True)
class KenwardRoger(Statistic):
    """Kenward and Roger's test. In a batch, each number is an array.

    `statistic` is a t statistic with `df` degrees of freedom, and `se` the adjusted standard error
    behind it. In a joint test it is an F statistic, `df` is the denominator's, and `se` is None.
    """

    df: float
    se: float | None


@dataclass(frozen=True, repr=False)
class Test(Result, Noted, ByMethod[Statistic]):
    """A test of one value of the interest, by every method; from `fit.test`.

    `statistics` maps each method to its `Statistic`, which is also an attribute: `test.rstar`.
    `constrained` holds the estimates under the null. `nuisance_adjustment` and
    `information_adjustment` add up to rstar - r.
    """

    __test__ = False  # pytest would collect it by its name

    interest: str
    null: float
    alternative: str
    estimate: float
    se: float
    statistics: dict[str, Statistic]
    constrained: dict[str, Any]
    nuisance_adjustment: float
    information_adjustment: float
    notes: list[Note]

    def blocks(self) -> list[Table | str]:
        simulated = any(each.mc_se != 0 for each in self.statistics.values())
        columns = ["method", "statistic", "p-value", "Monte Carlo error"][: 4 if simulated else 3]
        rows = [
            [name, each.statistic, each.pvalue, each.mc_se][: len(columns)]
            for name, each in self.statistics.items()
        ]
        title = (
            f"Test of {self.interest} = {self.null:g} against {self.interest} "
            f"{RELATIONS[self.alternative]} {self.null:g} (estimate {self.estimate:.4g})"
        )
        return [Table(columns, rows, title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The test as plain values, with the methods under "tests"."""
        fields = {name: value for name, value in vars(self).items() if name != "statistics"}
        constrained = {
            name: np.asarray(value).tolist() for name, value in listed(self.constrained).items()
        }
        return fields | {"constrained": constrained, "tests": self._methods()} | self._remarks()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each method."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._methods(), orient="index").rename_axis("method")

    def _methods(self) -> dict[str, dict[str, Any]]:
        return {n: vars(each) | {"mc_error": each.mc_se} for n, each in self.statistics.items()}
