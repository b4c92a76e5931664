"""The result of a test."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxlik.display import Result, Table
from jaxlik.inference.assembly import METHODS

if TYPE_CHECKING:
    import pandas as pd

_RELATIONS = {"two-sided": "!=", "less": "<", "greater": ">"}


def normal_pvalue(statistic: float, alternative: str) -> float:
    """The p-value of a standard normal statistic that is large when the truth exceeds the null."""
    if alternative == "two-sided":
        return math.erfc(abs(statistic) / math.sqrt(2))
    return 0.5 * math.erfc((statistic if alternative == "greater" else -statistic) / math.sqrt(2))


@dataclass(frozen=True)
class Statistic:
    """One method's statistic and p-value, NaN where undefined.

    `flags` says what happened on the way. `mc_error` is the statistic's Monte Carlo standard
    error, which is 0 unless the model is simulated.
    """

    statistic: float
    pvalue: float
    flags: tuple[str, ...] = ()
    mc_error: float = 0.0


@dataclass(frozen=True, repr=False)
class Test(Result):
    """A test of one value of the interest, by four methods; from `fit.test`.

    `constrained` holds the estimates under the null. `nuisance_adjustment` and
    `information_adjustment` add up to rstar - r.
    """

    __test__ = False  # pytest would collect it by its name

    interest: str
    null: float
    alternative: str
    estimate: float
    se: float
    wald: Statistic
    r: Statistic
    rstar: Statistic
    rstar_boundary: Statistic
    constrained: dict[str, Any]
    nuisance_adjustment: float
    information_adjustment: float
    warnings: list[str]

    def blocks(self) -> list[Table | str]:
        simulated = any(getattr(self, method).mc_error != 0 for method in METHODS)
        columns = ["method", "statistic", "p-value", "Monte Carlo error"][: 4 if simulated else 3]
        rows = [
            [name, each["statistic"], each["pvalue"], each["mc_error"]][: len(columns)]
            for name, each in self._methods().items()
        ]
        title = (
            f"Test of {self.interest} = {self.null:g} against {self.interest} "
            f"{_RELATIONS[self.alternative]} {self.null:g} (estimate {self.estimate:.4g})"
        )
        return [Table(columns, rows, title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The test as plain values, with the methods under "tests"."""
        fields = {name: value for name, value in vars(self).items() if name not in METHODS}
        constrained = {
            k: getattr(v, "tolist", lambda v=v: v)() for k, v in self.constrained.items()
        }
        return fields | {"constrained": constrained, "tests": self._methods()}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each method."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._methods(), orient="index").rename_axis("method")

    def _methods(self) -> dict[str, dict[str, Any]]:
        return {method: dict(vars(getattr(self, method))) for method in METHODS}
