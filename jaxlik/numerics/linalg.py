"""Linear algebra on small matrices, in plain arithmetic so that it unrolls and batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlik.numerics.loops import repeat
from jaxlik.numerics.shapes import Matrix

# Beyond this size, written-out arithmetic compiles for too long.
_LARGEST_WRITTEN_OUT = 4

# A pivot this small against its own diagonal entry is rounding error.
_SINGULAR = 1e-13


@jax.custom_jvp
def inverse_and_logdet(matrix: Array) -> tuple[Array, Array]:
    """Inverse and log-determinant of a symmetric matrix; NaN unless it is positive definite."""
    # Goodnight's sweep, which ends at minus the inverse. Batched LAPACK calls can deadlock
    # XLA's thread pool when two run at once.
    size = len(matrix)

    def sweep(entries: Array, k: Any) -> tuple[Array, Array]:
        here, pivot = np.arange(size) == k, entries[k, k]
        column = jnp.where(here, -1.0, entries[k])
        cleared = jnp.where(here[:, None] | here, 0.0, entries)
        return cleared - jnp.outer(column, column) * (1 / pivot), pivot

    entries = symmetric(matrix)
    if size > _LARGEST_WRITTEN_OUT:
        entries, pivots = lax.scan(sweep, entries, np.arange(size))
        return -entries, jnp.sum(jnp.log(pivots))
    volume, positive = (
        jnp.ones(()),
        jnp.ones((), bool),
    )  # one logarithm costs as much as all the rest
    for k in range(size):
        entries, pivot = sweep(entries, k)
        volume, positive = volume * pivot, positive & (pivot > 0)
    return -entries, jnp.log(jnp.where(positive, volume, jnp.nan))


@inverse_and_logdet.defjvp
def _differentiate_inverse(primals: Any, tangents: Any) -> Any:
    (matrix,), (change,) = primals, tangents
    inverse, logdet = inverse_and_logdet(matrix)
    sandwich = symmetric(product(product(inverse, change), inverse))
    return (inverse, logdet), (-sandwich, jnp.sum(inverse * change))


def product(left: Matrix, right: Matrix) -> Array:
    """The matrix product. XLA fuses products and sums, but not a tiny `@`."""
    if len(left) > 2 * _LARGEST_WRITTEN_OUT:
        return jnp.matmul(left, right)
    return jnp.sum(left[:, :, None] * right, axis=1)


def symmetric(matrix: Array) -> Array:
    """The upper triangle mirrored, so that the lower one need not be computed."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def diagonal(matrix: Array) -> Array:
    """The diagonal, by masking: a gather would not fuse."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0.0), axis=1)


def submatrix(matrix: Array, keep: Any) -> Array:
    """The rows and columns in `keep`, padded with the identity so that the shape stays fixed."""
    return jnp.where(keep[:, None] & keep, matrix, np.eye(len(matrix)))


class Factors(NamedTuple):
    """`upper.T @ diag(pivots) @ upper`, where `upper` is stored without its unit diagonal."""

    upper: Array
    pivots: Array
    negligible: Array  # pivots below this size are rounding error

    @property
    def singular(self) -> Array:
        return jnp.abs(self.pivots) <= self.negligible


def factor(matrix: Array, *, repair: bool = False) -> Factors:
    """LDL' of a symmetric matrix, unchanged by a rescaling of its variables.

    With `repair`, each pivot eliminates by its absolute value, as `solve` will use it.
    """
    size = len(matrix)
    index = jnp.arange(size)
    negligible = _SINGULAR * jnp.abs(diagonal(matrix))

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, upper = carry
        row, pivot = jnp.where(index > k, rest[k], 0.0), rest[k, k]
        scale = 1 / (jnp.abs(pivot) if repair else pivot)
        ratios = row * jnp.where(jnp.abs(pivot) > negligible[k], scale, 0.0)
        return rest - ratios[:, None] * row, jnp.where(index[:, None] == k, ratios, upper)

    rest, upper = repeat(size - 1, eliminate, (matrix, jnp.zeros_like(matrix)))
    return Factors(upper, diagonal(rest), negligible)


def solve(factors: Factors, vector: Array, fallback: Any = 0.0) -> Array:
    """Solve with the pivots' absolute values; `fallback` stands in for a pivot that is all 0."""
    upper, last = factors.upper, len(vector) - 1
    vector = repeat(last, lambda k, v: v - upper[k] * v[k], vector)
    pivots = jnp.maximum(jnp.abs(factors.pivots), factors.negligible)
    pivots = jnp.where(pivots > 0, pivots, fallback)
    vector = jnp.where(pivots > 0, vector / pivots, 0.0)
    return repeat(last, lambda k, v: v - upper[:, last - k] * v[last - k], vector)


def determinant(matrix: Array) -> tuple[Array, Array]:
    """Sign and logarithm of a general determinant, by Householder reflections.

    Reflections are stable without row exchanges, which would not vectorise over a batch.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def reflect(k: Any, rest: Array) -> Array:
        column = jnp.where(index >= k, rest[:, k], 0.0)
        length = jnp.sqrt(jnp.sum(column * column)) * jnp.where(column[k] < 0, -1.0, 1.0)
        normal = jnp.where(index == k, column + length, column)
        weight = jnp.where(length == 0, 0.0, 1 / (length * normal[k]))
        return rest - normal[:, None] * (jnp.sum(normal[:, None] * rest, axis=0) * weight)

    pivots = diagonal(repeat(size - 1, reflect, matrix))
    return (-1.0) ** (size - 1) * jnp.prod(jnp.sign(pivots)), jnp.sum(jnp.log(jnp.abs(pivots)))
