"""The engine's tests and intervals for one parameter, under the name that the user knows."""

import math
from dataclasses import dataclass
from typing import Any

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.fitting import Maximum
from jaxlik.toolkit.comparison import MethodRow, MethodTable


@dataclass(frozen=True)
class NamedInterest:
    """The element `label` of `fit`. Without `converged`, all that it infers is undefined."""

    name: str
    label: str
    fit: jl.Fit
    converged: bool
    level: float

    @property
    def estimate(self) -> float:
        return self.fit.to_dict()["estimates"][self.label]

    @property
    def se(self) -> float:
        return self.fit.to_dict()["se"][self.label] if self.converged else math.nan

    def interval(self, method: str, notes: Any = ()) -> dict[str, Any]:
        """The limits, with those of a test's `notes` and of their own that concern `method`."""
        if not self.converged:
            return {"lower": math.nan, "upper": math.nan, "flags": ["fit_failed"], "warnings": []}
        interval = self.fit.interval(self.label, self.level, method)
        # A variance's lower limit of 0 needs no remark, and the fit's notes are given elsewhere.
        texts = dict.fromkeys(
            note.about(self.name).text
            for note in [*notes, *interval.notes]
            if note.concerns(method) and note not in self.fit.notes
            if note.code != "lower_on_bound"
        )
        limits = {"lower": interval.lower, "upper": interval.upper}
        return limits | {"flags": list(interval.flags), "warnings": list(texts)}

    def tests(self, null: float, alternative: str) -> MethodTable:
        test, rows = self.fit.test(self.label, null, alternative), MethodTable()
        for method, each in test.statistics.items():
            found = each if self.converged else jl.Statistic(math.nan, math.nan)
            row = rows[method] = MethodRow(statistic=found.statistic, pvalue=found.pvalue)
            row.update(self.interval(method, test.notes))
            row["flags"] = list(dict.fromkeys([*found.flags, *row["flags"]]))
        return rows


def interests(problem: Regression, maximum: Maximum, level: float) -> dict[str, NamedInterest]:
    """The coefficients, then the between-study variances, by name."""
    size, places = len(problem.columns), []
    for index, view in enumerate(maximum.coefficients):
        outcome, column = divmod(index, size)
        label = f"beta[{view.order.index(outcome) * size + column}]"
        places.append((problem.coefficients[index], label, view.fit))
    for outcome, view in enumerate(maximum.variances):
        label = f"tau2[{outcome}]" if problem.between == "diagonal" else "conditional[0]"
        label = label if len(maximum.variances) > 1 else "tau2"
        places.append((qualified(problem, "tau2", outcome), label, view.fit))
    return {place[0]: NamedInterest(*place, maximum.converged, level) for place in places}
