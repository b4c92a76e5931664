"""The pieces that make one problem's calls cheap, against what they stand in for."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlik.compiler.fusing import is_plain, through_rows
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Packed
from jaxlik.compiler.products import without_small_products


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: a[0, 0] @ b[:, 0],
        lambda a, b: a @ b,
        lambda a, b: jnp.einsum("ijk,ilk->ilj", a, a[:, :2] ** 2),
        lambda a, b: jnp.einsum("ijk,kj->i", a, b[:, :3]),
        lambda a, b: jax.hessian(lambda v: jax.nn.softplus(jax.jit(jnp.dot)(v, v @ b @ b.T)))(
            a[0, 0]
        ),
    ],
)
def test_products_written_out_are_the_products(function):
    rng = np.random.default_rng(0)
    given = rng.normal(size=(2, 3, 4)), rng.normal(size=(4, 5))
    rewritten = without_small_products(*jax.make_jaxpr(function, return_shape=True)(*given))
    assert is_plain(jax.make_jaxpr(rewritten)(*given).jaxpr)
    np.testing.assert_allclose(jax.jit(rewritten)(*given), jax.jit(function)(*given), rtol=1e-11)


def test_a_row_keeps_a_trees_shapes_and_types():
    tree = {"a": np.arange(6.0).reshape(2, 3), "b": (np.True_, np.array([3, -4])), "c": np.nan}
    found = pickle.loads(pickle.dumps(Packed.row(tree))).unpack()
    for ours, given in zip(*map(jax.tree.leaves, (found, tree)), strict=True):
        np.testing.assert_array_equal(ours, given, strict=True)


def test_queued_calls_keep_their_order():
    kernel = Kernel(lambda row, k: through_rows(lambda v, k: (v * k, v.sum() > 9), row, k))
    vectors, factors = np.arange(120.0).reshape(60, 2), np.arange(60.0)
    scaled, large = kernel.each(Packed.of(vectors), factors).unpack()
    np.testing.assert_array_equal(scaled, vectors * factors[:, None])
    np.testing.assert_array_equal(large, vectors.sum(axis=1) > 9)
