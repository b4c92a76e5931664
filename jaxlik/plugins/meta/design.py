"""Studies and a formula as a model with its arrays, checked for what the data can support."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta import models
from jaxlik.plugins.meta.formula import FactorTerm, ModelFormula
from jaxlik.plugins.meta.studies import Studies
from jaxlik.toolkit import DEFAULT_METHOD, check_choice
from jaxlik.toolkit.comparison import RSTAR_REML

# A column this close to the span of others, against its own length, has lost its last digits.
_COLLINEAR = 1e-10

# Clusters are padded to a power of 2 from this size on, so that data sets share compiled kernels.
_NARROWEST_CLUSTERS = 16


@dataclass(frozen=True, eq=False)
class Regression:
    """A meta-regression that is ready for the engine; from `regression`.

    `model.fit(y, covariates)` fits it. `coefficients` names the elements of the model's "beta".
    `design` has a row for each study and the named `columns`, and `terms` has the positions of the
    columns of each term in the formula. `factors` has the levels of the terms that are factors.
    If the studies have clusters, a unit of the model is one of those, and the covariate "observed"
    says which of its places hold a row.
    """

    studies: Studies
    formula: str
    between: str
    design: np.ndarray
    columns: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    factors: Mapping[str, FactorTerm] = field(default_factory=dict)

    @property
    def model(self) -> jl.Model:
        """The model, which all regressions of this structure share."""
        if self.studies.clusters:
            return models.three_levels(len(self.columns))
        outcomes = len(self.studies.outcomes)
        return models.model(len(self.columns), outcomes=outcomes, between=self.between)

    @property
    def y(self) -> np.ndarray:
        """The outcomes as the model takes them."""
        return as_units(self.studies, np.nan_to_num(self.studies.y), self.design[:, None])[0]

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The covariates as the model takes them."""
        design = self.studies.observed[:, :, None] * self.design[:, None]
        return as_units(self.studies, self.studies.y, design)[1]

    @property
    def preferred(self) -> str:
        """The method to report. With moderators, the maximum likelihood r* rejects too often."""
        return DEFAULT_METHOD if self.columns == ("Intercept",) else RSTAR_REML

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The names of the coefficients, in the order of "beta"."""
        outcomes = range(len(self.studies.outcomes))
        return tuple(qualified(self, name, index) for index in outcomes for name in self.columns)

    @property
    def variances(self) -> tuple[str, ...]:
        """The names of the variances: each outcome's tau2, and omega2 if there are clusters."""
        between = (qualified(self, "tau2", index) for index in range(len(self.studies.outcomes)))
        return (*between, *["omega2"] * bool(self.studies.clusters))


def as_units(
    studies: Studies, y: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The model's arguments, from outcomes of shape (n, d) and a design of shape (n, d, p)."""
    if len(studies.outcomes) > 1:
        return y, {"design": design, "v": studies.cov, "observed": 1.0 * studies.observed}
    rows = {"y": y[:, 0], "design": design[:, 0], "v": studies.v[:, 0]}
    if studies.clusters:
        numbers = {name: k for k, name in enumerate(dict.fromkeys(studies.clusters))}
        units = np.array([numbers[name] for name in studies.clusters])
        sizes, order = np.bincount(units), np.argsort(units, kind="stable")
        width = max(_NARROWEST_CLUSTERS, 1 << int(sizes.max() - 1).bit_length())
        observed = np.arange(width) < sizes[:, None]
        # An empty place repeats the row before it.
        places = order[np.cumsum(observed).reshape(observed.shape) - 1]
        rows = {name: each[places] for name, each in rows.items()} | {"observed": 1.0 * observed}
    return rows.pop("y"), rows


def regression(studies: Studies, formula: str = "~ 1", *, between: str | None = None) -> Regression:
    """The model and arrays of a meta-regression, without fitting them.

    Args:
        studies: The data, from `from_effects` or one of its kin.
        formula: As in "~ dose + C(site)". Each of several outcomes gets its own coefficients.
        between: The covariance of several outcomes between studies: "unstructured" (the default)
            or "diagonal".

    Example:
        >>> from jaxlik.plugins.meta import from_effects
        >>> studies = from_effects([0.1, 0.4, 0.2], [1, 2, 1], covariates={"dose": [1, 2, 4]})
        >>> regression(studies, "~ log(dose)").coefficients
        ('Intercept', 'log(dose)')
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
    design, columns, terms = parsed.design(studies.covariates, studies.labels)
    for name in columns:
        if name in ("tau2", "rho", *["omega2"] * bool(studies.clusters)) or columns.count(name) > 1:
            raise jl.InputError(f"two parameters would be named {name!r}; rename the covariate")
    factors = parsed.factor_terms(studies.covariates, studies.labels)
    structure = between or "unstructured"
    made = Regression(studies, parsed.text, structure, design, columns, terms, factors)
    _check_size(made)
    if studies.clusters:
        _check_clusters(made, studies.clusters)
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


def _check_clusters(regression: Regression, clusters: tuple[str, ...]) -> None:
    if len(regression.studies.outcomes) > 1:
        raise jl.InputError("clusters are for one outcome; analyse the outcomes one at a time")
    sizes = Counter(clusters)
    if max(sizes.values()) == 1:
        raise jl.InputError("every cluster has one row, so the rows need no clusters")
    # The combinations of columns that are constant within clusters use up one cluster each.
    units, basis = np.unique(clusters, return_inverse=True)[1], np.linalg.qr(regression.design).Q
    means = np.transpose([np.bincount(units, column) / np.bincount(units) for column in basis.T])
    varying = np.linalg.matrix_rank(basis - means[units], tol=1e-6)
    if len(sizes) <= (fixed := max(len(regression.columns) - varying, 1)):
        raise jl.InputError(
            f"too few clusters: {fixed + 1} are needed to estimate tau2 beside the coefficients "
            f"that differ only between clusters, and there {'is' if len(sizes) == 1 else 'are'} "
            f"{len(sizes)}"
        )
    if len(clusters) - len(sizes) <= varying:
        raise jl.InputError(
            "too few rows within clusters to estimate omega2 beside the coefficients"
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
