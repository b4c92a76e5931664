"""The inverse of a covariance matrix, and the normal deviance, with cheap derivatives."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxlik.numerics.linalg import LARGEST_SMALL, diagonal, product, symmetric

# Beyond this size, written-out arithmetic compiles for too long.
_LARGEST_WRITTEN_OUT = 4

# A pivot below this share of its variance is rounding error. After two such pivots the inverse is
# noise, and the deviance could come out low at a correlation of 1.
_NO_PIVOT = 1e-15

# OpenBLAS shares a solve of more entries than this among threads, whose waiting makes a small
# one ten times slower on a busy machine.
_UNTHREADED = 1000
_LARGEST_UNTHREADED = 100


def deviance(cov: Array, residual: Array, spread: Array | None) -> Array:
    """log|cov| + tr(cov⁻¹(residual residual' + spread)); NaN unless `cov` is positive definite."""
    if len(cov) > LARGEST_SMALL:
        return _large_deviance(cov, residual, spread)
    precision, logdet = inverse_and_logdet(cov)
    squares = jnp.outer(residual, residual)
    return logdet + jnp.sum(precision * (squares if spread is None else squares + spread))


@jax.custom_jvp
def _large_deviance(cov: Array, residual: Array, spread: Array | None) -> Array:
    return _from_precision(*inverse_and_logdet(cov), residual, spread)


def _from_precision(
    precision: Array, logdet: Array, residual: Array, spread: Array | None
) -> Array:
    value = logdet + residual @ (precision @ residual)
    return value if spread is None else value + jnp.sum(precision * spread)


def _differentiate_deviance(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Arranged so that a parameter of the mean alone costs no product of matrices."""
    (cov, residual, spread), (of_cov, of_residual, of_spread) = primals, tangents
    precision, logdet = inverse_and_logdet(cov)
    weighted, change = precision @ residual, jnp.zeros(())
    if not isinstance(of_cov, SymbolicZero):
        slope = precision - jnp.outer(weighted, weighted)
        change += jnp.sum(
            (slope if spread is None else slope - precision @ spread @ precision) * of_cov
        )
    if not isinstance(of_residual, SymbolicZero):
        change += 2 * weighted @ of_residual
    if not isinstance(of_spread, SymbolicZero | None):
        change += jnp.sum(precision * of_spread)
    return _from_precision(precision, logdet, residual, spread), change


_large_deviance.defjvp(_differentiate_deviance, symbolic_zeros=True)


@jax.custom_jvp
def inverse_and_logdet(matrix: Array) -> tuple[Array, Array]:
    """Inverse and log-determinant of a symmetric matrix; NaN unless it is positive definite."""
    return _by_lapack(matrix) if len(matrix) > LARGEST_SMALL else _by_sweeps(matrix)


@inverse_and_logdet.defjvp
def _differentiate_inverse(primals: Any, tangents: Any) -> Any:
    (matrix,), (change,) = primals, tangents
    inverse, logdet = inverse_and_logdet(matrix)
    if len(matrix) > LARGEST_SMALL:
        sandwich = inverse @ change @ inverse
    else:  # mirroring spares half the arithmetic
        sandwich = symmetric(product(product(inverse, change), inverse))
    return (inverse, logdet), (-sandwich, jnp.sum(inverse * change))


@custom_vmap
def _by_lapack(matrix: Array) -> tuple[Array, Array]:
    root = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    size = len(root)
    pieces = math.ceil(size / (_UNTHREADED // size)) if size <= _LARGEST_UNTHREADED else 1
    solve = functools.partial(lax.linalg.triangular_solve, root, left_side=True, lower=True)
    half = jnp.hstack([solve(part) for part in np.array_split(np.eye(size), pieces, axis=1)])
    return half.T @ half, 2 * jnp.sum(jnp.log(jnp.diagonal(root)))


@_by_lapack.def_vmap
def _many(_size: int, _batched: list[bool], matrices: Array) -> Any:
    # Two batched LAPACK calls at once can deadlock XLA's thread pool.
    return jax.vmap(_by_sweeps)(matrices), (True, True)


def _by_sweeps(matrix: Array) -> tuple[Array, Array]:
    """Goodnight's sweep, which ends at minus the inverse."""
    size = len(matrix)

    def sweep(entries: Array, k: Any) -> tuple[Array, Array]:
        here, pivot = np.arange(size) == k, entries[k, k]
        column = jnp.where(here, -1.0, entries[k])
        cleared = jnp.where(here[:, None] | here, 0.0, entries)
        return cleared - jnp.outer(column, column) * (1 / pivot), pivot

    entries = symmetric(matrix)
    if size > _LARGEST_WRITTEN_OUT:
        entries, pivots = lax.scan(sweep, entries, np.arange(size))
        is_clear = pivots > _NO_PIVOT * diagonal(matrix)
        return -entries, jnp.sum(jnp.log(pivots) + jnp.where(is_clear, 0.0, jnp.nan))
    # One logarithm costs as much as all the rest.
    volume, positive = jnp.ones(()), jnp.ones((), bool)
    for k in range(size):
        entries, pivot = sweep(entries, k)
        least = _NO_PIVOT * matrix[k, k] if k and size > 2 else 0
        volume, positive = volume * pivot, positive & (pivot > least)
    return -entries, jnp.log(jnp.where(positive, volume, jnp.nan))
