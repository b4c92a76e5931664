"""Fits again along better axes where the information is ill-conditioned, as a year makes it.

The result is in the model's own parameters, and carries the preconditioned fit, on which tests,
intervals and REML then work. A well-conditioned fit never comes here.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlik.inference import stages
from jaxlik.inference.engine import Engine
from jaxlik.inference.routes import Job
from jaxlik.inference.stages import FreeFit, Preconditioned
from jaxlik.likelihood.constraints.interest import Constraint, Interest
from jaxlik.likelihood.optimise.multistart import Problem
from jaxlik.likelihood.optimise.settings import SETTINGS
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.orthogonal_axes import find_preconditioner, largest_inflation
from jaxlik.likelihood.preconditioner import EPSILON, ILL_CONDITIONED, Preconditioner
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.notes import Note
from jaxlik.numerics.shapes import Mask

# Rounding errors, as shares of a standard error. Beyond the first they can reach the digits that
# are printed, and beyond the second the fit is not worth having.
_VISIBLE_ERROR = 1e-4
_USELESS_ERROR = 1e-2

# An information keeps its size, within this factor, over this share of a standard error.
_STEADY_FACTOR, _STEADY_STEP = 2.0, 0.01


class Holding(NamedTuple):
    """All that the fits with an interest held need, in one set of coordinates."""

    padded: Padded
    fitted: FreeFit
    interest: Interest
    selected: np.ndarray


def refit(
    engine: Engine, job: Job, padded: Padded, theta: np.ndarray, thorough: bool
) -> FreeFit | None:
    """From the point `theta` that a search reached; None where other axes do not help."""
    if not _is_ill_conditioned_by_design(engine, padded, theta):
        return None
    nothing = np.zeros(len(theta), bool)
    starts = Starts.usual(engine.space.bounds, np.asarray(True), thorough)
    for _ in range(SETTINGS.most_preconditioners):
        if (preconditioner := _preconditioner(engine, padded, theta, nothing)) is None:
            return None
        found = _fit(engine, job, padded, preconditioner, theta, starts)
        summary = found.fitted.summary
        moved = np.abs(summary.theta - preconditioner.point(theta)) / summary.scale
        theta = np.asarray(preconditioner.theta(summary.theta))
        is_useless = not _rounding_error(found) < _USELESS_ERROR
        if is_useless and np.any(preconditioner.amplification[engine.space.bounds.marks()] > 1):
            return out_of_digits(_in_theta(engine, found))
        # Axes that were found far from the maximum may not suit it.
        if found.fitted.converged and moved.max() < 1:
            break
    is_sound = found.fitted.converged and not is_useless and _is_steady(engine, found)
    return _in_theta(engine, found) if is_sound else None


def along_axes(engine: Engine, job: Job, found: Preconditioned, held: np.ndarray) -> Preconditioned:
    """The same fit, if possible along axes in which the `held` parameters keep to themselves."""
    current = found.preconditioner
    if current.keeps(held):
        return found
    theta = np.asarray(current.theta(found.fitted.summary.theta))
    other = _preconditioner(engine, found.padded, theta, held)
    if other is None or not other.keeps(held):
        return found
    # The change of axes rounds a singular matrix off its boundary, which a search finds again.
    again = _fit(engine, job, found.padded, other, theta, Starts.exactly(1))
    is_as_good = again.fitted.summary.is_ill_conditioned <= found.fitted.summary.is_ill_conditioned
    return again if again.fitted.converged and is_as_good else found


def holding(
    engine: Engine,
    job: Job,
    padded: Padded,
    fitted: FreeFit,
    interest: Interest,
    selected: Mask,
) -> Holding:
    """The arguments as they are, unless the fit is preconditioned.

    Named parameters then stay coordinates if they can, and else become a function of them.
    """
    selected = np.asarray(selected)
    if fitted.preconditioned is None:
        return Holding(padded, fitted, interest, selected)
    found = along_axes(engine, job, fitted.preconditioned, selected)
    if found.preconditioner.keeps(selected):
        return Holding(*found, interest, selected)
    places = np.flatnonzero(selected)
    function, nothing, _ = engine.interest(lambda p: engine.space.pack(p)[places], vector=True)
    return Holding(*found, function, nothing)


def _is_imprecise(fitted: FreeFit) -> bool:
    """Whether rounding error shows in the results even of the preconditioned fit."""
    found = fitted.preconditioned
    return found is not None and _rounding_error(found) > _VISIBLE_ERROR


def out_of_digits(fitted: FreeFit) -> FreeFit:
    """`fitted` as a failure."""
    return fitted._replace(status=np.asarray(float(Status.OUT_OF_DIGITS)), preconditioned=None)


def in_a_batch(fitted: FreeFit) -> FreeFit:
    """A batch has no note for one data set, so a fit that needs one on its digits fails."""
    return out_of_digits(fitted) if _is_imprecise(fitted) else fitted


def notes_on_digits(fitted: FreeFit) -> list[Note]:
    if fitted.preconditioned is None or not _is_imprecise(fitted):
        return []
    digits = math.floor(-math.log10(_rounding_error(fitted.preconditioned)))
    text = (
        f"Rounding error leaves standard errors, statistics and limits only about {digits} correct "
        "digits, because the parameters are nearly collinear. If a covariate varies little about "
        "a large mean, centre it."
    )
    return [Note("few_digits", (), text)]


def _is_ill_conditioned_by_design(engine: Engine, padded: Padded, theta: np.ndarray) -> bool:
    """Whether the information is so with the coefficients at their starting values too.

    It is not if the cause is an estimate that runs off, or a variance of 0 that takes a parameter
    out of the model. No change of axes helps there, and this spares compiling for one.
    """
    space, everything = engine.space, np.ones(len(theta), bool)
    is_reset = (~space.has_bound | space.bounds.on_edge(theta)) & ~space.bounds.marks()
    information = _information(engine, padded, np.where(is_reset, space.start, theta))
    tells_nothing = not np.all(np.abs(np.diag(information)) > 0)
    return tells_nothing or largest_inflation(information, everything) > ILL_CONDITIONED / 1e3


def _information(engine: Engine, padded: Padded, point: np.ndarray) -> np.ndarray:
    return np.asarray(engine.covariances.at_estimate(point, padded)[0])


def _preconditioner(
    engine: Engine, padded: Padded, theta: np.ndarray, last: np.ndarray
) -> Preconditioner | None:
    def information_along(axes: Preconditioner | None) -> np.ndarray:
        point = theta if axes is None else axes.point(theta)
        return _information(engine, padded._replace(preconditioner=axes), point)

    return find_preconditioner(information_along, engine.space.bounds, last)


def _fit(
    engine: Engine,
    job: Job,
    padded: Padded,
    preconditioner: Preconditioner,
    theta: np.ndarray,
    starts: Starts,
) -> Preconditioned:
    space, padded = engine.space, padded._replace(preconditioner=preconditioner)
    start = np.clip(preconditioner.point(theta), space.lower, space.upper)
    maximum = engine.maximiser(job).search(Problem(start, Constraint.none(start), starts), padded)
    summary = engine.summarise(padded, maximum)
    return Preconditioned(padded, stages.free_fit(maximum, summary, start))


def _rounding_error(found: Preconditioned) -> float:
    """Of the log-likelihood, or of the information as a share of itself."""
    of_information = EPSILON * float(found.preconditioner.amplification.max())
    return max(found.fitted.summary.rounding_error, of_information)


def _is_steady(engine: Engine, found: Preconditioned) -> bool:
    """Whether the new axes have information of their own, and do not just touch a curved ridge."""
    summary = found.fitted.summary
    is_new = (found.preconditioner.amplification > 1) & ~engine.space.has_bound
    for k in np.flatnonzero(is_new & ~engine.space.bounds.marks() & ~summary.unidentified):
        if not (here := summary.observed[k, k]) > 0:
            return False
        step = _STEADY_STEP / np.sqrt(here) * (np.arange(len(is_new)) == k)
        there = engine.model.expand(summary.theta + step, found.padded)[0].information[k, k]
        if not 1 / _STEADY_FACTOR < there / here < _STEADY_FACTOR:
            return False
    return True


@np.errstate(all="ignore")
def _in_theta(engine: Engine, found: Preconditioned) -> FreeFit:
    """What a result shows. The derivatives in theta have lost their digits, so they are NaN."""
    space, preconditioner = engine.space, found.preconditioner
    summary, status, maximum, *_ = found.fitted
    theta = np.clip(preconditioner.theta(summary.theta), space.lower, space.upper)
    covariance = preconditioner.covariance(summary.covariance)
    errors = np.sqrt(np.diag(covariance))
    summary = summary._replace(
        theta=theta,
        observed=np.full(covariance.shape, np.nan),
        covariance=covariance,
        unidentified=preconditioner.depending_on(summary.unidentified),
        scale=np.where(errors > 0, errors, np.abs(theta) + 1.0),
        largest_inflation=np.asarray(np.inf),
        draws=None,
        preconditioner=None,
        redundancy=None,
    )
    return FreeFit(summary, status, maximum._replace(theta=theta, at=None), found)
