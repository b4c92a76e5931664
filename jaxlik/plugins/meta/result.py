"""The result of a meta-analysis, and how it shows itself."""

import copy
import functools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, qualified
from jaxlik.plugins.meta.measures import is_of_one_arm, own_scale
from jaxlik.plugins.meta.models import variance_parameters
from jaxlik.plugins.meta.moments import CAUTIONS
from jaxlik.plugins.meta.term_blocks import hypothesis, joint_method, joint_table, level_blocks
from jaxlik.toolkit import DEFAULT_METHOD, Noted, Result, Table
from jaxlik.toolkit.answer import Answer
from jaxlik.toolkit.comparison import MethodRow, MethodTable

if TYPE_CHECKING:
    import pandas as pd

_FRAME_COLUMNS = ["estimate", "se", "statistic", "pvalue", "lower", "upper", "flags"]


def answer_for(
    problem: Regression,
    name: str,
    estimate: float,
    tests: MethodTable,
    null: float,
    alternative: str,
    level: float,
    asked_for_test: bool = False,
) -> Answer:
    """One parameter's rows as an answer, with its own scale and the artefacts among them."""
    cautions = {
        method: CAUTIONS[flag]
        for method, row in tests.items()
        for flag in row.get("flags", ())
        if flag in CAUTIONS
    }
    if has_no_natural_null(problem, name) and not asked_for_test:
        null = math.nan
    scale, back = own_scale(problem.studies.measure) or (None, np.exp)
    if scale and name != "Intercept":
        # The coefficient of a logarithm is a factor, but that of another transformation is not.
        is_factor = name in problem.coefficients and back is not np.tanh
        scale, back = f"exp({name})" if is_factor else None, np.exp
    return Answer(
        *(name, estimate, tests, null, alternative, level),
        ratio=scale,
        back=back,
        cautions=cautions,
        preferred=problem.preferred,
    )


def has_no_natural_null(problem: Regression, name: str) -> bool:
    """A log odds of 0 is a proportion of one half, and a log rate of 0 depends on the unit."""
    return name == "Intercept" and is_of_one_arm(problem.studies.measure)


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result, Noted):
    """A meta-analysis or meta-regression; from `analyse`.

    Attributes:
        tests: For the `interest`, each method's `statistic`, `pvalue`, `lower` and `upper`, NaN
            where undefined. The row to report is `tests[recommended]`.
        coefficients: The same for every coefficient, against 0.
        intervals: Each variance's limits, their "method", and the limits by other methods.
        between: The between-study covariance matrix.
        heterogeneity: Cochran's Q, I2, and the variances by other estimators.
        prediction: For the mean of one outcome in three or more studies, the "lower" and "upper"
            limits for the true effect of a new study; otherwise None.
        joint_tests: For each term with several coefficients, the "tests" that all of them are 0,
            and the one that is "recommended".
        notes: The few remarks on the numbers to report; `warnings` has their texts.
        details: The remarks on the other methods.
        factors: For each factor, its "reference" level, and its "levels" with the pooled
            "estimate", "lower" and "upper" of each. One in an interaction has no "levels".
        leading_term: The term whose joint test is the answer, or None if the `interest` is.
        asked_for_test: Whether a null, a side or a bootstrap was given for the `interest`.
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
    prediction: dict[str, float] | None
    joint_tests: dict[str, dict[str, Any]]
    notes: list[jl.Note]
    details: list[jl.Note]
    factors: dict[str, dict[str, Any]] = field(default_factory=dict)
    leading_term: str | None = None
    asked_for_test: bool = False

    @property
    def recommended(self) -> str:
        """The name of the method to report."""
        return self._answer.recommended

    @property
    def _answer(self) -> Answer:
        test = (self.tests, self.null, self.alternative, self.level, self.asked_for_test)
        return answer_for(self.regression, self.interest, self.estimates[self.interest], *test)

    @property
    def _method(self) -> str:
        """That of the table of all parameters."""
        return next(iter(self.coefficients.values())).usable(self.regression.preferred)

    @property
    def param(self) -> str:
        """Another name for `interest`."""
        return self.interest

    @property
    def leading_tests(self) -> dict[str, dict[str, Any]]:
        """The `joint_tests` of the `leading_term`: one for each outcome, or none."""
        return {name: self.joint_tests[name] for name in self._by_outcome(self.leading_term)}

    @functools.cached_property
    def fit(self) -> jl.Fit:
        """The engine's fit of `regression`, for profiles and for functions of the parameters."""
        problem = self.regression
        start = variance_parameters(self.between, problem.between)
        start["beta"] = [self.estimates[name] for name in problem.coefficients]
        start |= {"omega2": self.estimates["omega2"]} if problem.studies.clusters else {}
        return problem.model.fit(problem.y, problem.covariates, start=start)

    def blocks(self) -> list[Table | str]:
        answer, q = self._answer, self.heterogeneity
        others = ", ".join(
            f"{name.rpartition('_')[0]} by {name.rpartition('_')[2].upper()} = {value:.4g}"
            for name, value in q.items()
            if name.endswith(("_reml", "_dl"))
        )
        return [
            self._headline(answer),
            *self._levels(leading=True),
            *self._comparison(answer),
            Table(
                [
                    "parameter",
                    "estimate",
                    "s.e.",
                    "lower",
                    "upper",
                    "p-value",
                    "median-unbiased",
                    "",
                ],
                [self._row(name) for name in self.estimates],
                self._title(),
            ),
            *self._other_joint_tests(),
            *self._levels(leading=False),
            *self._prediction_sentence(),
            f"Log-likelihood {self.loglik:.4f}. Q = {q['Q']:.2f} on {q['df']} df "
            f"(p = {q['pvalue']:.3g}); I2 = {q['I2']:.1f}%{'; ' * bool(others)}{others}.",
            *answer.monte_carlo(),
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
            **self._answer.to_dict(),
            "warnings": self.warnings,
            "notes": [note.to_dict() for note in self.notes],
            "details": [note.to_dict() for note in self.details],
            "clusters": len(set(studies.clusters)) if studies.clusters else None,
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

    def _by_outcome(self, term: str | None) -> list[str]:
        outcomes = range(len(self.regression.studies.outcomes)) if term else ()
        return [qualified(self.regression, str(term), outcome) for outcome in outcomes]

    def _headline(self, answer: Answer) -> Table:
        if self.leading_term is None:
            return answer.headline()
        tested = hypothesis(self.leading_term, self.factors.get(next(iter(self.leading_tests))))
        title = f"The answer: the joint test that {tested}, by {joint_method(self.leading_tests)}"
        return joint_table(self.leading_tests, title)

    def _comparison(self, answer: Answer) -> list[Table]:
        """Under a joint test, one coefficient's methods are shown only if it was resampled."""
        if self.leading_term is None:
            return [answer.comparison()]
        resampled = self.tests.keys() & {"calibrated", "bootstrap"}
        return [answer.comparison(remark="for this coefficient")] if resampled else []

    def _other_joint_tests(self) -> list[Table]:
        leading = self.leading_tests
        others = {name: test for name, test in self.joint_tests.items() if name not in leading}
        title = f"Joint tests that all coefficients of a term are 0; report {joint_method(others)}"
        return [joint_table(others, title)] if others else []

    def _levels(self, leading: bool) -> list[Table | str]:
        """The blocks on the factor that the interest belongs to, or those on the other factors."""
        problem, blocks = self.regression, []
        for term in problem.factors:
            for outcome, name in enumerate(self._by_outcome(term)):
                own = (qualified(problem, problem.columns[k], outcome) for k in problem.terms[term])
                if leading == (term == self.leading_term or self.interest in own):
                    blocks += level_blocks(problem, name, self.factors[name], self.level)
        return blocks

    def _prediction_sentence(self) -> list[str]:
        if self.prediction is None:
            return []
        lower, upper = limits = np.array([self.prediction["lower"], self.prediction["upper"]])
        text = (
            f"{100 * self.level:.12g}% prediction interval for the true effect in a new study: "
            f"({lower:.4g}, {upper:.4g})"
        )
        if scale := own_scale(self.regression.studies.measure):
            with np.errstate(over="ignore"):
                text += "; for the {}, ({:.4g}, {:.4g})".format(scale[0], *scale[1](limits))
        mean = self.coefficients["Intercept"][DEFAULT_METHOD]
        if upper - lower < mean.upper - mean.lower:
            text += ". It is too narrow: the interval for the mean is wider"
        return [f"{text}."]

    def _title(self) -> str:
        studies, count = self.regression.studies, len(self.regression.studies.y)
        kind = "analysis" if self.regression.columns == ("Intercept",) else "regression"
        subject = f"the {studies.measure}" if studies.measure else ", ".join(studies.outcomes)
        size = f"{count} {'studies' if len(set(studies.labels)) == count else 'rows'}"
        if studies.clusters:
            size = f"{count} rows of {len(set(studies.clusters))} clusters"
        if missing := int(np.sum(~studies.observed)):
            size += f" ({missing} of {studies.y.size} effects missing)"
        model = "Three-level" if studies.clusters else "Random-effects"
        health = f"by {self._method}" if self.converged else "NOT CONVERGED"
        return f"{model} meta-{kind} of {subject} in {size}, {health}"

    def _row(self, name: str) -> list[Any]:
        inference: dict[str, Any] = self.intervals.get(name, {})
        if name in self.coefficients:
            inference = self.coefficients[name][self._method]
        bound, remarks = name in self.on_boundary, []
        if self.regression.studies.clusters and name in self.intervals:
            remarks.append(f"{'between' if name == 'tau2' else 'within'} clusters")
        remarks += ["on its bound"] * bound + ["guarded"] * (
            "guarded" in inference.get("flags", ())
        )
        if pieces := MethodRow(inference).remark_on_pieces():
            remarks.append(pieces)
        if has_no_natural_null(self.regression, name):
            inference = {**inference, "pvalue": None}
        limits = map(inference.get, ("lower", "upper", "pvalue", "median_unbiased"))
        se = None if bound else self.se[name]
        return [name, self.estimates[name], se, *limits, ", ".join(remarks)]
