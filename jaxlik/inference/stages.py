"""What passes from one kernel to the next, on the way from data to a test.

These are pure functions of NumPy's arrays or of traced ones, with any leading axes.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxlik.inference.testing.evidence import ConstrainedFit, InterestEstimate
from jaxlik.inference.testing.guard import is_curved
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.preconditioner import Preconditioner
from jaxlik.likelihood.rstar import Comparison, FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace


class FreeFit(NamedTuple):
    summary: FitSummary
    status: Number
    maximum: Maximum
    preconditioned: "Preconditioned | None" = None  # all that needs derivatives must use it

    @property
    def converged(self) -> Truth:
        return self.status == Status.CONVERGED.value


class Preconditioned(NamedTuple):
    """A data set and its fit, along the axes of a preconditioner."""

    padded: Padded
    fitted: FreeFit

    @property
    def preconditioner(self) -> Preconditioner:
        return cast(Preconditioner, self.padded.preconditioner)


def in_theta(summary: FitSummary, point: Vector) -> Vector:
    """A `point` in the coordinates of a fit's `summary`, as the model's own parameters."""
    return point if summary.preconditioner is None else summary.preconditioner.theta(point)


def free_fit(maximum: Maximum, summary: FitSummary, start: Vector) -> FreeFit:
    # A parameter that moved and yet has no effect has gone so far that its effect underflows.
    ran_off = (summary.vanished & ~summary.left_out & (maximum.theta != start)).any(axis=-1)
    ran_off &= maximum.status != Status.ASYMPTOTE.value
    status = namespace(maximum.theta).where(ran_off, Status.DIVERGED.value, maximum.status)
    return FreeFit(summary, status, maximum)


@np.errstate(all="ignore")
def estimate_interest(
    bounds: Bounds, fitted: FreeFit, estimate: Number, gradient: Vector
) -> InterestEstimate:
    xp, summary, involved = namespace(gradient), fitted.summary, gradient != 0
    spread = xp.where(involved[..., None, :], summary.covariance, 0.0)
    covariances = (spread * gradient[..., None, :]).sum(axis=-1)
    variance = xp.where(involved, covariances * gradient, 0.0).sum(axis=-1)
    se = xp.sqrt(xp.where(variance > 0, variance, np.nan))
    rough = xp.sqrt(((gradient * summary.scale) ** 2).sum(axis=-1))
    follow = xp.where(bounds.has_bound, 0.0, covariances) / variance[..., None]
    return InterestEstimate(
        converged=fitted.converged,
        estimate=estimate,
        se=se,
        scale=xp.where(xp.isfinite(se), se, rough),
        follow=xp.where(xp.isfinite(follow), follow, 0.0),
        loglik=summary.loglik,
        unidentified=(involved & summary.unidentified).any(axis=-1),
        on_bound=bounds.on_bound(summary.theta).any(axis=-1),
        curved=is_curved(summary.log_ratio),
        bounded_interest=(involved & bounds.has_bound).any(axis=-1),
        rounding_error=summary.rounding_error or None,
    )


@np.errstate(all="ignore")
def hold(
    bounds: Bounds, summary: FitSummary, free: InterestEstimate, selected: Mask, value: Number
) -> tuple[Vector, Constraint, Truth]:
    """Where the fit with the interest at `value` starts, its constraint, and whether it can be."""
    outside = (value[..., None] < bounds.lower) | (value[..., None] > bounds.upper)
    start = summary.theta + free.follow * (value - free.estimate)[..., None]
    possible = ~(selected & outside).any(axis=-1)
    return start, constraint_at(bounds, summary, selected, value), possible


def constraint_at(bounds: Bounds, summary: FitSummary, selected: Mask, value: Number) -> Constraint:
    return Constraint(selected, value, summary.scale, summary.theta, summary.preconditioner)


def constrained_fit(
    bounds: Bounds, summary: FitSummary, value: Number, maximum: Maximum, comparison: Comparison
) -> ConstrainedFit:
    before = summary.left_out | bounds.on_bound(summary.theta)
    return ConstrainedFit(value, maximum, bounds.on_bound(maximum.theta) & ~before, comparison)


@np.errstate(all="ignore")
def bridge_ends(free: InterestEstimate, value: Number) -> tuple[Number, Number, Number]:
    """The values between which the adjustments are interpolated, and `value`'s share of the way."""
    reach = free.bridge * free.scale
    return free.estimate - reach, free.estimate + reach, ((value - free.estimate) / reach + 1) / 2
