"""The result of a meta-analysis, and how it shows itself."""

import copy
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression
from jaxlik.plugins.meta.models import between_parameters
from jaxlik.toolkit import Result, Table
from jaxlik.toolkit.comparison import MethodTable

if TYPE_CHECKING:
    import pandas as pd

PREFERRED = "rstar_boundary"

_FRAME_COLUMNS = ["estimate", "se", "statistic", "pvalue", "lower", "upper", "flags"]


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """A meta-analysis or meta-regression; from `analyse`.

    `tests` maps each method to the "statistic", "pvalue", "lower" and "upper" for `interest`, NaN
    where undefined. `coefficients` holds the same for every coefficient against 0. `intervals`
    has each tau2's limits and their "method". `between` is the between-study covariance matrix.
    """

    regression: Regression
    estimates: dict[str, float]
    se: dict[str, float]
    between: np.ndarray
    loglik: float
    converged: bool
    on_boundary: list[str]
    interest: str
    null: float
    alternative: str
    level: float
    tests: MethodTable
    coefficients: dict[str, MethodTable]
    intervals: dict[str, dict[str, Any]]
    heterogeneity: dict[str, Any]
    warnings: list[str]

    @property
    def param(self) -> str:
        """Another name for `interest`."""
        return self.interest

    @functools.cached_property
    def fit(self) -> jl.Fit:
        """The engine's fit of `regression`, for profiles and for functions of the parameters."""
        problem = self.regression
        start = between_parameters(self.between, problem.between == "diagonal")
        start["beta"] = [self.estimates[name] for name in problem.coefficients]
        return problem.model.fit(problem.y, problem.covariates, start=start)

    def blocks(self) -> list[Table | str]:
        studies, percent = self.regression.studies, f"{100 * self.level:.12g}%"
        kind = "analysis" if self.regression.columns == ("Intercept",) else "regression"
        subject = f"the {studies.measure}" if studies.measure else ", ".join(studies.outcomes)
        missing = int(np.sum(~studies.observed))
        gaps = f" ({missing} of {studies.y.size} effects missing)" if missing else ""
        health = "" if self.converged else ", NOT CONVERGED"
        q = self.heterogeneity
        moments = f"; tau2 by DL = {q['tau2_dl']:.4g}" if "tau2_dl" in q else ""
        return [
            Table(
                ["parameter", "estimate", "s.e.", "lower", "upper", "p-value", "by", ""],
                [self._row(name) for name in self.estimates],
                f"Random-effects meta-{kind} of {subject} in {len(studies.y)} studies{gaps}, "
                f"with {percent} intervals{health}",
            ),
            self.tests.table(self.interest, self.null, self.alternative, self.level),
            f"Log-likelihood {self.loglik:.4f}. Q = {q['Q']:.2f} on {q['df']} df "
            f"(p = {q['pvalue']:.3g}); I2 = {q['I2']:.1f}%{moments}.",
            *self.warnings,
        ]

    def to_dict(self) -> dict[str, Any]:
        """The analysis as plain values."""
        problem, studies = self.regression, self.regression.studies
        names = [name for name in [*self.__dataclass_fields__, "param"] if name != "regression"]
        fields = copy.deepcopy({name: getattr(self, name) for name in names})
        return fields | {
            "tests": self.tests.to_dict(),
            "coefficients": {name: rows.to_dict() for name, rows in self.coefficients.items()},
            "between": self.between.tolist(),
            "formula": problem.formula,
            "studies": len(studies.y),
            "outcomes": list(studies.outcomes),
            "measure": studies.measure,
            "corrected": list(studies.corrected),
            "missing": {
                outcome: [studies.labels[row] for row in np.flatnonzero(~rows)]
                for outcome, rows in zip(studies.outcomes, studies.observed.T, strict=True)
                if not rows.all()
            },
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each coefficient and method, with tests against 0."""
        import pandas as pd

        rows = {
            (name, method): {"estimate": self.estimates[name], "se": self.se[name], "flags": []}
            | row
            for name, tests in self.coefficients.items()
            for method, row in tests.items()
        }
        frame = pd.DataFrame.from_dict(rows, orient="index")[_FRAME_COLUMNS]
        return frame.rename_axis(["coefficient", "method"])

    def _row(self, name: str) -> list[Any]:
        inference: dict[str, Any] = self.intervals.get(name, {})
        if name in self.coefficients:
            inference = self.coefficients[name][PREFERRED] | {"method": PREFERRED}
        bound = name in self.on_boundary
        return [
            name,
            self.estimates[name],
            None if bound else self.se[name],
            *map(inference.get, ("lower", "upper", "pvalue")),
            inference.get("method", ""),
            "on its bound" if bound else "",
        ]
