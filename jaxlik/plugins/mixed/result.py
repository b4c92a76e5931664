"""The result of a mixed model's analysis."""

import copy
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins.mixed import remarks, report
from jaxlik.plugins.mixed.fitting import Fits
from jaxlik.plugins.mixed.methods import (
    BY_ML,
    RECOMMENDED,
    RECOMMENDED_JOINT,
    JointRows,
    LinearInterest,
    joint_by_ml,
    quietly,
)
from jaxlik.plugins.mixed.questions import Answers
from jaxlik.plugins.mixed.workload import Workload
from jaxlik.toolkit import Noted, Result, Table
from jaxlik.toolkit.comparison import MethodTable

if TYPE_CHECKING:
    import pandas as pd

_FRAME_COLUMNS = ["estimate", "se", "statistic", "pvalue", "lower", "upper", "flags"]


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result, Noted):
    """A linear mixed model's analysis; from `analyse`. All of it is on the data's own scale.

    Attributes:
        estimates: The REML estimates of the coefficients, variances and correlations, by name.
        se: Their standard errors. The coefficients' are lme4's, with no adjustment.
        level: The level of the intervals.
        on_boundary: The variances and correlations that make the fit singular.
        intervals: For each variance and correlation, its "lower" and "upper" limits.
        means: For each set that was asked for and each of its labels, the "estimate", its "se",
            and under "tests" each method's limits.
        pairs: The same for the differences, with tests, and with Holm's "pvalue_holm".
        contrasts: The same for each contrast.
        notes: The remarks on the numbers to report; `warnings` has their texts.
    """

    estimates: dict[str, float]
    se: dict[str, float]
    level: float
    on_boundary: list[str]
    intervals: dict[str, dict[str, Any]]
    means: dict[str, Answers]
    pairs: dict[str, Answers]
    contrasts: Answers
    notes: list[jl.Note]
    _fits: Fits
    _workload: Workload
    _coefficients: dict[str, MethodTable]  # by the methods that rest on REML
    _terms: dict[str, JointRows]
    _kinds: dict[str, str]
    _held: dict[str, str]

    @property
    def recommended(self) -> str:
        """The method to report for a coefficient, a contrast or a variance."""
        return RECOMMENDED

    @property
    def recommended_joint(self) -> str:
        """The method to report for a term."""
        return RECOMMENDED_JOINT

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._fits.problem.formula.text

    @property
    def converged(self) -> bool:
        """Whether REML reached a maximum. If not, every number is NaN."""
        return self._fits.converged

    @property
    def loglik(self) -> float:
        """The maximum of the log-likelihood, as from `lmer(..., REML = FALSE)`."""
        return self._fits.loglik

    @property
    def loglik_reml(self) -> float:
        """The maximum of the restricted log-likelihood, with the constant of lme4 and nlme."""
        return self._fits.loglik_reml

    @functools.cached_property
    def coefficients(self) -> dict[str, MethodTable]:
        """For each coefficient and method: `statistic`, `pvalue`, `lower` and `upper`.

        The methods "r" and "rstar_guarded" rest on maximum likelihood, and are computed at first
        use. "wald", "rstar_reml" and "kenward_roger" rest on REML.
        """
        wanted, found = {"test": self._workload.tests, "limits": self._workload.coefficients}, {}
        with quietly():
            for name, weights in self._fits.problem.fixed.coefficients.items():
                by_reml = self._coefficients[name]
                by_ml = LinearInterest(self._fits, weights).by_ml(self.level, **wanted)
                found[name] = MethodTable({"wald": by_reml["wald"], **by_ml, **by_reml})
        return found

    @functools.cached_property
    def joint_tests(self) -> dict[str, dict[str, Any]]:
        """For each term its "coefficients", its "df", its "tests", and which is "recommended".

        The hypothesis is that the term adds nothing to the terms that do not contain it.
        """
        fixed, found = self._fits.problem.fixed, {}
        with quietly():
            for term, by_reml in self._terms.items():
                by_ml = joint_by_ml(self._fits, directions := fixed.hypothesis(term))
                found[term] = {
                    "coefficients": list(fixed.terms[term]),
                    "df": len(directions),
                    "recommended": RECOMMENDED_JOINT,
                    "tests": {"wald": by_reml["wald"], **by_ml, **by_reml},
                }
        return found

    @property
    def details(self) -> list[jl.Note]:
        """The remarks on the methods that rest on maximum likelihood."""
        notes = []
        for method, joint in BY_ML.items() if self.converged else ():
            rows = ((name, each[method]) for name, each in self.coefficients.items())
            terms = ((term, each["tests"][joint]) for term, each in self.joint_tests.items())
            notes += remarks.on_rows(method, rows) + remarks.on_rows(joint, terms)
        return notes

    @property
    def random_effects(self) -> dict[str, "pd.DataFrame"]:
        """For each grouping, the predicted effects, with a row for each level."""
        return self._predicted(0)

    @property
    def random_effects_sd(self) -> dict[str, "pd.DataFrame"]:
        """Their standard deviations given the data, with the parameters taken as known."""
        return self._predicted(1)

    @property
    def residuals(self) -> "pd.DataFrame":
        """For each row that was used, its fitted values and residuals.

        "marginal" is the fit of the fixed effects alone, "fitted" has the predicted random effects
        too, and "residual" is the outcome less that. "standardised" is that over the residual
        standard deviation, and with repeated measures is freed of the subject's earlier visits.
        """
        import pandas as pd

        self._require_fit("residuals")
        return pd.DataFrame(self._fits.residuals, index=self._fits.problem.rows.complete.index)

    @property
    def design(self) -> jl.MixedDesign:
        """The engine's design, with the parameters that `mixed.design` describes."""
        return self._fits.problem.design

    @property
    def model(self) -> jl.Model:
        """The engine's model. With `covariates` and a truth, `jl.simulate` gives its power."""
        return self.design.model

    @property
    def y(self) -> np.ndarray:
        """The outcomes as the `model` takes them."""
        return self.design.outcomes(self._fits.problem.y)

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The design as the `model` takes it."""
        return self.design.covariates

    @property
    def params(self) -> dict[str, Any]:
        """The REML estimates as the `model`'s parameters, which can serve as a truth."""
        self._require_fit("estimates")
        return self._fits.parameters(self._fits.reml)

    @functools.cached_property
    def fit(self) -> jl.Fit:
        """The engine's maximum likelihood fit of the `model`, for profiles and other functions."""
        start = self._fits.parameters(self._fits.ml) if self._fits.ml.converged else None
        return self.model.fit(self.y, self.covariates, start=start)

    def blocks(self) -> list[Table | str]:
        return report.blocks(self)

    def to_dict(self) -> dict[str, Any]:
        """The analysis as plain values."""
        problem = self._fits.problem
        plain = (
            *("formula", "recommended", "recommended_joint", "level", "converged", "estimates"),
            *("se", "loglik", "loglik_reml", "on_boundary", "joint_tests", "intervals", "warnings"),
        )
        return copy.deepcopy({name: getattr(self, name) for name in plain}) | {
            "coefficients": {name: _plain(rows) for name, rows in self.coefficients.items()},
            "means": {text: _plain_answers(each) for text, each in self.means.items()},
            "pairs": {text: _plain_answers(each) for text, each in self.pairs.items()},
            "contrasts": _plain_answers(self.contrasts),
            "random_effects": self._plain_effects(0),
            "random_effects_sd": self._plain_effects(1),
            "rows": len(problem.y),
            "groups": {name: len(each.levels) for name, each in problem.groupings.items()},
            "dropped": list(problem.rows.dropped),
            "aliased": list(problem.fixed.aliased),
            "notes": [note.to_dict() for note in self.notes],
            "details": [note.to_dict() for note in self.details],
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each coefficient and method, with tests against 0."""
        import pandas as pd

        rows = {
            (name, method): {"estimate": self.estimates[name], "se": self.se[name]} | row
            for name, tests in self.coefficients.items()
            for method, row in tests.items()
        }
        frame = pd.DataFrame.from_dict(rows, orient="index")[_FRAME_COLUMNS]
        return frame.rename_axis(["coefficient", "method"])

    def _predicted(self, which: int) -> dict[str, "pd.DataFrame"]:
        import pandas as pd

        self._require_fit("predicted effects")
        parts: dict[str, list[pd.DataFrame]] = {}
        for effects, found in zip(self._fits.problem.random, self._fits.predicted, strict=True):
            levels = pd.Index(effects.groups.levels, name=effects.groups.name)
            part = pd.DataFrame(found[which], levels, list(effects.columns))
            parts.setdefault(effects.groups.name, []).append(part)
        return {name: pd.concat(each, axis=1) for name, each in parts.items()}

    def _plain_effects(self, which: int) -> dict[str, Any]:
        found = self._predicted(which) if self.converged else {}
        return {name: frame.to_dict() for name, frame in found.items()}

    def _require_fit(self, what: str) -> None:
        if not self.converged:
            raise jl.InputError(f"the fit did not converge, so it has no {what}")


def _plain(rows: MethodTable) -> dict[str, dict[str, Any]]:
    return copy.deepcopy(rows.to_dict())


def _plain_answers(answers: Answers) -> Answers:
    return {label: each | {"tests": _plain(each["tests"])} for label, each in answers.items()}
