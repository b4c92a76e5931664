"""The engine's tests and intervals for one parameter, under the name that the user knows."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression
from jaxlik.plugins.meta.fitting import Maximum
from jaxlik.toolkit import METHOD_NAMES
from jaxlik.toolkit.comparison import MethodRow, MethodTable

_UNDEFINED = dict.fromkeys(("statistic", "pvalue", "lower", "upper", "median_unbiased"), math.nan)


@dataclass(frozen=True)
class NamedInterest:
    """The element `label` of `fit`. Without `converged`, all that it infers is undefined."""

    name: str
    label: str
    fit: jl.Fit
    converged: bool

    @property
    def estimate(self) -> float:
        return self.fit.to_dict()["estimates"][self.label]

    @property
    def se(self) -> float:
        return self.fit.to_dict()["se"][self.label] if self.converged else math.nan

    def rows(
        self, null: float, alternative: str, level: float, methods: Iterable[str] = METHOD_NAMES
    ) -> tuple[MethodTable, list[jl.Note]]:
        """Each method's interval and its test, unless `null` is NaN; and the notes on them."""
        if not self.converged:
            return MethodTable(
                {m: MethodRow(_UNDEFINED, flags=["fit_failed"]) for m in methods}
            ), []
        test = None if math.isnan(null) else self.fit.test(self.label, null, alternative)
        rows, notes = MethodTable(), list(test.notes) if test else []
        for method in methods:
            interval = self.fit.interval(self.label, level, method)
            statistic = test.statistics[method] if test else jl.Statistic(math.nan, math.nan)
            rows[method] = MethodRow.from_fit(statistic, interval)
            # A variance's lower limit of 0 needs no remark.
            notes += [note for note in interval.notes if note.code != "lower_on_bound"]
        return rows, self.renamed(notes)

    def renamed(self, notes: Iterable[jl.Note]) -> list[jl.Note]:
        """The notes that are not the fit's own, each naming this parameter."""
        return [note.about(self.name) for note in notes if note not in self.fit.notes]


def interests(problem: Regression, maximum: Maximum) -> dict[str, NamedInterest]:
    """The coefficients, then the variances, by name."""
    several = len(problem.studies.outcomes) > 1
    places = [
        (name, f"beta[{index}]", maximum.fits[index % len(problem.columns)])
        for index, name in enumerate(problem.coefficients)
    ]
    for k, name in enumerate(problem.variances):
        element = f"tau2[{k}]" if problem.between == "diagonal" else f"Sigma[{k},{k}]"
        places.append((name, element if several else name, maximum.fits[0]))
    return {place[0]: NamedInterest(*place, maximum.converged) for place in places}
