"""What r* needs from the free fit, and from comparing it with a constrained one.

    r* = r + log(u / r) / r
    u = [S^-1 q]_psi |S| |j_hat|^(1/2) |i_hat|^-1 |j_tilde_nuisance|^(-1/2)

Pairs on a last axis of length 2 hold the published statistic, then the variant that leaves out
the parameters estimated on a bound.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.likelihood.interest import Chart, Constraint, Interest
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.numerics.linalg import determinant, diagonal, factor, product, solve, submatrix
from jaxlik.numerics.shapes import Mask, Matrix, Number, Truth, Vector

# Variance inflation: beyond the first, the information is singular to working precision, and
# beyond the second a parameter takes part in that.
_SINGULAR_INFLATION = 1e12
_INVOLVED_INFLATION = 1e8

Pair: TypeAlias = Array | np.ndarray  # (2,)


class FitSummary(NamedTuple):
    """What every test needs from the free fit."""

    theta: Vector
    loglik: Number
    constant: Number
    observed: Matrix
    covariance: Matrix  # the inverse expected information; NaN where that is infinite
    unidentified: Mask
    vanished: Mask  # has no effect on the distribution
    left_out: Mask  # by the variant for bounds
    scale: Vector  # a positive, finite stand-in for each standard error
    log_factor: Pair  # log of |j|^(1/2) / |i|
    substituted: Pair  # |j| was not positive, and |i| took its place
    draws: Any = None  # of a simulated family


class Correction(NamedTuple):
    """Skovgaard's u."""

    sign: Number
    log_size: Number
    substituted: Truth  # an expected information stands in for an observed one
    lacks_interest: Truth  # the interest itself was left out


class Comparison(NamedTuple):
    """A constrained fit against the free one."""

    loglik: Number
    corrections: tuple[Correction, ...]  # the published one, and the variant for bounds


class Diagnostics(NamedTuple):
    modification: Number  # what the modified profile log-likelihood adds to the profile
    log_nuisance: Number  # r times the part of r* - r that the nuisance parameters cause


def summarise(objective: Objective, theta: Array, data: Data) -> FitSummary:
    at = objective.expand(theta, data)
    expected = objective.expected_information(theta, data)
    precision, on_bound = diagonal(expected), objective.space.on_bound(theta)
    # A parameter on its bound can take another out of the model, as a variance does its loading.
    left_out = on_bound | ((precision == 0) & jnp.any(on_bound))
    keep = _kept(left_out)
    log_observed, log_expected = _log_determinants(jnp.stack([at.information, expected]), keep)

    usable = jnp.isfinite(precision) & (precision > 0)
    factors = factor(submatrix(expected, usable))
    covariance = jax.vmap(lambda column: solve(factors, column))(jnp.eye(len(theta)))
    inflation = jnp.where(usable, diagonal(covariance) * precision, 0.0)
    collinear = (jnp.max(inflation) > _SINGULAR_INFLATION) & (inflation > _INVOLVED_INFLATION)
    # A standard deviation at 0 has no information there, and is identified all the same.
    unidentified = collinear | ((precision == 0) & ~on_bound)
    known = usable & ~unidentified
    log_expected = jnp.where(jnp.any(keep & unidentified, axis=1), jnp.nan, log_expected)
    substituted = jnp.isnan(log_observed)
    return FitSummary(
        theta=theta,
        loglik=at.loglik,
        constant=objective.constant(theta, data),
        observed=at.information,
        covariance=jnp.where(known[:, None] & known, covariance, jnp.nan),
        unidentified=unidentified,
        vanished=precision == 0,
        left_out=left_out,
        scale=jnp.where(known, jnp.sqrt(diagonal(covariance)), jnp.abs(theta) + 1.0),
        log_factor=0.5 * jnp.where(substituted, log_expected, log_observed) - log_expected,
        substituted=substituted,
    )


def compare(
    objective: Objective,
    interest: Interest,
    fit: FitSummary,
    tilde: Array,
    constraint: Constraint,
    data: Data,
) -> tuple[Comparison, Diagnostics]:
    at = objective.expand(tilde, data)
    S, q = objective.skovgaard(jnp.asarray(fit.theta), tilde, data)
    keep = _kept(fit.left_out)
    chart = interest.chart(tilde, constraint, ~keep[1])
    nuisance = keep & ~chart.pivot

    (log_observed,) = _log_determinants(chart.information(at.information, at.score)[None], nuisance)
    substituted = jnp.isnan(log_observed)

    def with_expected() -> Array:
        expected = chart.information(objective.expected_information(tilde, data))
        return jnp.where(substituted, _log_determinants(expected[None], nuisance)[0], log_observed)

    log_information = lax.cond(jnp.any(substituted), with_expected, lambda: log_observed)

    # By Cramer's rule, [S^-1 q]_psi |S| is the determinant of S with q in psi's column.
    S = chart.columns(S)
    replaced = jnp.where(chart.pivot, q[:, None], S)
    sign, log_size = jax.vmap(lambda keep: _determinant(submatrix(replaced, keep), fit.scale))(keep)
    pairs = (
        sign * chart.orientation,
        log_size + fit.log_factor - 0.5 * log_information,
        substituted | fit.substituted,
        jnp.any(chart.pivot & ~keep, axis=1),
    )
    comparison = Comparison(at.loglik, tuple(map(Correction, *pairs)))
    at_hat = interest.chart(jnp.asarray(fit.theta), constraint, ~keep[1])
    return comparison, _diagnose(fit, S, at_hat, chart, log_information[0])


def _diagnose(
    fit: FitSummary, S: Array, at_hat: Chart, at_tilde: Chart, log_information: Array
) -> Diagnostics:
    """Severini's modification of the profile, and Pierce and Peters' nuisance adjustment."""
    # Skovgaard's approximation to the derivative of the score in the estimate.
    sample_space = product(fit.observed, product(fit.covariance, S))
    corner = at_hat.pivot[:, None] & at_tilde.pivot
    nuisance = ~at_hat.pivot[:, None] & ~at_tilde.pivot

    def log_nuisance_block(matrix: Array) -> Array:
        block = jnp.where(nuisance, at_hat.columns(matrix.T).T, corner)
        sign, log_size = _determinant(block, fit.scale)
        return jnp.where(sign * at_hat.orientation * at_tilde.orientation > 0, log_size, jnp.nan)

    log_S, log_sample_space = jax.vmap(log_nuisance_block)(jnp.stack([S, sample_space]))
    log_at_hat = _log_determinants(
        at_hat.information(jnp.asarray(fit.observed))[None], ~at_hat.pivot[None]
    )
    return Diagnostics(
        modification=0.5 * log_information - log_S,
        log_nuisance=log_sample_space - 0.5 * (log_at_hat[0, 0] + log_information),
    )


def _kept(left_out: Mask) -> Array:
    return jnp.stack([np.ones(len(left_out), bool), ~left_out])


def _log_determinants(matrices: Array, keeps: Array) -> Array:
    """Of each symmetric matrix, for each choice of rows; NaN where not positive and finite."""

    def one(matrix: Array, keep: Array) -> Array:
        factors = factor(submatrix(matrix, keep))
        log_size = jnp.sum(jnp.log(jnp.abs(factors.pivots)))
        positive = (jnp.prod(jnp.sign(factors.pivots)) > 0) & ~jnp.any(factors.singular)
        return jnp.where(positive & jnp.isfinite(log_size), log_size, jnp.nan)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(matrices, keeps)


def _determinant(matrix: Array, scale: Vector) -> tuple[Array, Array]:
    """Rows are brought to one size first, so that the parameters' units cost no accuracy."""
    sizes = jnp.max(jnp.abs(matrix) * scale, axis=1)
    sign, log_size = determinant(matrix * (1 / sizes)[:, None])
    return sign, log_size + jnp.sum(jnp.log(sizes))
