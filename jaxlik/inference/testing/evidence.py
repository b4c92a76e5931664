"""Puts the methods' evidence together from the kernels' results, and flags what went wrong.

Arrays may have leading batch axes, and may be traced.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.inference.testing.asymptote import Asymptote
from jaxlik.inference.testing.flags import FAILED, Flag, Flagged
from jaxlik.inference.testing.guard import Circumstances, curvature_matters, is_curved, is_large
from jaxlik.inference.testing.methods import METHODS, Evidence
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.likelihood.optimise.state import Status
from jaxlik.likelihood.redundancy import Change
from jaxlik.likelihood.rstar import Comparison, Correction
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace

# Log-likelihoods closer than the first are equal to rounding error; the second allows for a fit's.
_ROUNDING = 1e-9
HIGHER = 1e-6

# Within this many standard errors of the estimate, r* - r is interpolated: it is 0/0 at r = 0.
BRIDGE = 0.02

_ANOTHER_CAUSE = Flag.RATIO_NOT_POSITIVE | Flag.ZERO_OVER_ZERO


class InterestEstimate(NamedTuple):
    """What the statistics need from the free fit."""

    converged: Truth  # or levelled off at infinity
    estimate: Number
    se: Number
    scale: Number  # the standard error, or a rough stand-in where there is none
    follow: Vector  # how the unbounded parameters follow the interest, to first order
    loglik: Number
    unidentified: Truth
    on_bound: Truth
    curved: Truth = np.asarray(False)
    bounded_interest: Truth = np.asarray(False)
    rounding_error: float | None = None  # of the log-likelihood, if the fit is preconditioned
    asymptote: Asymptote | None = None  # None if no fit levelled off
    # Units that are certain carry no information, so their own parameter's bound is harmless.
    bound_matters: Truth = np.asarray(False)
    at_a_boundary: Truth = np.asarray(False)  # that lies at infinity
    many_nuisance: Truth = np.asarray(False)

    @property
    def bridge(self) -> float:
        """A rounding error e costs r* about e / r^3, and a bridge of width r about r^2 / 40."""
        return max(BRIDGE, (40 * (self.rounding_error or 0.0)) ** 0.2)

    @property
    def circumstances(self) -> Circumstances:
        """As far as the free fit tells them."""
        on_bound = self.bound_matters | self.at_a_boundary
        return Circumstances(on_bound, self.curved, self.bounded_interest, self.many_nuisance)

    @property
    def levelled(self) -> Truth:
        return np.asarray(False) if self.asymptote is None else self.asymptote.levelled

    @property
    def runs_off(self) -> Truth:
        """Whether the interest itself has no finite estimate."""
        return np.asarray(False) if self.asymptote is None else self.asymptote.runs_off

    def curvature_matters(self, adjustment: Number) -> Truth:
        return curvature_matters(self.circumstances, adjustment)


class ConstrainedFit(NamedTuple):
    """What they need from the fit with the interest held at `value`."""

    value: Number
    maximum: Maximum
    newly_on_bound: Mask
    revives: Truth  # outcomes that are certain at the estimate
    comparison: Comparison


class ProfilePoint(NamedTuple):
    """All that is known at one value of the interest."""

    evidence: Evidence
    theta: Vector
    loglik: Number  # less the family's constant
    modification: Number
    nuisance: Number  # the part of the published r* - r that nuisance parameters cause

    @property
    def failed(self) -> Truth:
        return FAILED.among(self.evidence.r.flags)

    @np.errstate(all="ignore")
    def statistics(self) -> dict[str, Flagged]:
        return {method.name: method.compute(self.evidence) for method in METHODS}


@np.errstate(all="ignore")
def assemble(free: InterestEstimate, held: ConstrainedFit) -> ProfilePoint:
    """The evidence by its plain formulas."""
    xp, comparison = namespace(free.loglik, held.value), held.comparison
    common = Flag.FIT_FAILED.where(~free.converged) | Flag.UNIDENTIFIED.where(free.unidentified)
    common |= Flag.ESTIMATE_ON_BOUND.where(free.on_bound)
    wald = xp.where(free.converged, (free.estimate - held.value) / free.se, np.nan)
    no_error = free.converged & ~free.unidentified & xp.isnan(wald)
    why_not = Flag.SINGULAR_INFORMATION.where(no_error & ~free.runs_off)
    why_not |= Flag.INFINITE_ESTIMATE.where(no_error & free.runs_off)

    reached = held.maximum.is_reached
    unattainable = free.converged & (held.maximum.status == Status.INVALID.value)
    drop = free.loglik - comparison.loglik
    higher = _is_higher(free, held.maximum, comparison.loglik)
    r = Flagged(
        signed_root(free, held.value, held.maximum, comparison.loglik),
        common
        | Flag.UNATTAINABLE.where(unattainable)
        | Flag.CONSTRAINED_FIT_FAILED.where(free.converged & ~reached & ~unattainable)
        | Flag.HIGHER_MAXIMUM.where(higher)
        | Flag.UNBOUNDED_LIKELIHOOD.where(reached & held.maximum.unbounded)
        | Flag.CONSTRAINED_ON_BOUND.where(reached & held.newly_on_bound.any(axis=-1)),
    )
    apart, (full, reduced) = drop > _rounding(free), comparison.corrections
    published, boundary = _adjustment(full, r, apart), _adjustment(reduced, r, apart)
    if comparison.support_moves:
        published, boundary = map(with_moving_support, (published, boundary))
    # With the interest on its bound, r* has a pole at the estimate, so nothing can fill the gap.
    zero_over_zero = (
        reduced.lacks_interest & ~apart & Flag.RATIO_NOT_POSITIVE.among(published.flags)
    )
    swap = _ANOTHER_CAUSE.where(zero_over_zero)
    published = published._replace(flags=published.flags ^ swap)
    modification, log_nuisance = comparison.diagnostics or (np.nan, np.nan)
    if comparison.change is not None or (held.maximum.status == Status.ASYMPTOTE.value).any():
        limit = Limit.of(free, held.maximum, comparison.change)
        published, boundary = limit.published(published, r), limit.boundary(boundary, r)
        modification = xp.where(limit.lacks_any | limit.is_a_bound, np.nan, modification)
    meets_a_bound = (held.newly_on_bound & ~comparison.pivot).any(axis=-1) | held.revives
    curved = is_curved(comparison.log_ratio)
    return ProfilePoint(
        Evidence(
            Flagged(wald, common | why_not),
            r,
            published,
            boundary,
            circumstances(free, meets_a_bound, curved, comparison.change),
        ),
        theta=held.maximum.theta,
        loglik=xp.where(reached, comparison.loglik, np.nan),
        modification=xp.where(reached, modification, np.nan),
        nuisance=xp.where(xp.isnan(published.value), np.nan, log_nuisance / r.value),
    )


def circumstances(
    free: InterestEstimate, meets_a_bound: Truth, curved: Truth, change: Change | None
) -> Circumstances:
    """Those of the `free` fit, with what the constrained one adds."""
    known = free.circumstances
    on_bound = known.on_bound | meets_a_bound
    on_bound = on_bound if change is None else on_bound | change.regained
    return known._replace(on_bound=on_bound, curved=known.curved | curved)


class Limit(NamedTuple):
    """What is left of the correction where parameters are infinite, or are redundant."""

    lacks_any: Truth  # the interest runs off, or the constrained fit does so in a way of its own
    is_a_bound: Truth  # in effect, so that only the variant for bounds has a meaning
    is_infinite: Truth

    @staticmethod
    def of(free: InterestEstimate, maximum: Maximum, change: Change | None) -> "Limit":
        levels_off = maximum.status == Status.ASYMPTOTE.value
        lacks_any, is_a_bound = free.runs_off | (levels_off & ~free.levelled), free.at_a_boundary
        if change is not None:
            lacks_any |= free.levelled & change.lost
            is_a_bound = is_a_bound | change.regained
        return Limit(lacks_any, is_a_bound, free.levelled | levels_off)

    def published(self, adjustment: Flagged, r: Flagged) -> Flagged:
        return self._withheld(adjustment, r, self.lacks_any | self.is_a_bound)

    def boundary(self, adjustment: Flagged, r: Flagged) -> Flagged:
        return self._withheld(adjustment, r, self.lacks_any)

    def _withheld(self, adjustment: Flagged, r: Flagged, where: Truth) -> Flagged:
        xp = namespace(r.value)
        where = where & xp.isfinite(r.value) & ~Flag.UNIDENTIFIED.among(r.flags)
        flags = r.flags | Flag.INFINITE_ESTIMATE.where(self.is_infinite)
        flags |= Flag.SINGULAR_INFORMATION.where(~self.is_infinite)
        value, own = adjustment
        return Flagged(xp.where(where, np.nan, value), xp.where(where, flags, own))


def signed_root(free: InterestEstimate, value: Number, maximum: Maximum, loglik: Number) -> Number:
    """r, from the constrained `maximum` and the log-likelihood there."""
    xp, drop = namespace(free.loglik, value), free.loglik - loglik
    root = xp.sign(free.estimate - value) * xp.sqrt(2 * xp.maximum(drop, 0.0))
    # An interest that is not identified has no side for r's sign to tell.
    root = xp.where(free.unidentified, xp.where(drop < HIGHER, 0.0, np.nan), root)
    is_sound = maximum.is_reached & ~_is_higher(free, maximum, loglik)
    return xp.where(is_sound, root, np.nan)


def _is_higher(free: InterestEstimate, maximum: Maximum, loglik: Number) -> Truth:
    return maximum.is_reached & (free.loglik - loglik < -HIGHER - _rounding(free))


def _rounding(free: InterestEstimate) -> Number:
    least = _ROUNDING + 4 * (free.rounding_error or 0.0)
    return least + 1e-14 * namespace(free.loglik).abs(free.loglik)


def _adjustment(u: Correction, r: Flagged, apart: Truth) -> Flagged:
    xp = namespace(r.value)
    possible = xp.isfinite(r.value) & ~Flag.UNIDENTIFIED.among(r.flags)
    unavailable, possible = possible & u.lacks_expectations, possible & ~u.lacks_expectations
    on_bound = possible & u.lacks_interest
    singular = possible & ~on_bound & apart & ~xp.isfinite(u.log_size)
    usable = possible & ~on_bound & ~singular
    positive = apart & (u.sign * r.value > 0)
    adjustment = xp.where(usable & positive, (u.log_size - xp.log(abs(r.value))) / r.value, np.nan)
    return Flagged(
        adjustment,
        r.flags
        | Flag.NO_EXPECTATIONS.where(unavailable)
        | Flag.INTEREST_ON_BOUND.where(on_bound)
        | Flag.SINGULAR_INFORMATION.where(singular)
        | Flag.RATIO_NOT_POSITIVE.where(usable & ~positive)
        | Flag.EXPECTED_INFORMATION.where(usable & u.substituted)
        | Flag.LARGE_ADJUSTMENT.where(is_large(adjustment, r.value)),
    )


def with_moving_support(adjustment: Flagged) -> Flagged:
    """With the reason why it lacks its expectations."""
    lacks = Flag.NO_EXPECTATIONS.among(adjustment.flags)
    return adjustment._replace(flags=adjustment.flags | Flag.MOVING_SUPPORT.where(lacks))


def needs_bridge(free: InterestEstimate, point: ProfilePoint, value: Number) -> Truth:
    """Whether `value` is so near the estimate that the adjustments have lost their digits."""
    near = namespace(value).abs(value - free.estimate) < free.bridge * free.scale
    # A ratio's standard error can be so large that its window holds values that the data reject.
    near &= namespace(value).abs(point.evidence.r.value) < 10 * free.bridge
    has_pole = Flag.INTEREST_ON_BOUND.among(point.evidence.boundary_adjustment.flags)
    is_infinite = Flag.INFINITE_ESTIMATE.among(point.evidence.boundary_adjustment.flags)
    return near & ~free.unidentified & ~point.failed & ~has_pole & ~is_infinite


@np.errstate(all="ignore")
def bridge(
    point: ProfilePoint, near: Truth, below: ProfilePoint, above: ProfilePoint, share: Number
) -> ProfilePoint:
    """Where `near`, interpolate the adjustments at `share` of the way from `below` to `above`."""
    xp = namespace(point.loglik)

    def between(own: Number, low: Number, high: Number) -> Number:
        # A bound may leave only one end to go by.
        low, high = xp.where(below.failed, high, low), xp.where(above.failed, low, high)
        return xp.where(near, low + share * (high - low), own)

    def bridged(name: str) -> Flagged:
        own, low, high = (getattr(each.evidence, name) for each in (point, below, above))
        raised = xp.where(below.failed & ~above.failed, 0, low.flags) | int(Flag.BRIDGED)
        raised |= xp.where(above.failed, 0, high.flags)
        return Flagged(between(own.value, low.value, high.value), xp.where(near, raised, own.flags))

    def at_either_end(own: Truth, low: Truth, high: Truth) -> Truth:
        return xp.where(near, (low & ~below.failed) | (high & ~above.failed), own)

    circumstances = (each.evidence.circumstances for each in (point, below, above))
    return point._replace(
        evidence=point.evidence._replace(
            adjustment=bridged("adjustment"),
            boundary_adjustment=bridged("boundary_adjustment"),
            circumstances=Circumstances._make(map(at_either_end, *circumstances)),
        ),
        nuisance=between(point.nuisance, below.nuisance, above.nuisance),
    )
