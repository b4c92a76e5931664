"""One maximum of the likelihood, seen in the coordinates that suit each coefficient.

r and r* do not depend on how the nuisance parameters are written. So each coefficient is fitted
beside an orthogonal basis of the other columns, which makes an uncentred covariate harmless.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxlik as jl
from jaxlik.plugins.meta.design import Regression, as_units
from jaxlik.plugins.meta.models import between_covariance, variance_parameters

_SAME_HEIGHT = 1e-7
_COLLINEAR_LOSS = 1e-5  # what nearly collinear columns can cost a log-likelihood
_ROUNDS = 8


class Maximum(NamedTuple):
    """A fit for each column of the design, in which that column's coefficients keep their meaning.

    The variances are the same in all.
    """

    fits: list[jl.Fit]
    converged: bool


def find_maximum(regression: Regression) -> Maximum:
    """Refit from the best point of all the fits, until they agree."""
    variances = _starting_variances(regression)
    for _ in range(_ROUNDS):
        fits = [fit_keeping(regression, [k], variances) for k in range(len(regression.columns))]
        best = max(fits, key=lambda fit: (fit.converged, fit.loglik))
        if not best.converged or _agree(fits, best, _SAME_HEIGHT):
            break
        variances = best.params
    return Maximum(fits, _agree(fits, best, _COLLINEAR_LOSS))


def fit_keeping(
    regression: Regression, kept: Sequence[int], variances: Mapping[str, Any]
) -> jl.Fit:
    """The fit from these `variances`, in which the `kept` columns' coefficients are the user's."""
    studies, size = regression.studies, len(regression.columns)
    others = [column for column in range(size) if column not in kept]
    between = between_covariance(variances) + variances.get("omega2", 0.0)
    y, design = np.zeros(studies.y.shape), np.zeros((*studies.y.shape, size))
    for outcome, rows in enumerate(studies.observed.T):
        own = studies.v[rows, outcome]
        spread = np.sqrt(own + between[outcome, outcome] + np.median(own))[:, None]
        weighted = np.column_stack([regression.design[rows], studies.y[rows, outcome]]) / spread
        basis, rest = np.linalg.qr(weighted[:, others]).Q, weighted[:, [*kept, size]]
        for _ in range(2):  # the second pass removes the rounding error of the first
            rest -= basis @ (basis.T @ rest)
        weighted[:, others], weighted[:, [*kept, size]] = basis, rest
        design[rows, outcome], y[rows, outcome] = (
            weighted[:, :-1] * spread,
            rest[:, -1] * spread[:, 0],
        )
    start = {**variances, "beta": _generalised_least_squares(regression, y, design, between)}
    return regression.model.fit(*as_units(studies, y, design), start=start)


def same_maximum(fit: jl.Fit, maximum: Maximum) -> bool:
    """Whether a fit in other coordinates has found this maximum again."""
    return fit.converged and abs(fit.loglik - maximum.fits[0].loglik) < _COLLINEAR_LOSS


def _agree(fits: list[jl.Fit], best: jl.Fit, tolerance: float) -> bool:
    return all(fit.converged and fit.loglik > best.loglik - tolerance for fit in fits)


def _starting_variances(regression: Regression) -> dict[str, Any]:
    squares, studies = [], regression.studies
    for y, rows in zip(studies.y.T, studies.observed.T, strict=True):
        basis = np.linalg.qr(regression.design[rows]).Q
        squares.append(np.mean((y[rows] - basis @ (basis.T @ y[rows])) ** 2))
    if studies.clusters:
        return dict.fromkeys(regression.variances, squares[0] / 2)
    return variance_parameters(np.diag(squares), regression.between)


def _generalised_least_squares(
    regression: Regression, y: np.ndarray, design: np.ndarray, between: np.ndarray
) -> np.ndarray:
    observed = regression.studies.observed
    both = observed[:, :, None] & observed[:, None, :]
    total = np.where(both, regression.studies.cov + between, np.eye(len(between)))
    precision = both * np.linalg.inv(total)
    right = np.einsum("nap,nab,nb->ap", design, precision, y).ravel()
    left = np.einsum("nap,nab,nbq->apbq", design, precision, design).reshape(len(right), -1)
    unit = 1 / np.sqrt(np.diag(left))
    return unit * np.linalg.solve(left * np.outer(unit, unit), right * unit)
