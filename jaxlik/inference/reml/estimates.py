"""Estimates by REML: exactly for a linear mean, and else by Cox and Reid's adjustment."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import jax
import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.engine import Engine
from jaxlik.inference.preconditioning import along_axes
from jaxlik.inference.reml.linear_fit import LinearFits
from jaxlik.inference.reml.linear_mean import NotLinearError, Restriction
from jaxlik.inference.results.estimates import elements_of, interior
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit, Preconditioned
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.restricted.adjusted_profile import Restricted, follow
from jaxlik.likelihood.rstar import FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.models.parameters import ParameterSpace
from jaxlik.numerics.linalg import inverse_or_nan


class Failure(Enum):
    """Why there is no estimate by REML."""

    FIT_FAILED = "the maximum likelihood fit, from which it starts, did not converge either"
    MEAN_UNIDENTIFIED = "the data do not identify the mean's parameters"
    ENTANGLED = (
        "the mean's parameters are nearly collinear with others. If a covariate varies little "
        "about a large mean, centre it"
    )
    FLAT = (
        "the restricted log-likelihood is flat in some direction, as when the mean's parameters "
        "leave no degrees of freedom for a variance"
    )
    NO_MAXIMUM = (
        "the restricted log-likelihood has no maximum near the fit. The data may leave no degrees "
        "of freedom for a variance, or say so little of a nonlinear mean that the adjustment "
        "keeps rising as its parameters run off"
    )


class RestrictedMaximum(NamedTuple):
    theta: np.ndarray
    covariance: np.ndarray
    loglik: float
    failure: Failure | None = None

    @property
    def converged(self) -> bool:
        return self.failure is None

    @staticmethod
    def failed(size: int, failure: Failure) -> "RestrictedMaximum":
        """The point at which a search gave up is no estimate, so none is kept."""
        nothing = np.full((size, size), np.nan)
        return RestrictedMaximum(nothing[0], nothing, math.nan, failure)


def mean_mask(space: ParameterSpace, names: str | Sequence[str]) -> np.ndarray:
    """Which coordinates of theta the `names` cover."""
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f"REML needs the names of the mean's parameters; got {names!r}")
    mean = np.isin(space.labels, [label for name in listed for label in elements_of(space, name)])
    if mean.all():
        raise InputError("every parameter is named as the mean's, so REML has none to estimate")
    return mean


def estimate(
    engine: Engine, data: Data, padded: Padded, fitted: FreeFit, mean: np.ndarray
) -> tuple[RestrictedMaximum, LinearFits | str]:
    """From the maximum likelihood fit; with the fits that tests need, or why there are none."""
    theta = np.asarray(fitted.summary.theta if fitted.converged else engine.start(data))
    fits: LinearFits | str
    try:
        restriction, one = Restriction.of(engine, mean), jax.tree.map(lambda a: a[None], data)
        fits = LinearFits(restriction, one, restriction.linear_mean(one, theta[None]), theta)
    except NotLinearError as error:
        fits = str(error)
    is_sound = fitted.converged and not np.any(fitted.summary.unidentified & mean)
    if isinstance(fits, LinearFits) and is_sound and (found := fits.estimated).converged:
        return RestrictedMaximum(found.theta, found.covariance, float(found.loglik)), fits
    # For a linear mean, this names the cause of the failure.
    return fit_restricted(engine, Job(data), padded, fitted, mean), fits


def fit_restricted(
    engine: Engine, job: Job, padded: Padded, fitted: FreeFit, mean: np.ndarray
) -> RestrictedMaximum:
    """From the maximum likelihood fit. The scattered starts wait for signs of several modes.

    With a nonlinear mean the adjustment grows without limit wherever the mean's information
    vanishes. If a start is drawn there, the answer is the local maximum next to the fit.
    """
    if fitted.preconditioned:
        return _fit_along_axes(engine, job, fitted.preconditioned, mean)
    summary, space = fitted.summary, engine.space
    if fitted.status == Status.OUT_OF_DIGITS:
        return RestrictedMaximum.failed(space.size, Failure.FIT_FAILED)
    if np.any(summary.unidentified & mean) and fitted.converged:
        return RestrictedMaximum.failed(space.size, Failure.MEAN_UNIDENTIFIED)
    restricted = Restricted(engine.maximiser(job), engine.covariances, padded, summary, mean)
    usual = Starts.usual(space.bounds, np.asarray(True), thorough=False)
    for starts, per_start in (
        (usual, SETTINGS.restricted_steps_per_start),
        (Starts.exactly(1), SETTINGS.most_restricted_steps),
    ):
        maximum = restricted.maximise(starts, per_start)
        if maximum.status == Status.CONVERGED:
            found = _with_errors(restricted, space, summary, mean, np.asarray(maximum.theta))
            if found.converged:
                return found
    if not fitted.converged:
        return RestrictedMaximum.failed(space.size, Failure.FIT_FAILED)
    is_flat = maximum.status == Status.CONVERGED
    return RestrictedMaximum.failed(space.size, Failure.FLAT if is_flat else Failure.NO_MAXIMUM)


def _fit_along_axes(
    engine: Engine, job: Job, found: Preconditioned, mean: np.ndarray
) -> RestrictedMaximum:
    """The mean's axes are unit triangular among themselves, which leaves |i| for them as it is."""
    found, space = along_axes(engine, job, found, ~mean), engine.space
    if not found.preconditioner.keeps(~mean):
        return RestrictedMaximum.failed(space.size, Failure.ENTANGLED)
    maximum = fit_restricted(engine, job, *found, mean)
    if not maximum.converged:
        return maximum
    # A parameter on its bound counts as fixed.
    fixed = ~interior(space, maximum.theta)
    covariance = np.where(fixed[:, None] | fixed, 0.0, maximum.covariance)
    covariance = found.preconditioner.covariance(covariance)
    return maximum._replace(
        theta=np.clip(found.preconditioner.theta(maximum.theta), space.lower, space.upper),
        covariance=np.where(fixed[:, None] | fixed, np.nan, covariance),
    )


def _with_errors(
    restricted: Restricted,
    space: ParameterSpace,
    summary: FitSummary,
    mean: np.ndarray,
    theta: np.ndarray,
) -> RestrictedMaximum:
    """The result at the end of a search, unless that is no strict maximum."""
    at, information = restricted.expand(theta, False, afresh=True), restricted.information(theta)
    inside = interior(space, theta) & (np.diag(information) > 0)
    of_mean, others = inside & mean, inside & ~mean
    paths = follow(information, of_mean, others)[:, others]
    spread = paths @ inverse_or_nan(at.information[np.ix_(others, others)]) @ paths.T
    spread[np.ix_(of_mean, of_mean)] += inverse_or_nan(information[np.ix_(of_mean, of_mean)])
    # A ridge that the likelihood has too was reported with the fit.
    is_known = np.any(summary.unidentified & ~mean)
    is_flat = not np.isfinite(spread).all() or restricted.is_flat(theta, at, information)
    if not np.isfinite(at.loglik) or (is_flat and not is_known):
        return RestrictedMaximum.failed(space.size, Failure.FLAT)
    constant = summary.constant + mean.sum() / 2 * math.log(2 * math.pi)
    covariance = np.where(np.outer(inside, inside), spread, np.nan)
    return RestrictedMaximum(theta, covariance, float(at.loglik + constant))
