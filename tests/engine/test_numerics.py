"""The hand-written numerics against NumPy, and unrolled functions against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlik.compiler.batching import Batch
from jaxlik.compiler.emission import add_up_at_once, add_up_in_a_loop
from jaxlik.compiler.fusing import as_one_kernel
from jaxlik.compiler.lanes import Lanes
from jaxlik.compiler.unrolling import across_units
from jaxlik.numerics import linalg
from jaxlik.numerics.loops import repeat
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


def awkward(a, data):
    def unit(row, a):
        matrix = jnp.diag(a).at[0, 1].set(row[0]) + jnp.outer(a[::-1], jnp.cumsum(row))
        picked = jnp.diagonal(matrix)[np.array([2, 0])]
        signs = -a[0] * -row[1] - (-a[1]) / (-2 - row[2] ** 2) + (-a[2] - -row[0])
        return jnp.tanh(matrix @ row)[1] + jnp.prod(picked) + signs + jnp.max(jnp.tile(a, 2))

    total = across_units(jax.value_and_grad(lambda a: jax.vmap(unit, (0, None))(data, a).sum())(a))
    looped = repeat(3, lambda k, value: value * a[k] + 1, total[0])
    return total, jax.lax.cond(looped > 0, jnp.sin, jnp.cos, looped), looped > 0


def with_a_sort(a, data):
    return jnp.sort(a) * across_units(data.sum())


@pytest.mark.parametrize(("function", "unrolls"), [(awkward, True), (with_a_sort, False)])
@pytest.mark.parametrize("add_up", [add_up_in_a_loop, add_up_at_once])
def test_a_batch_gives_what_vmap_does(function, unrolls, add_up):
    rng = np.random.default_rng(0)
    a, data, wanted = rng.normal(size=(50, 3)), rng.normal(size=(50, 4, 3)), rng.random(50) < 0.6
    assert Lanes(function, (a,), data, add_up).unrolled == unrolls
    ours = jax.jit(lambda *given: Batch(8, add_up).apply(function, *given))(wanted, a, data)
    theirs = jax.jit(jax.vmap(function))(a, data)
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(one[wanted], other[wanted], rtol=1e-10)


def test_regrouping_runs_each_problem_for_just_its_own_steps():
    def collatz(state, _given, _data):
        number, steps = state
        return jnp.where(number % 2 == 0, number / 2, 3 * number + 1), steps + 1

    def steps_to_one(number):
        return 0 if number == 1 else 1 + steps_to_one(3 * number + 1 if number % 2 else number // 2)

    numbers = np.arange(1.0, 101)
    _, steps = jax.jit(
        lambda n: Batch(16).iterate(collatz, lambda s: s[0] != 1, (n, 0 * n), n, n[:, None])
    )(numbers)
    assert steps.tolist() == [steps_to_one(number) for number in range(1, 101)]


@pytest.mark.parametrize("rows", [10, 62, 500])
def test_one_kernel_takes_unused_arguments_and_large_sums(rows):
    def function(a, unused):
        return jax.lax.fori_loop(0, 3, lambda _, total: total + a.sum(axis=0), a[0])

    fused = jax.jit(lambda a: as_one_kernel(function, a, jnp.cos(a)))
    np.testing.assert_allclose(fused(np.ones((rows, 64))), 3 * rows + 1)
