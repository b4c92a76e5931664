"""The result of a joint test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table
from jaxlik.inference.results.test import Statistic
from jaxlik.inference.testing import messages, monte_carlo_error
from jaxlik.inference.testing.flags import Flag, flag_names
from jaxlik.inference.testing.joint import JointEvidence, JointHypothesis
from jaxlik.notes import Note, Noted

if TYPE_CHECKING:
    import pandas as pd

# Where the scalar test's words do not fit.
_REWORDED = {
    Flag.UNIDENTIFIED: "The data do not identify all of {name}, so there is no joint test.",
    Flag.GUARDED: "wstar: the correction to w is irregular, so it was allowed to weaken the "
    "evidence but not to add to it. `bootstrap` gives a second opinion.",
    Flag.INFINITE_ESTIMATE: "{methods}: an estimate is infinite, so Wald's statistic may be "
    "undefined, and w stands in for wstar.",
    Flag.MANY_NUISANCE: "wstar: this falls back on w, and with so many nuisance parameters w is "
    "biased. Its p-value can be far off. `bootstrap` allows for much of that bias.",
    Flag.NO_EXPECTATIONS: "wstar: w stands in for it, because the model's expectations could not "
    "be taken.",
    Flag.MOVING_SUPPORT: "wstar: w stands in for it, because the support moves with the "
    "parameters. Use `bootstrap`, which calibrates a joint test as `calibrate` does a single one.",
}


@dataclass(frozen=True, repr=False)
class JointTest(Result, Noted):
    """A test of several values at once; from `fit.joint_test`.

    Attributes:
        interests: The names of the values that were tested.
        null: What each was tested against.
        estimates: Their estimates.
        df: The degrees of freedom of the chi-squared distribution that gives the p-values.
        statistics: The `Statistic` of "wald", "w" and "wstar", which are also attributes.
        constrained: The parameters' estimates under the null.
        notes: All that needs care; `warnings` says it in words.
    """

    interests: list[str]
    null: np.ndarray
    estimates: np.ndarray
    df: int
    statistics: dict[str, Statistic]
    constrained: dict[str, Any]
    notes: list[Note]

    @property
    def wald(self) -> Statistic:
        """Wald's statistic."""
        return self.statistics["wald"]

    @property
    def w(self) -> Statistic:
        """The likelihood ratio statistic."""
        return self.statistics["w"]

    @property
    def wstar(self) -> Statistic:
        """Skovgaard's adjustment of w, guarded as `rstar_guarded` is. This is the one to report."""
        return self.statistics["wstar"]

    def blocks(self) -> list[Table | str]:
        simulated = self.wstar.mc_se != 0
        columns = ["method", "statistic", "p-value", "Monte Carlo error"][: 3 + simulated]
        rows = [
            [name, each.statistic, each.pvalue, each.mc_se or None][: len(columns)]
            for name, each in self.statistics.items()
        ]
        held = list(zip(self.interests, self.estimates, self.null, strict=True))
        title = f"Joint test on {self.df} degree{'s' * (self.df > 1)} of freedom"
        return [
            Table(["interest", "estimate", "null"], held, title),
            Table(columns, rows),
            *self.warnings,
        ]

    def to_dict(self) -> dict[str, Any]:
        """The test as plain values, with the methods under "tests"."""
        return {
            "interests": list(self.interests),
            "null": self.null.tolist(),
            "estimates": self.estimates.tolist(),
            "df": self.df,
            "tests": {name: dict(vars(each)) for name, each in self.statistics.items()},
            "constrained": {n: np.asarray(value).tolist() for n, value in self.constrained.items()},
            **self._remarks(),
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each method."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.to_dict()["tests"], orient="index").rename_axis("method")


def _pvalue(evidence: JointEvidence, statistic: Any) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(len(evidence.estimates), statistic))


def statistics_of(evidence: JointEvidence) -> dict[str, Statistic]:
    return {
        method: Statistic(
            float(value),
            _pvalue(evidence, value),
            flag_names(flags),
            evidence.mc_se if method == "wstar" else 0.0,
        )
        for method, (value, flags) in evidence.statistics.items()
    }


def notes_on(hypothesis: JointHypothesis, evidence: JointEvidence) -> list[Note]:
    flags = {method: each.flags for method, each in evidence.statistics.items()}
    name = f"({', '.join(hypothesis.names)})"
    notes = messages.explain(flags, name, "under the null", _REWORDED)
    if hypothesis.on_bound:
        text = (
            f"The null puts {' and '.join(hypothesis.on_bound)} on a bound, where the chi-squared "
            "distribution does not hold and the p-values are too large as a rule. Use `bootstrap`."
        )
        notes.append(Note("null_on_bound", (), text))
    wstar = monte_carlo_error.Uncertain(float(evidence.statistics["wstar"].value), evidence.mc_se)
    notes += monte_carlo_error.of_test({"wstar": wstar}, lambda w: _pvalue(evidence, max(w, 0.0)))
    return notes
