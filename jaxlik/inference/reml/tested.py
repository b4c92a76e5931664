"""The results of tests on the restricted likelihood."""

from dataclasses import dataclass
from typing import cast

from jaxlik.display import Table
from jaxlik.inference.reml.kenward_roger import KENWARD_ROGER
from jaxlik.inference.results.interval import Interval
from jaxlik.inference.results.joint import JointTest
from jaxlik.inference.results.test import KenwardRoger, Test


@dataclass(frozen=True, repr=False)
class RemlTest(Test):
    """A `Test` on the restricted likelihood; from `reml.test`. `estimate` and `se` are REML's."""

    @property
    def kenward_roger(self) -> KenwardRoger | None:
        """Their t test. There is none for a variance."""
        return cast(KenwardRoger | None, self.statistics.get(KENWARD_ROGER))

    def blocks(self) -> list[Table | str]:
        lines = ["These tests are on the restricted likelihood."]
        if self.kenward_roger:
            lines.append(f"kenward_roger is a t on {self.kenward_roger.df:.4g} degrees of freedom.")
        table, *notes = super().blocks()
        return [table, " ".join(lines), *notes]


@dataclass(frozen=True, repr=False)
class RemlJointTest(JointTest):
    """A `JointTest` on the restricted likelihood; from `reml.joint_test`."""

    @property
    def kenward_roger(self) -> KenwardRoger | None:
        """Their F test. There is none if a variance is among the interests."""
        return cast(KenwardRoger | None, self.statistics.get(KENWARD_ROGER))

    def blocks(self) -> list[Table | str]:
        lines = ["These tests are on the restricted likelihood."]
        if test := self.kenward_roger:
            lines.append(
                f"kenward_roger is an F on {self.df} and {test.df:.4g} degrees of freedom."
            )
        held, table, *notes = super().blocks()
        return [held, table, " ".join(lines), *notes]


class RemlInterval(Interval):
    """An `Interval` on the restricted likelihood, whose `estimate` is REML's."""

    _ESTIMATE = "REML estimate"
