"""One maximum of the likelihood, seen in the coordinates that suit each parameter.

r and r* do not depend on how the nuisance parameters are written. So each coefficient is fitted
beside an orthogonal basis of the other columns, which makes an uncentred covariate harmless, and
each outcome's variance with that outcome first in the factorisation, which makes it a parameter.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, as_units
from jaxlik.plugins.meta.models import between_covariance, between_parameters

_SAME_HEIGHT = 1e-7
_COLLINEAR_LOSS = 1e-5  # what nearly collinear columns can cost a log-likelihood
_ROUNDS = 8


class Coordinates(NamedTuple):
    columns: tuple[int, ...]  # those whose coefficients keep their meaning
    order: tuple[int, ...]  # of the outcomes


@dataclass(frozen=True)
class View:
    """The engine's fit in one set of coordinates."""

    fit: jl.Fit
    order: tuple[int, ...]
    y: np.ndarray
    covariates: dict[str, np.ndarray]

    def between(self, params: dict | None = None) -> np.ndarray:
        """The between-study covariance, with the outcomes in their own order."""
        back = np.argsort(self.order)
        return between_covariance(params or self.fit.params)[np.ix_(back, back)]


@dataclass(frozen=True)
class Maximum:
    """Views of one maximum: one for each coefficient, and one for each outcome's variance."""

    coefficients: list[View]
    variances: list[View]
    converged: bool


def find_maximum(regression: Regression) -> Maximum:
    """Refit from the best point of all views, until they agree and nothing is to be gained."""
    correlated = regression.between == "unstructured" and len(regression.studies.outcomes) > 1
    between, height = _starting_covariance(regression), -np.inf
    within = between[0, 0] / 2 if regression.studies.clusters else 0.0
    between -= within
    for _ in range(_ROUNDS):
        plan = _plan(regression, between, correlated)
        fitted = {each: _view(regression, each, between, within) for each in dict.fromkeys(plan)}
        views = [fitted[each] for each in plan]
        best = max(views, key=lambda view: (view.fit.converged, view.fit.loglik))
        step = _uphill(best) if correlated and best.fit.converged else None
        if not best.fit.converged:
            break
        between = best.between() + (0 if step is None else step)
        within = best.fit.params.get("omega2", 0.0)
        # A climb leaves the loadings of a zero variance anywhere; one from the top has them at 0.
        repeated, height = best.fit.loglik < height + _SAME_HEIGHT, best.fit.loglik
        settled = not correlated or (repeated and _plan(regression, between, True) == plan)
        if settled and step is None and _agree(views, best, _SAME_HEIGHT):
            break
    size = len(regression.coefficients)
    return Maximum(
        views[:size], views[size:], step is None and _agree(views, best, _COLLINEAR_LOSS)
    )


def view_of_term(regression: Regression, maximum: Maximum, columns: tuple[int, ...]) -> View:
    """The same maximum, in coordinates that keep the coefficients of these `columns`."""
    top = maximum.coefficients[0]
    within = top.fit.params.get("omega2", 0.0)
    return _view(regression, Coordinates(columns, top.order), top.between(), within)


def _plan(regression: Regression, between: np.ndarray, correlated: bool) -> list[Coordinates]:
    outcomes, columns = range(len(between)), range(len(regression.columns))
    units = np.sqrt(np.nanmedian(regression.studies.v, axis=0))
    scaled = between / np.outer(units, units)

    def order(outcome: int, first: bool) -> tuple[int, ...]:
        return _pivots(scaled, outcome, first) if correlated else tuple(outcomes)

    return [
        *(Coordinates((column,), order(each, False)) for each in outcomes for column in columns),
        *(Coordinates((0,), order(each, True)) for each in outcomes),
    ]


def _agree(views: list[View], best: View, tolerance: float) -> bool:
    return all(v.fit.converged and v.fit.loglik > best.fit.loglik - tolerance for v in views)


def _starting_covariance(regression: Regression) -> np.ndarray:
    variances = []
    for y, rows in zip(regression.studies.y.T, regression.studies.observed.T, strict=True):
        basis = np.linalg.qr(regression.design[rows])[0]
        variances.append(np.mean((y[rows] - basis @ (basis.T @ y[rows])) ** 2))
    return np.diag(variances)


def _view(
    regression: Regression, coordinates: Coordinates, between: np.ndarray, within: float
) -> View:
    studies, kept, order = regression.studies, list(coordinates.columns), list(coordinates.order)
    back = np.argsort([*kept, *(k for k in range(len(regression.columns)) if k not in kept)])
    y = np.zeros(studies.y.shape)
    design = np.zeros((*y.shape, len(regression.columns)))
    for place, outcome in enumerate(order):
        rows = studies.observed[:, outcome]
        variances = studies.v[rows, outcome]
        spread = np.sqrt(variances + within + between[outcome, outcome] + np.median(variances))[
            :, None
        ]
        weighted = regression.design[rows] / spread
        basis = np.linalg.qr(np.delete(weighted, kept, axis=1))[0]
        rest = np.column_stack([weighted[:, kept], studies.y[rows, outcome] / spread[:, 0]])
        for _ in range(2):  # the second pass removes the rounding error of the first
            rest -= basis @ (basis.T @ rest)
        design[rows, place] = np.column_stack([rest[:, :-1], basis])[:, back] * spread
        y[rows, place] = rest[:, -1] * spread[:, 0]

    studies = replace(studies, y=studies.y[:, order], cov=studies.cov[:, order][:, :, order])
    between = between[np.ix_(order, order)]
    start = between_parameters(between, regression.between == "diagonal")
    precision = _precision({"v": studies.cov, "observed": studies.observed}, between + within)
    start["beta"] = _generalised_least_squares(y, design, precision)
    start |= {"omega2": within} if studies.clusters else {}
    y, covariates = as_units(studies, y, design)
    return View(regression.model.fit(y, covariates, start=start), coordinates.order, y, covariates)


def _precision(covariates: dict[str, np.ndarray], between: np.ndarray) -> np.ndarray:
    """The inverse of each study's covariance, with zeros for its missing outcomes."""
    both = covariates["observed"][:, :, None] * covariates["observed"][:, None, :] > 0
    return both * np.linalg.inv(np.where(both, covariates["v"] + between, np.eye(len(between))))


def _generalised_least_squares(
    y: np.ndarray, design: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    right = np.einsum("nap,nab,nb->ap", design, precision, y).ravel()
    left = np.einsum("nap,nab,nbq->apbq", design, precision, design).reshape(len(right), -1)
    unit = 1 / np.sqrt(np.diag(left))
    return unit * np.linalg.solve(left * np.outer(unit, unit), right * unit)


def _pivots(matrix: np.ndarray, favoured: int, first: bool) -> tuple[int, ...]:
    """The order that takes the largest conditional variance next, and so leaves zeros last.

    The `favoured` outcome wins a tie, since holding one of its coefficients raises its variance.
    """
    rest, order = matrix.copy(), list[int]()
    while len(order) < len(matrix):
        sizes = np.where(np.diag(rest) > 1e-12 * np.diag(matrix), np.diag(rest), 0.0)
        sizes[order] = -1
        tied = sizes >= sizes.max() * (1 - 1e-6)
        pivot = favoured if tied[favoured] or (first and not order) else int(np.argmax(tied))
        order.append(pivot)
        if sizes[pivot] > 0:
            rest -= np.outer(rest[pivot], rest[pivot]) / rest[pivot, pivot]
    return tuple(order)


def _uphill(view: View) -> np.ndarray | None:
    """A covariance whose addition raises the likelihood, or None if there is none.

    Where a conditional variance is 0 its loadings have no effect, so a climb cannot turn them,
    and may stop though the likelihood rises in some other direction.
    """
    params, design = view.fit.params, view.covariates["design"]
    precision = _precision(view.covariates, between_covariance(params))
    residuals = view.y - np.sum(design * params["beta"].reshape(len(view.order), -1), axis=-1)
    weighted = np.einsum("nij,nj->ni", precision, residuals)
    unit = 1 / np.sqrt(np.diag(precision.sum(axis=0)))
    gradient = (weighted.T @ weighted - precision.sum(axis=0)) / 2
    slopes, directions = np.linalg.eigh(gradient * np.outer(unit, unit))
    direction = directions[:, -1] * unit
    information = np.sum((direction @ precision @ direction) ** 2) / 2
    if slopes[-1] <= 0 or slopes[-1] ** 2 / (2 * information) < _SAME_HEIGHT:
        return None
    direction = direction[np.argsort(view.order)]
    return np.outer(direction, direction) * slopes[-1] / information
