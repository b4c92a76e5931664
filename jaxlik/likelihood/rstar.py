"""What r* needs from the free fit, and from comparing it with a constrained one.

    r* = r + log(u / r) / r
    u = [S^-1 q]_psi |S| |j_hat|^(1/2) |i_hat|^-1 |j_tilde_nuisance|^(-1/2)

These functions see the model only through its sums over the units. They take NumPy's arrays or
traced ones, with any leading axes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from jaxlik.likelihood.constraints.faces import along_face, on_face
from jaxlik.likelihood.constraints.interest import Constraint
from jaxlik.likelihood.constraints.reduction import Reduction
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.preconditioner import ILL_CONDITIONED, Preconditioner
from jaxlik.likelihood.redundancy import (
    Change,
    NuisanceDerivatives,
    Redundancy,
    WayOut,
    find_change,
    find_redundancy,
    slack_bounds,
)
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.linalg import (
    determinant,
    diagonal,
    factor,
    inverse,
    log_determinant,
    product,
    submatrix,
    symmetric,
)
from jaxlik.numerics.shapes import Mask, Matrix, Number, Truth, Vector, namespace

# Variance inflation: beyond the first, the information is singular to working precision, and
# beyond the second a parameter takes part in that.
_SINGULAR_INFLATION = 1e12
_INVOLVED_INFLATION = 1e8

# An information this large comes from a distribution that has collapsed to a point.
_DEGENERATE = 1e120

# (2,): for the published statistic, then for the one without the parameters on a bound.
Pair: TypeAlias = Array | np.ndarray
_KEEPS_ALL = np.array([[True], [False]])


class FitSummary(NamedTuple):
    """What every test needs from the free fit."""

    theta: Vector
    loglik: Number
    constant: Number
    observed: Matrix
    covariance: Matrix  # the inverse expected information; NaN where that is infinite
    unidentified: Mask
    vanished: Mask  # has no effect on the distribution
    on_bound: Mask  # and held back by it
    certain: Mask  # on a bound that makes outcomes certain, as a rate of 0 does
    left_out: Mask  # by the variant for bounds
    scale: Vector  # a positive, finite stand-in for each standard error
    log_factor: Pair  # log of |j|^(1/2) / |i|
    substituted: Pair  # |j| was not positive, and |i| took its place
    log_ratio: Number  # log of |j| / |i|, which is 0 in a full exponential family
    largest_inflation: Number  # of a parameter's variance, by its correlation with the others
    draws: Any = None  # of a family whose expectations come from Monte Carlo
    tangents: Matrix | None = None  # with covariance matrices: r*'s coordinates, as columns
    preconditioner: Preconditioner | None = None  # if all of this is along its axes
    redundancy: Redundancy | None = None  # left out by both variants; in NumPy, None if none is

    @property
    def kept(self) -> Mask:
        """The parameters that each of a `Pair` keeps."""
        return _kept(self.left_out, self.redundancy)

    @property
    def is_ill_conditioned(self) -> Truth:
        return self.largest_inflation > ILL_CONDITIONED

    @property
    def rounding_error(self) -> float:
        """What a preconditioned model's cancellations add to the log-likelihood's."""
        if self.preconditioner is None:
            return 0.0
        return float(self.preconditioner.rounding_error(self.theta, diagonal(self.observed)))


class ReducedSums(NamedTuple):
    """The sums at a constrained fit, with derivatives there taken in the nuisance parameters."""

    loglik: Number
    score: Vector
    precision: Vector  # the diagonal of the information in theta itself
    information: Matrix
    S: Matrix
    q: Vector
    pivot: Mask
    orientation: Number


class Basis(NamedTuple):
    """A reduction as a matrix, whose columns are the nuisance parameters' directions."""

    directions: Matrix
    pivot: Mask
    orientation: Number


class Correction(NamedTuple):
    """Skovgaard's u."""

    sign: Number
    log_size: Number
    substituted: Truth  # an expected information stands in for an observed one
    lacks_interest: Truth  # the interest itself was left out
    lacks_expectations: Truth  # the family could not give S


class Diagnostics(NamedTuple):
    modification: Number  # what the modified profile log-likelihood adds to the profile
    log_nuisance: Number  # r times the part of r* - r that the nuisance parameters cause


class Comparison(NamedTuple):
    """A constrained fit against the free one."""

    loglik: Number
    corrections: tuple[Correction, ...]  # the published one, and the variant for bounds
    pivot: Mask  # the parameters that carry the constraint; the others are the nuisance ones
    used_expected: Truth  # whether the expected information at the constrained fit was wanted
    log_ratio: Number  # log of |j| / |i| for the nuisance parameters there if so, and else 0
    diagnostics: Diagnostics | None = None
    support_moves: bool = False  # with the parameters, so that there are no corrections
    change: Change | None = None  # if the free fit has a `redundancy`


@np.errstate(all="ignore")
def summarise(
    bounds: Bounds,
    theta: Vector,
    at: Expansion,
    expected: Matrix,
    constant: Number,
    way_out: WayOut,
) -> FitSummary:
    xp, expected = namespace(theta), _sound(expected)
    precision = diagonal(expected)
    on_bound, held_back = on_face(theta, bounds, precision), bounds.on_bound(theta)
    usable = xp.isfinite(precision) & (precision > 0)
    search = functools.partial(find_redundancy, bounds, theta, at.score, expected, way_out)
    # Traced code cannot wait to see whether there is a redundancy.
    redundancy = search() if xp is not np or way_out.levelled.any() else None
    if redundancy is None:
        covariance = inverse(factor(submatrix(expected, usable)))
    variances = diagonal(covariance) if redundancy is None else redundancy.least_variances
    inflation = xp.where(usable, variances * precision, 0.0)
    largest_inflation = inflation.max(axis=-1)
    singular = (largest_inflation > _SINGULAR_INFLATION)[..., None]
    # A standard deviation at 0 has no information there, and is identified all the same.
    unidentified = (singular & (inflation > _INVOLVED_INFLATION)) | ((precision == 0) & ~on_bound)

    unexplained = unidentified
    if redundancy is None and unidentified.any():
        redundancy = search()
    if redundancy is not None:
        unexplained = unidentified & ~redundancy.involved
        unidentified = unidentified | redundancy.involved
        binding = ~slack_bounds(bounds, redundancy.involved, at.score, precision)
        on_bound, held_back = on_bound & binding, held_back & binding
        covariance = redundancy.covariance

    # A parameter on its bound can take another out of the model, as a variance does its loading.
    left_out = on_bound | ((precision == 0) & on_bound.any(axis=-1, keepdims=True))
    keep = _kept(left_out, redundancy)
    informations, tangents = (at.information, expected), None
    if bounds.matrices:
        face = along_face(theta, bounds, left_out)
        informations = (face.information(at.information, at.score), face.information(expected))
        tangents = face.jacobian
    log_observed, log_expected = _log_determinants(xp.stack(informations), keep)
    log_expected = xp.where((keep & unexplained[..., None, :]).any(axis=-1), np.nan, log_expected)
    known, substituted = usable & ~unidentified, xp.isnan(log_observed)
    return FitSummary(
        theta=theta,
        loglik=at.loglik,
        constant=constant,
        observed=at.information,
        covariance=xp.where(known[..., None] & known[..., None, :], covariance, np.nan),
        unidentified=unidentified,
        vanished=precision == 0,
        on_bound=held_back,
        certain=on_bound & (precision == np.inf),
        left_out=left_out,
        scale=xp.where(known, xp.sqrt(diagonal(covariance)), _rough_scale(theta, at, precision)),
        log_factor=0.5 * xp.where(substituted, log_expected, log_observed) - log_expected,
        substituted=substituted,
        log_ratio=(log_observed - log_expected)[..., 1],
        largest_inflation=largest_inflation,
        tangents=tangents,
        redundancy=redundancy,
    )


def _rough_scale(theta: Vector, at: Expansion, precision: Vector) -> Vector:
    """A stand-in for a standard error.

    A rate estimated at 0 has an infinite information, but its score says how fast the
    log-likelihood falls.
    """
    xp, steepness = namespace(theta), abs(at.score)
    has_slope = (precision == np.inf) & (steepness > 0) & (steepness < _DEGENERATE**0.5)
    return xp.where(has_slope, 1 / steepness, xp.abs(theta) + 1.0)


def for_pivots(fit: FitSummary, constraint: Constraint) -> Constraint:
    """The `constraint` as r*'s reduction must see it."""
    if fit.redundancy is None:
        return constraint
    return constraint._replace(scale=fit.redundancy.for_pivots(constraint.scale))


def reduced_sums(reduction: Reduction, at: Expansion, S: Array, q: Array) -> ReducedSums:
    information = reduction.information(at.information, at.score)
    score, S = reduction.columns(at.score), reduction.columns(S)
    derivatives = (at.loglik, score, diagonal(at.information), information)
    return ReducedSums(*derivatives, S, q, reduction.pivot, reduction.oriented(at.score))


def basis_of(reduction: Reduction) -> Basis:
    identity: Any = np.eye(reduction.pivot.shape[-1])
    return Basis(reduction.columns(identity), reduction.pivot, reduction.orientation)


@np.errstate(all="ignore")
def compare(
    fit: FitSummary,
    held: ReducedSums,
    expected: Callable[[Truth], Matrix | None],
    at_estimate: Basis | None = None,
    ratio_matters: Callable[[Number], Truth] | None = None,
) -> Comparison:
    """`expected(needed)` is the expected information on the nuisance parameters, or None.

    That is needed where the observed one fails, and where the `ratio_matters` of the two, given
    the size of the adjustment to r. With the basis `at_estimate`, the result has diagnostics.
    """
    xp, keep, pivot = namespace(fit.theta), fit.kept, held.pivot[..., None, :]
    log_information = _log_determinants(held.information, keep & ~pivot)
    substituted = xp.isnan(log_information)

    # By Cramer's rule, [S^-1 q]_psi |S| is the determinant of S with q in psi's column.
    replaced = xp.where(pivot, held.q[..., None], held.S)
    if fit.tangents is not None:
        replaced = product(fit.tangents.mT, replaced)
    blocks = submatrix(replaced[..., None, :, :], keep)
    sign, log_size = _determinant(blocks, fit.scale[..., None, :])
    log_size = log_size + fit.log_factor

    needed = substituted.any(axis=-1)
    if ratio_matters is not None:
        r = xp.sqrt(2 * (fit.loglik - held.loglik))
        log_u = (log_size - 0.5 * log_information)[..., 1]
        needed |= ratio_matters((log_u - xp.log(r)) / r)
    log_ratio = xp.zeros(needed.shape)
    if (information := expected(needed)) is not None:
        log_expected = _log_determinants(_sound(information), keep & ~pivot)
        log_ratio = xp.where(needed, (log_information - log_expected)[..., 1], 0.0)
        log_information = xp.where(substituted, log_expected, log_information)

    pairs: tuple[Any, ...] = (
        sign * xp.asarray(held.orientation)[..., None],
        log_size - 0.5 * log_information,
        substituted | fit.substituted,
        (pivot & ~keep).any(axis=-1),
        xp.isnan(held.q).all(axis=-1)[..., None] & np.ones(2, bool),
    )
    corrections = tuple(
        Correction(*[pair[..., variant][()] for pair in pairs]) for variant in (0, 1)
    )
    diagnostics = at_estimate and _diagnose(fit, held, at_estimate, log_information[..., 0])
    return Comparison(held.loglik, corrections, held.pivot, needed, log_ratio, diagnostics)


@np.errstate(all="ignore")
def with_change(
    comparison: Comparison, bounds: Bounds, fit: FitSummary, tilde: Vector, held: ReducedSums
) -> Comparison:
    """Adds whether the constrained fit `tilde` has the free fit's redundancy."""
    if fit.redundancy is None:
        return comparison
    at = NuisanceDerivatives(held.score, held.information, held.pivot, held.precision)
    return comparison._replace(change=find_change(fit.redundancy, bounds, tilde, at))


def _diagnose(
    fit: FitSummary, held: ReducedSums, at_hat: Basis, log_information: Number
) -> Diagnostics:
    """Severini's modification of the profile, and Pierce and Peters' nuisance adjustment."""
    xp, rows = namespace(fit.theta), at_hat.directions.mT
    keep, covariance = fit.kept[..., 0, :], (fit.redundancy or fit).covariance
    # Skovgaard's approximation to the derivative of the score in the estimate.
    sample_space = product(fit.observed, product(covariance, held.S))
    corner = at_hat.pivot[..., None] & held.pivot[..., None, :]
    nuisance = ~at_hat.pivot[..., None] & ~held.pivot[..., None, :]

    blocks = xp.where(nuisance, product(rows, xp.stack([held.S, sample_space])), corner)
    sign, log_size = _determinant(submatrix(blocks, keep), fit.scale)
    of_S, of_space = xp.where(sign * at_hat.orientation * held.orientation > 0, log_size, np.nan)

    observed = product(rows, product(fit.observed, at_hat.directions))
    log_at_hat = _log_determinants(observed, (keep & ~at_hat.pivot)[..., None, :])[..., 0]
    return Diagnostics(
        modification=0.5 * log_information - of_S,
        log_nuisance=of_space - 0.5 * (log_at_hat + log_information),
    )


def _sound(information: Matrix) -> Matrix:
    xp = namespace(information)
    return symmetric(xp.where(xp.abs(information) > _DEGENERATE, np.inf, information))


def _kept(left_out: Mask, redundancy: Redundancy | None) -> Mask:
    keep = ~left_out[..., None, :] | _KEEPS_ALL
    return keep if redundancy is None else keep & ~redundancy.dropped[..., None, :]


def _log_determinants(matrix: Matrix, keeps: Mask) -> Pair:
    """Of a symmetric matrix, for each choice of rows; NaN where not positive and finite."""
    return log_determinant(submatrix(matrix[..., None, :, :], keeps))


def _determinant(matrix: Matrix, scale: Vector) -> tuple[Number, Number]:
    """Rows are brought to one size first, so that the parameters' units cost no accuracy."""
    xp = namespace(matrix)
    sizes = (xp.abs(matrix) * scale[..., None, :]).max(axis=-1)
    sign, log_size = determinant(matrix * (1 / sizes)[..., None])
    return sign, log_size + xp.log(sizes).sum(axis=-1)
