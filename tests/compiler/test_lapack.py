"""No kernel calls LAPACK on a stack of matrices, which can deadlock XLA's threads."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlik.compiler import lapack
from jaxlik.compiler.kernel import Kernel


def every_routine(matrix):
    square, vector = matrix.T @ matrix, matrix[0]

    def solved(square):
        return jnp.linalg.solve(square, vector) @ vector + jnp.linalg.slogdet(square)[1]

    return (
        jnp.linalg.lstsq(matrix, matrix[:, 0] ** 2)[0],
        jnp.linalg.qr(matrix)[1],
        jnp.linalg.eigvalsh(square),
        jnp.linalg.eigvals(square).real,
        jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(square), True), vector),
        jax.grad(solved)(square),
        lax.scan(lambda each, _: (jnp.linalg.inv(each), None), square, length=3)[0],
        lax.linalg.tridiagonal_solve(0 * vector, 3 + vector**2, 0 * vector, square),
    )


def test_loops_over_single_matrices_give_what_the_stacked_calls_do():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 7, 3))
    stacked = jax.vmap(jax.vmap(every_routine))
    assert lapack.has_stacked_calls(jax.make_jaxpr(stacked)(matrices))
    in_loops = jax.make_jaxpr(lapack.one_matrix_at_a_time(stacked))(matrices)
    assert not lapack.has_stacked_calls(in_loops)
    found = Kernel(stacked)(matrices)
    for ours, alone in zip(found, jax.jit(every_routine)(matrices[1, 2]), strict=True):
        np.testing.assert_allclose(ours[1, 2], alone, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_more_stacked_calls_than_there_are_threads_end():
    script = """
import os, jax, jax.numpy as jnp, numpy as np, jaxlik
from jaxlik.compiler.kernel import Kernel
if hasattr(os, "sched_setaffinity"):  # XLA starts one thread for each core
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
X = np.random.default_rng(0).normal(size=(256, 60, 60))
def norms(X):
    return sum(jnp.linalg.svd(X + k)[1][0] + jnp.linalg.solve(X + k, X + k)[0, 0] for k in range(4))
expected = sum(np.linalg.norm(X[7] + k, 2) + 1 for k in range(4))
print(abs(Kernel(jax.vmap(norms))(X)[7] - expected))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=300)
    assert float(printed) < 1e-8


@pytest.mark.slow
def test_a_batch_whose_start_calls_lapack_ends():
    script = """
import jax.numpy as jnp, numpy as np, jaxlik as jl
rng = np.random.default_rng(0)
X = rng.normal(size=(600, 3))
y = X.sum(axis=1) + rng.normal(size=(2048, 600))
model = jl.GaussianModel(
    {"b": jl.real(np.zeros(3))}, lambda p, x: x["X"] @ p["b"], lambda p, x: 1.0,
    start=lambda y, x: {"b": jnp.linalg.lstsq(x["X"], y)[0]},
)
found = model.fit_batch(y, shared={"X": X}).params["b"]
print(np.abs(found - np.linalg.lstsq(X, y.T)[0].T).max())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=300)
    assert float(printed) < 1e-9
