"""The hand-written numerics against NumPy, and unrolled functions against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlik.compiler.fusing import as_one_kernel
from jaxlik.numerics import linalg
from jaxlik.numerics.precision import inverse_and_logdet
from jaxlik.numerics.roots import find_root

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)


@jax.jit
def algebra(matrix, positive, vector):
    solution = linalg.solve(linalg.factor(positive), vector)
    return linalg.determinant(matrix), inverse_and_logdet(positive), solution


@quick
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 4, 7, 11]))
def test_linear_algebra_at_any_scale(seed, size):
    rng = np.random.default_rng(seed)
    matrix, vector = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix[0, 0] *= size == 1  # a leading zero would stop elimination without pivoting
    units, positive = 10 ** rng.uniform(-8, 8, size), matrix @ matrix.T + np.eye(size)
    scaling = np.outer(units, units)
    determinant, (inverse, logdet), solution = algebra(matrix, positive * scaling, vector * units)
    assert determinant == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-9)
    assert logdet == pytest.approx(np.linalg.slogdet(positive)[1] + 2 * np.log(units).sum())
    np.testing.assert_allclose(inverse * scaling, np.linalg.inv(positive), atol=1e-12)
    np.testing.assert_allclose(solution * units, np.linalg.solve(positive, vector), atol=1e-12)


def test_root_finding():
    assert find_root(lambda x: x**3 - 2, 0, 9, 1e-14) == pytest.approx(2 ** (1 / 3), abs=1e-13)
    assert find_root(lambda x: 1.0 if x > 0.3 else -1.0, 1, 0, 1e-12) == pytest.approx(0.3)
    assert np.isnan(find_root(lambda x: np.nan if 0 < x < 1 else x - 0.5, 0, 1, 1e-12))


@pytest.mark.parametrize("rows", [10, 62, 500])
def test_one_kernel_takes_unused_arguments_and_large_sums(rows):
    def function(a, unused):
        return jax.lax.fori_loop(0, 3, lambda _, total: total + a.sum(axis=0), a[0])

    fused = jax.jit(lambda a: as_one_kernel(function, a, jnp.cos(a)))
    np.testing.assert_allclose(fused(np.ones((rows, 64))), 3 * rows + 1)


@pytest.mark.parametrize("size", [70, 150])
def test_a_large_matrix_is_solved_and_inverted(size):
    rng = np.random.default_rng(size)
    half, vector = rng.normal(size=(size, size)), rng.normal(size=size)
    positive = half @ half.T + np.eye(size)
    factor = jax.jit(linalg.factor)
    solution = linalg.solve(factor(positive), vector)
    np.testing.assert_allclose(solution, np.linalg.solve(positive, vector), atol=1e-11)
    inverses = linalg.inverse(linalg.factor(np.stack([positive, 2 * positive])))
    np.testing.assert_allclose(inverses[1], np.linalg.inv(2 * positive), atol=1e-11)
    # Cholesky's method fails on these, and elimination takes over.
    indefinite = positive - 50 * np.eye(size)
    assert np.sum(factor(indefinite).pivots < 0) == np.sum(np.linalg.eigvalsh(indefinite) < 0)
    positive[:, -1] = positive[-1] = np.append(positive[0, :-1], positive[0, 0])
    assert np.flatnonzero(factor(positive).singular).tolist() == [size - 1]
