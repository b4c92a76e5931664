"""Fits of one data set's restricted likelihood, for a linear mean."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxlik.inference import fitting
from jaxlik.inference.batch.many_fits import rows_of
from jaxlik.inference.reml.basis import Basis, Contrasts
from jaxlik.inference.reml.linear_mean import LinearMean, Restriction
from jaxlik.inference.results.estimates import interior
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit
from jaxlik.likelihood.covariances import Differentiated
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.restricted.kenward_roger import Adjustment, VarianceInformation
from jaxlik.likelihood.restricted.objective import SkovgaardSums
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.numerics.linalg import inverse_or_nan, submatrix


class Fitted(NamedTuple):
    """A fit of the restricted engine, in the coordinates of its `basis`."""

    basis: Basis
    data: Data
    padded: Padded
    fitted: FreeFit


class Estimated(NamedTuple):
    """The REML fit, of one data set or of a leading axis of them."""

    theta: np.ndarray
    covariance: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    adjustment: Adjustment  # for the coordinates of the basis, in which it has all its digits


class LinearFits:
    """`data` and `linear` have a first axis of one data set; `start` is an estimate from it."""

    def __init__(
        self,
        restriction: Restriction,
        data: Data,
        linear: LinearMean,
        start: np.ndarray,
        basis: Basis | None = None,
    ) -> None:
        self.restriction, self._data, self._linear = restriction, data, linear
        space = restriction.space
        # A start on a bound would say nothing of the scale on which to look for other maxima.
        self.start = np.where(interior(space, start), start, (start + space.start) / 2)
        self.basis = basis or self._basis(Contrasts.none(len(restriction.coefficients)))

    def keeping(self, contrasts: Contrasts) -> Fitted:
        """The fit with all but these `contrasts` removed."""
        return self._fit(self._basis(contrasts)) if len(contrasts.rows) else self.reml

    @functools.cached_property
    def reml(self) -> Fitted:
        return self._fit(self.basis)

    @functools.cached_property
    def estimated(self) -> Estimated:
        shown = self.reml.fitted
        padded, fitted = shown.preconditioned or (self.reml.padded, shown)
        point, axes = np.asarray(fitted.summary.theta), padded.preconditioner
        sums = cast(Differentiated, self.restriction.engine.covariances).sums(point, point, padded)
        return conclude(
            self.restriction,
            self.basis,
            (np.asarray(shown.summary.theta), point),
            np.asarray(fitted.summary.loglik + fitted.summary.constant),
            np.asarray(shown.converged),
            np.asarray(fitted.summary.observed),
            sums,
            None if axes is None else np.asarray(axes.axes),
        )

    def _basis(self, contrasts: Contrasts) -> Basis:
        return Basis.keeping(contrasts, self.restriction.coefficients, self._linear.design[0])

    def _fit(self, basis: Basis) -> Fitted:
        engine, start = self.restriction.engine, self.start
        data = rows_of(self.restriction.data_along(basis, self._data, self._linear, start[None]), 0)
        padded = engine.model.pad(data)
        return Fitted(
            basis, data, padded, fitting.fit(engine, Job(data), padded, basis.point(start))
        )


@np.errstate(all="ignore")
def conclude(
    restriction: Restriction,
    basis: Basis,
    points: Sequence[np.ndarray],
    loglik: np.ndarray,
    converged: np.ndarray,
    observed: np.ndarray,
    sums: SkovgaardSums,
    axes: np.ndarray | None = None,
) -> Estimated:
    """From the maximum along `basis`, and along the `axes` of a preconditioner if there is one."""
    space, places, variances = restriction.space, basis.places, restriction.objective.variances
    information = VarianceInformation.of(restriction.objective, sums)
    adjustment, inside = Adjustment.of(sums, information.inverse), interior(space, points[-1])

    # A parameter on its bound counts as fixed.
    free = inside & ~restriction.mean
    both = free[..., None] & free[..., None, :]
    covariance = np.where(both, inverse_or_nan(submatrix(observed, inside)), 0.0)
    if axes is not None:
        adjustment = adjustment.of_contrasts(axes[np.ix_(places, places)])
        block = np.ix_(variances, variances)
        covariance[block] = axes[block] @ covariance[block] @ axes[block].T
    covariance[..., places[:, None], places] = basis.axes @ adjustment.covariance @ basis.axes.T
    constant = len(places) / 2 * math.log(2 * math.pi) + np.linalg.slogdet(basis.axes).logabsdet
    return Estimated(
        theta=basis.theta(points[0]),
        covariance=np.where(inside[..., None] & inside[..., None, :], covariance, np.nan),
        loglik=loglik + constant,
        converged=converged & ~information.is_flat,
        adjustment=adjustment,
    )
