"""Directions in which the data carry no information, which r* must leave out.

They arise in two ways. Parameters may not be identified apart, as two variances of which only the
sum matters. Or an estimate runs off to infinity, and its units, whose outcomes have become certain,
drop out of every sum: a matched pair with two events, a stratum with none. The remaining units then
do not identify the direction in which it ran, which may combine many parameters.

Either way, holding one parameter for each such direction leaves a regular model with the same
distributions. The functions take NumPy's arrays or traced ones, with any leading axes.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import Factors, diagonal, factor, inverse, product, submatrix
from jaxlik.numerics.shapes import Mask, Matrix, Truth, Vector, namespace

# The share of its information that a redundant parameter keeps, given the earlier ones. In an
# observed information it also has what the search has left of the score.
_ROUNDING = 1e-13
_ROUNDING_IF_OBSERVED = 1e-9

# A parameter has run off if moving it by its own size changes w by less than this. Where the
# search stops, that is 1e-6 at the most.
_NO_EFFECT = 1e-5

# The square of a score in its standard deviations: below the first it is 0. At infinity it is 0
# where outcomes have become certain, and within the range where the model has met a boundary.
# Beyond that range, Monte Carlo draws have all been equal, and gave no standard deviation.
_ZERO_SCORE = 1e-10
_SCORE_AT_A_BOUNDARY = (1e-4, 1e12)


class WayOut(NamedTuple):
    """How a search ended that may have levelled off on its way to infinity."""

    levelled: Truth
    runaway: Vector  # if so, 1 or -1 where a coordinate runs up or down; else 0
    width: Vector  # of the log-likelihood at the start, along each coordinate


class Redundancy(NamedTuple):
    dropped: Mask  # one parameter for each direction without information
    involved: Mask  # those that move along any of them
    covariance: Matrix  # with the dropped ones held, which is right for whatever does not move
    # A row for each direction, as long as the least standard error that it may have.
    directions: Matrix
    # Infinity is an ordinary distribution, as the normal is to Student's t, and so is a bound.
    is_boundary: Truth
    way_out: WayOut

    @property
    def least_variances(self) -> Vector:
        """Of the parameters, with none of them held."""
        return diagonal(self.covariance) + (self.directions**2).sum(axis=-2)

    def leaves_open(self, gradient: Vector) -> Truth:
        """Whether the function of the parameters with this `gradient` moves along a direction."""
        moves = (self.directions * gradient[..., None, :]).sum(axis=-1)
        outer = gradient[..., None] * gradient[..., None, :]
        return (moves**2).sum(axis=-1) > (self.covariance * outer).sum(axis=(-2, -1))

    def for_pivots(self, scale: Vector) -> Vector:
        """The parameters' `scale`, shrunk so that no dropped one comes to carry a constraint."""
        return namespace(scale, self.dropped).where(self.dropped, 1e-60 * scale, scale)


class NuisanceDerivatives(NamedTuple):
    """Of the log-likelihood at a constrained fit, in the nuisance parameters."""

    score: Vector
    information: Matrix
    pivot: Mask
    precision: Vector  # the diagonal of the information before the constraint, as a yardstick


class Change(NamedTuple):
    """How the constrained fit's redundancy differs from the free fit's."""

    regained: Truth  # a dropped parameter has information there
    lost: Truth  # another has none
    slack: Mask  # as `slack_bounds` gives it there


def find_redundancy(
    bounds: Bounds, theta: Vector, score: Vector, expected: Matrix, way_out: WayOut
) -> Redundancy:
    xp, precision, identity = namespace(theta), diagonal(expected), np.eye(theta.shape[-1])
    usable = xp.isfinite(precision) & (precision > 0)
    information, is_void = submatrix(expected, usable), (precision == 0) & ~bounds.on_edge(theta)
    floor = xp.maximum(_ROUNDING * precision, _without_effect(bounds, theta, way_out))
    floor = xp.where(usable, floor, 0.0)
    factors = factor(information, negligible=floor)
    dropped = factors.singular | is_void

    # A negligible pivot has eliminated nothing, so the others' factors are theirs alone.
    kept = usable & ~dropped
    both = kept[..., None] & kept[..., None, :]
    upper, pivots = xp.where(both, factors.upper, 0.0), xp.where(kept, factors.pivots, 1.0)
    covariance = xp.where(both, inverse(Factors(upper, pivots, xp.zeros_like(pivots))), 0.0)
    # Each dropped parameter, less its regression on the others.
    residuals = identity - product(information, covariance)
    lengths = xp.where(dropped, xp.where(usable, floor, np.finfo(float).tiny ** 0.5) ** -0.5, 0.0)
    directions = residuals * lengths[..., None]
    involved = (directions**2).sum(axis=-2) > diagonal(covariance)

    least, most = (bound * precision for bound in _SCORE_AT_A_BOUNDARY)
    pulls = (score**2 > least) & (score**2 < most) & involved & ~bounds.on_edge(theta)
    is_boundary = way_out.levelled & pulls.any(axis=-1)
    return Redundancy(dropped, involved, covariance, directions, is_boundary, way_out)


def find_change(
    known: Redundancy, bounds: Bounds, theta: Vector, at: NuisanceDerivatives
) -> Change:
    """At the constrained fit `theta`."""
    xp = namespace(theta, at.information)
    sizes = xp.abs(at.precision)
    usable = xp.isfinite(sizes) & ~at.pivot
    floor = xp.maximum(_ROUNDING_IF_OBSERVED * sizes, _without_effect(bounds, theta, known.way_out))
    floor = xp.where(usable, floor, 0.0)
    flat = factor(submatrix(at.information, usable), negligible=floor).singular
    return Change(
        regained=xp.any(known.dropped & ~flat, axis=-1),
        lost=(flat & ~known.dropped & ~bounds.on_bound(theta)).any(axis=-1),
        slack=slack_bounds(bounds, known.involved, at.score, sizes),
    )


def slack_bounds(bounds: Bounds, involved: Mask, score: Vector, precision: Vector) -> Mask:
    """The parameters whose bounds hold nothing back, since others make up for them."""
    xp, is_level = namespace(score), score**2 < _ZERO_SCORE * precision
    slack = involved & is_level & xp.isfinite(precision)
    for block in bounds.matrices:  # which meets its bound as a whole
        whole = xp.any(involved[..., block.span], -1) & xp.all(is_level[..., block.span], -1)
        slack = xp.where(np.isin(np.arange(score.shape[-1]), block.places), whole[..., None], slack)
    return slack


def _without_effect(bounds: Bounds, theta: Vector, way_out: WayOut) -> Vector:
    """The information below which a parameter has run off; 0 unless the search levelled off."""
    xp = namespace(theta)
    to_bound = xp.minimum(theta - bounds.lower, bounds.upper - theta)
    size = xp.where(bounds.has_bound & ~bounds.closed, to_bound, xp.abs(theta) + way_out.width)
    return xp.where(way_out.levelled[..., None], _NO_EFFECT / size**2, 0.0)
