"""Studies and a formula as a model with its arrays, checked for what the data can support."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta import models
from jaxlik.plugins.meta.formula import ModelFormula
from jaxlik.plugins.meta.studies import Studies
from jaxlik.toolkit import check_choice

# A column this close to the span of others, against its own length, has lost its last digits.
_COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class Regression:
    """A meta-regression that is ready for the engine; from `regression`.

    `model.fit(y, covariates)` fits it. `coefficients` names the elements of the model's "beta".
    `design` has a row for each study and the named `columns`.
    """

    studies: Studies
    formula: str
    between: str
    design: np.ndarray
    columns: tuple[str, ...]

    @property
    def model(self) -> jl.GaussianModel:
        """The model, which all regressions of this structure share."""
        outcomes = len(self.studies.outcomes)
        return models.model(len(self.columns), outcomes=outcomes, between=self.between)

    @property
    def y(self) -> np.ndarray:
        """The outcomes as the model takes them."""
        y = np.nan_to_num(self.studies.y)
        return y[:, 0] if y.shape[1] == 1 else y

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The covariates as the model takes them."""
        studies = self.studies
        if len(studies.outcomes) == 1:
            return {"design": self.design, "v": studies.v[:, 0]}
        observed = studies.observed.astype(float)
        design = observed[:, :, None] * self.design[:, None, :]
        return {"design": design, "v": studies.cov, "observed": observed}

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The names of the coefficients, in the order of "beta"."""
        outcomes = range(len(self.studies.outcomes))
        return tuple(qualified(self, name, index) for index in outcomes for name in self.columns)


def regression(studies: Studies, formula: str = "~ 1", *, between: str | None = None) -> Regression:
    """The model and arrays for `formula`, such as "~ dose + C(site)", without fitting them.

    Each of several outcomes gets its own coefficients, and their covariance `between` studies is
    "unstructured" (the default) or "diagonal".
    """
    if not isinstance(studies, Studies):
        raise jl.InputError("studies must come from from_effects or from_counts")
    outcomes = studies.outcomes
    if between is not None:
        check_choice("between", between, models.STRUCTURES)
        if len(outcomes) == 1:
            raise jl.InputError("between is for several outcomes, and there is one")
    parsed = ModelFormula(formula)
    stands_for_effects = parsed.outcomes == ("y",) and "y" not in studies.covariates
    if parsed.outcomes not in ((), outcomes) and not stands_for_effects:
        raise jl.InputError(
            f"the formula has {' + '.join(parsed.outcomes)} before ~, but the studies' effects "
            f"are {' + '.join(outcomes)}; that side can be left empty"
        )
    design, columns = parsed.design(studies.covariates, studies.labels)
    for name in columns:
        if name in ("tau2", "rho") or columns.count(name) > 1:
            raise jl.InputError(f"two parameters would be named {name!r}; rename the covariate")
    made = Regression(studies, parsed.text, between or "unstructured", design, columns)
    _check_size(made)
    for outcome, rows in zip(outcomes, studies.observed.T, strict=True):
        where = "" if rows.all() else f" in the studies that report {outcome}"
        _check_rank(design[rows], columns, where)
    return made


def qualified(regression: Regression, name: str, *indices: int) -> str:
    """`name`, followed by the outcomes that it belongs to if there are several."""
    outcomes = regression.studies.outcomes
    return name if len(outcomes) == 1 else f"{name}[{','.join(outcomes[i] for i in indices)}]"


def _check_size(regression: Regression) -> None:
    outcomes, observed = regression.studies.outcomes, regression.studies.observed
    size = len(regression.columns)
    for outcome, count in zip(outcomes, observed.sum(axis=0), strict=True):
        if count <= size:
            whose = "" if len(outcomes) == 1 else f" report {outcome}"
            raise jl.InputError(
                f"too few studies{whose}: {size} coefficient{'s' * (size > 1)} and tau2 need "
                f"{size + 1}, and there {'is' if count == 1 else 'are'} {count}"
            )
    if regression.between == "diagonal":
        return
    remedy = "a diagonal covariance between studies needs none"
    for i, j in combinations(range(len(outcomes)), 2):
        if not np.any(observed[:, i] & observed[:, j]):
            raise jl.InputError(
                f"no study reports both {outcomes[i]} and {outcomes[j]}, so their correlation "
                f"cannot be estimated; {remedy}"
            )
    needed = len(outcomes) * (size + 1) + math.comb(len(outcomes), 2)
    if observed.sum() < needed:
        raise jl.InputError(
            f"too few studies: {observed.sum()} effects for {needed} parameters, correlations "
            f"included; {remedy}"
        )


def _check_rank(design: np.ndarray, columns: tuple[str, ...], where: str) -> None:
    largest = np.abs(design).max(axis=0)
    for index in np.flatnonzero(largest == 0):
        raise jl.InputError(
            f"the column {columns[index]} is always 0{where}, so its coefficient cannot be "
            "estimated"
        )
    scaled = design / largest
    triangle = np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0)).R
    for index in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        shares = np.abs(np.linalg.solve(triangle[:index, :index], triangle[:index, index]))
        others = [columns[i] for i in np.flatnonzero(shares > 1e-6 * shares.max())]
        exact = abs(triangle[index, index]) < 1e-14
        raise jl.InputError(
            f"the column {columns[index]} is collinear with {', '.join(others)}{where}; remove "
            f"one{'' if exact else ', or centre a covariate that varies little about its mean'}"
        )
