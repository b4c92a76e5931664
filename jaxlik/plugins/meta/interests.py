"""The engine's tests and intervals for one parameter, under the name that the user knows."""

import math
import re
from typing import Any

from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.fitting import Solution, View

METHODS = ("wald", "r", "rstar", "rstar_boundary")

Tests = dict[str, dict[str, Any]]


class Interest:
    """The element `label` of the fit in `view`."""

    def __init__(self, name: str, label: str, view: View, converged: bool, level: float) -> None:
        self.name, self._label, self._level = name, label, level
        self._fit, self._converged = view.fit, converged
        summary = view.fit.to_dict()
        self.estimate: float = summary["estimates"][label]
        self.se: float = summary["se"][label] if converged else math.nan
        self._intervals: dict[str, dict[str, Any]] = {}

    def interval(self, method: str) -> dict[str, Any]:
        if not self._converged:
            return {"lower": math.nan, "upper": math.nan, "flags": ["fit_failed"], "warnings": []}
        if method not in self._intervals:
            interval = self._fit.interval(self._label, self._level, method)
            # A variance's lower limit of 0 needs no remark.
            notes = [note for note in interval.warnings if not note.endswith("its range, 0.")]
            self._intervals[method] = {
                "lower": interval.lower,
                "upper": interval.upper,
                "flags": list(interval.flags),
                "warnings": self._own(notes),
            }
        return self._intervals[method]

    def tests(self, null: float, alternative: str) -> Tests:
        if not self._converged:
            undefined = {"statistic": math.nan, "pvalue": math.nan}
            return {method: undefined | self.interval(method) for method in METHODS}
        test, tests = self._fit.test(self._label, null, alternative), {}
        for method in METHODS:
            statistic, interval = getattr(test, method), self.interval(method)
            notes = self._own([note for note in test.warnings if _concerns(note, method)])
            tests[method] = {
                "statistic": statistic.statistic,
                "pvalue": statistic.pvalue,
                **interval,
                "flags": list(dict.fromkeys([*statistic.flags, *interval["flags"]])),
                "warnings": list(dict.fromkeys(notes + interval["warnings"])),
            }
        return tests

    def _own(self, notes: list[str]) -> list[str]:
        """The notes that are not the fit's, each naming this parameter."""
        return [
            note.replace(self._label, self.name) if self._label in note else f"{self.name}, {note}"
            for note in notes
            if note not in self._fit.warnings
        ]


def interests(problem: Regression, solution: Solution, level: float) -> dict[str, Interest]:
    """The coefficients, then the between-study variances, by name."""
    size, places = len(problem.columns), []
    for index, view in enumerate(solution.coefficients):
        outcome, column = divmod(index, size)
        label = f"beta[{view.order.index(outcome) * size + column}]"
        places.append((problem.coefficients[index], label, view))
    for outcome, view in enumerate(solution.variances):
        label = f"tau2[{outcome}]" if problem.between == "diagonal" else "conditional[0]"
        label = label if len(solution.variances) > 1 else "tau2"
        places.append((qualified(problem, "tau2", outcome), label, view))
    return {place[0]: Interest(*place, solution.converged, level) for place in places}


def _concerns(note: str, method: str) -> bool:
    """A note that opens with a list of methods is about those alone."""
    listed = re.match(r"(\w+(?:, \w+)*): ", note)
    return listed is None or method in listed[1].split(", ")
