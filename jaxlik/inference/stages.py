"""What passes from one kernel to the next, on the way from data to a test.

These are pure functions of NumPy's arrays or of traced ones, with any leading axes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlik.inference.assembly import BRIDGE, ConstrainedFit, InterestEstimate
from jaxlik.inference.methods import CURVED
from jaxlik.likelihood.interest import Constraint
from jaxlik.likelihood.newton import Status
from jaxlik.likelihood.objective import Objective
from jaxlik.likelihood.search import FURTHER_CLIMBS, Effort, Peak, systematic_climbs
from jaxlik.likelihood.statistics import Comparison, FitSummary
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace

# Up to this much arithmetic for each evaluation, a thorough constrained fit makes every climb.
_CHEAP = 50_000


class FreeFit(NamedTuple):
    summary: FitSummary
    status: Number
    peak: Peak

    @property
    def converged(self) -> Truth:
        return self.status == Status.CONVERGED.value


def work(objective: Objective, outcomes: tuple[int, ...]) -> int:
    """Roughly the arithmetic in one evaluation, on a data set whose y has this shape."""
    return math.prod(outcomes) * math.prod(outcomes[1:]) ** 2 * objective.space.size**2


def is_cheap(objective: Objective, outcomes: tuple[int, ...]) -> bool:
    """Whether every constrained fit can afford the scattered climbs."""
    return work(objective, outcomes) <= _CHEAP and objective.family.expectations.cheap


def effort(bounds: Bounds, wanted: Truth, thorough: bool) -> Effort:
    """Unless `thorough`, the scattered climbs are made only in doubt."""
    xp, least = namespace(wanted), float(systematic_climbs(bounds))
    most = least + FURTHER_CLIMBS
    return Effort(xp.where(wanted, most if thorough else least, 0.0), xp.where(wanted, most, 0.0))


def no_constraint(start: Vector, bounds: Bounds | None = None) -> Constraint:
    """Given `bounds`, it has the shape of one from `hold`, so that both use one kernel."""
    nothing, estimate = np.zeros(start.shape, bool), start if bounds and bounds.matrices else None
    return Constraint(nothing, np.zeros(start.shape[:-1]), np.ones(start.shape), estimate)


def free_fit(peak: Peak, summary: FitSummary, start: Vector, wanted: Truth) -> FreeFit:
    # A parameter that moved and yet has no effect has gone so far that its effect underflows.
    ran_off = (summary.vanished & ~summary.left_out & (peak.theta != start)).any(axis=-1)
    ran_off &= peak.status != Status.ASYMPTOTE.value
    status = namespace(peak.theta).where(ran_off & wanted, Status.DIVERGED.value, peak.status)
    return FreeFit(summary, status, peak)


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
        curved=(xp.abs(summary.log_ratio) > CURVED) & ~(involved & bounds.has_bound).any(axis=-1),
    )


@np.errstate(all="ignore")
def hold(
    bounds: Bounds, summary: FitSummary, free: InterestEstimate, selected: Mask, value: Number
) -> tuple[Vector, Constraint, Truth]:
    """Where the fit with the interest at `value` starts, its constraint, and whether it can be."""
    outside = (value[..., None] < bounds.lower) | (value[..., None] > bounds.upper)
    start = summary.theta + free.follow * (value - free.estimate)[..., None]
    constraint = Constraint(
        selected, value, summary.scale, summary.theta if bounds.matrices else None
    )
    return start, constraint, ~(selected & outside).any(axis=-1)


def constrained_fit(
    bounds: Bounds, summary: FitSummary, value: Number, peak: Peak, comparison: Comparison
) -> ConstrainedFit:
    before = summary.left_out | bounds.on_bound(summary.theta)
    newly_on_bound = (bounds.on_bound(peak.theta) & ~before).any(axis=-1)
    return ConstrainedFit(value, peak, newly_on_bound, comparison)


@np.errstate(all="ignore")
def bridge_ends(free: InterestEstimate, value: Number) -> tuple[Number, Number, Number]:
    """The values between which the adjustments are interpolated, and `value`'s share of the way."""
    reach = BRIDGE * free.scale
    return free.estimate - reach, free.estimate + reach, ((value - free.estimate) / reach + 1) / 2
