"""The engine's tests and intervals for one parameter, under the name that the user knows."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression
from jaxlik.plugins.meta.fitting import Maximum
from jaxlik.toolkit import DEFAULT_METHOD, METHOD_NAMES
from jaxlik.toolkit.comparison import RSTAR_REML, MethodRow, MethodTable

_METHODS = (*METHOD_NAMES, RSTAR_REML)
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
        self, null: float, alternative: str, level: float, methods: Sequence[str] = _METHODS
    ) -> tuple[MethodTable, list[jl.Note]]:
        """Each method's interval and its test, unless `null` is NaN; and the notes on them."""
        if not self.converged:
            return MethodTable(
                {
                    m: MethodRow(_UNDEFINED, pieces=[[math.nan] * 2], flags=["fit_failed"])
                    for m in methods
                }
            ), []
        by_ml = [method for method in methods if method != RSTAR_REML]
        rows, notes = self._rows_of(self.fit, null, alternative, level, by_ml)
        if RSTAR_REML in methods:
            # Testing the only coefficient removes none, which leaves the likelihood as it is.
            is_only = self.label == "beta[0]" and np.size(self.fit.params["beta"]) == 1
            source = self.fit if is_only else self._reml
            own, on_own = self._rows_of(source, null, alternative, level, [DEFAULT_METHOD])
            rows[RSTAR_REML] = own[DEFAULT_METHOD]
            notes += as_restricted(on_own, DEFAULT_METHOD, RSTAR_REML) * (not is_only)
        return rows, self.renamed(notes)

    @functools.cached_property
    def _reml(self) -> jl.Reml:
        return self.fit.reml(["beta"])

    def _rows_of(
        self,
        fit: jl.Fit | jl.Reml,
        null: float,
        alternative: str,
        level: float,
        methods: Sequence[str],
    ) -> tuple[MethodTable, list[jl.Note]]:
        test = None if math.isnan(null) else fit.test(self.label, null, alternative)
        rows, notes = MethodTable(), list(test.notes) if test else []
        for method in methods:
            interval = fit.interval(self.label, level, method)
            statistic = test.statistics[method] if test else jl.Statistic(math.nan, math.nan)
            rows[method] = MethodRow.from_fit(statistic, interval)
            # A variance's lower limit of 0 needs no remark.
            notes += [note for note in interval.notes if note.code != "lower_on_bound"]
        return rows, notes

    def renamed(self, notes: Iterable[jl.Note]) -> list[jl.Note]:
        """The notes that are not the fit's own, each naming this parameter."""
        return [note.about(self.name) for note in notes if note not in self.fit.notes]


def as_restricted(notes: Iterable[jl.Note], method: str, name: str) -> list[jl.Note]:
    """Those of a REML fit's notes that are about `method`, with that called by this `name`."""

    def relabelled(note: jl.Note, text: str) -> str:
        return text.replace(", ".join(note.methods), name, 1).replace(method, name)

    return [
        jl.Note(note.code, (name,), relabelled(note, note.text), relabelled(note, note.template))
        for note in notes
        if method in note.methods
    ]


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
