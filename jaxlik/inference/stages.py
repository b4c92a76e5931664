"""What passes from one kernel to the next, on the way from data to a test.

These are pure functions of NumPy's arrays or of traced ones, with any leading axes.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxlik.inference.testing.asymptote import Asymptote
from jaxlik.inference.testing.evidence import ConstrainedFit, InterestEstimate
from jaxlik.inference.testing.guard import is_curved
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.objective import Objective
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.preconditioner import Preconditioner
from jaxlik.likelihood.redundancy import Change, Redundancy, WayOut
from jaxlik.likelihood.rstar import Comparison, FitSummary
from jaxlik.likelihood.unit_sums import Padded
from jaxlik.models.bounds import Bounds
from jaxlik.models.gaussian import Gaussian
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Matrix, Number, Truth, Vector, namespace


class FreeFit(NamedTuple):
    summary: FitSummary
    status: Number
    maximum: Maximum
    preconditioned: "Preconditioned | None" = None  # all that needs derivatives must use it
    start: Vector | None = None  # of the search

    @property
    def converged(self) -> Truth:
        return self.status == Status.CONVERGED.value

    @property
    def levelled(self) -> Truth:
        """Whether the search levelled off at infinity, at a height that r can be measured from."""
        redundancy = self.summary.redundancy
        return (
            np.zeros(np.shape(self.status), bool)
            if redundancy is None
            else redundancy.way_out.levelled
        )

    @property
    def runaway(self) -> Vector:
        """1 or -1 where an estimate then runs off to the end of its range; else 0."""
        redundancy = self.summary.redundancy
        return (
            np.zeros(self.summary.theta.shape) if redundancy is None else redundancy.way_out.runaway
        )

    @property
    def can_be_tested(self) -> Truth:
        return self.converged | self.levelled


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


def way_out(objective: Objective, maximum: Maximum) -> WayOut:
    """A Gaussian fit that levels off has as a rule slid onto a plateau, from a poor start."""
    levels_off = namespace(maximum.status).asarray(maximum.status == Status.ASYMPTOTE.value)
    levelled = levels_off & (not isinstance(objective.family, Gaussian))
    return WayOut(levelled, maximum.runaway * levelled[..., None], maximum.initial_width)


def free_fit(maximum: Maximum, summary: FitSummary, start: Vector) -> FreeFit:
    # A parameter that moved and yet has no effect has gone so far that its effect underflows.
    ran_off = (summary.vanished & ~summary.left_out & (maximum.theta != start)).any(axis=-1)
    ran_off &= maximum.status != Status.ASYMPTOTE.value
    status = namespace(maximum.theta).where(ran_off, Status.DIVERGED.value, maximum.status)
    return FreeFit(summary, status, maximum, start=start)


@np.errstate(all="ignore")
def estimate_interest(
    bounds: Bounds, fitted: FreeFit, estimate: Number, gradient: Vector
) -> InterestEstimate:
    xp, summary, involved = namespace(gradient), fitted.summary, gradient != 0
    covariance, unidentified = summary.covariance, (involved & summary.unidentified).any(axis=-1)
    asymptote = None
    if (redundancy := summary.redundancy) is not None:
        asymptote = Asymptote.of(cast(Vector, fitted.start), summary.theta, redundancy, gradient)
        covariance, unidentified = _despite_redundancy(summary, redundancy, gradient)
        unidentified &= ~asymptote.levelled
    spread = xp.where(involved[..., None, :], covariance, 0.0)
    covariances = (spread * gradient[..., None, :]).sum(axis=-1)
    variance = xp.where(involved, covariances * gradient, 0.0).sum(axis=-1)
    se = xp.sqrt(xp.where(variance > 0, variance, np.nan))
    rough = xp.sqrt(((gradient * summary.scale) ** 2).sum(axis=-1))
    follow = xp.where(bounds.has_bound, 0.0, covariances) / variance[..., None]
    scale = xp.where(xp.isfinite(se), se, rough)
    return InterestEstimate(
        converged=fitted.can_be_tested,
        estimate=estimate,
        se=se,
        scale=scale if asymptote is None else asymptote.scale(scale),
        follow=xp.where(xp.isfinite(follow), follow, 0.0),
        loglik=summary.loglik,
        unidentified=unidentified,
        on_bound=xp.any(summary.on_bound, axis=-1),
        curved=is_curved(summary.log_ratio),
        bounded_interest=(involved & bounds.has_bound).any(axis=-1),
        rounding_error=summary.rounding_error or None,
        asymptote=asymptote,
        bound_matters=xp.any(summary.on_bound & (involved | ~summary.certain), axis=-1),
        at_a_boundary=np.asarray(False) if redundancy is None else redundancy.is_boundary,
    )


def _despite_redundancy(
    summary: FitSummary, redundancy: Redundancy, gradient: Vector
) -> tuple[Matrix, Truth]:
    """The covariance for a function of the parameters, and whether that is unidentified.

    It may be identified although they are not, as the sum of two variances is.
    """
    xp, in_doubt = namespace(gradient), (gradient != 0) & summary.unidentified
    unidentified = in_doubt.any(axis=-1) & redundancy.leaves_open(gradient)
    unidentified |= (in_doubt & ~redundancy.involved).any(axis=-1)
    known = ~xp.isnan(diagonal(summary.covariance))
    known = known | (redundancy.involved & ~unidentified[..., None])
    both = known[..., None] & known[..., None, :]
    return xp.where(both, redundancy.covariance, np.nan), unidentified


@np.errstate(all="ignore")
def hold(
    bounds: Bounds, summary: FitSummary, free: InterestEstimate, selected: Mask, value: Number
) -> tuple[Vector, Constraint, Truth]:
    """Where the fit with the interest at `value` starts, its constraint, and whether it can be."""
    outside = (value[..., None] < bounds.lower) | (value[..., None] > bounds.upper)
    start = summary.theta + free.follow * (value - free.estimate)[..., None]
    if free.asymptote is not None:
        on_the_way = free.asymptote.start_for(summary.theta, value - free.estimate)
        start = namespace(start).where(free.asymptote.levelled[..., None], on_the_way, start)
    possible = ~(selected & outside).any(axis=-1)
    return start, constraint_at(bounds, summary, selected, value), possible


def constraint_at(bounds: Bounds, summary: FitSummary, selected: Mask, value: Number) -> Constraint:
    scale = summary.scale
    if summary.redundancy is not None:  # at infinity there may be no standard errors
        levelled, _, width = summary.redundancy.way_out
        scale = namespace(scale).where(levelled[..., None], width, scale)
    return Constraint(selected, value, scale, summary.theta, summary.preconditioner)


def constrained_fit(
    bounds: Bounds, summary: FitSummary, value: Number, maximum: Maximum, comparison: Comparison
) -> ConstrainedFit:
    newly = newly_on_bound(bounds, summary, maximum.theta, comparison.change)
    return ConstrainedFit(
        value, maximum, newly, revives(bounds, summary, maximum.theta), comparison
    )


def revives(bounds: Bounds, summary: FitSummary, tilde: Vector) -> Truth:
    """Whether outcomes that a bound made certain in the free fit are not so in the constrained."""
    return (summary.certain & ~bounds.on_edge(tilde)).any(axis=-1)


def newly_on_bound(
    bounds: Bounds, summary: FitSummary, tilde: Vector, change: Change | None
) -> Mask:
    """The parameters that a bound holds back in the constrained fit, and not in the free one."""
    before = summary.left_out | summary.on_bound
    newly = bounds.on_bound(tilde) & ~before
    return newly if change is None else newly & ~change.slack


@np.errstate(all="ignore")
def bridge_ends(free: InterestEstimate, value: Number) -> tuple[Number, Number, Number]:
    """The values between which the adjustments are interpolated, and `value`'s share of the way."""
    reach = free.bridge * free.scale
    return free.estimate - reach, free.estimate + reach, ((value - free.estimate) / reach + 1) / 2
