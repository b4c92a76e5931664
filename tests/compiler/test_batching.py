"""Blocks of lanes give each problem what it would get alone, on either kind of device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlik.compiler.batching import Batch, Iteration, UnitTable
from jaxlik.compiler.packing import Packed
from jaxlik.compiler.unrolling import CannotUnrollError, across_units
from jaxlik.numerics import logarithm
from jaxlik.numerics.loops import repeat

DEVICES = [Batch(16, 2, 16, loops_are_free=True), Batch(16, 3, 16, loops_are_free=False)]


def as_table(data, padding=0):
    packed = Packed.of(data, 2)
    rows = np.pad(packed.rows.mT, ((0, 0), (0, 0), (0, padding)), constant_values=np.nan)
    return Packed(rows, packed.layout)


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


def problems():
    rng = np.random.default_rng(0)
    return rng.normal(size=(50, 3)), rng.normal(size=(50, 4, 3)), rng.random(50) < 0.6


def assert_as_by_vmap(ours, function, a, data, wanted):
    theirs = jax.jit(jax.vmap(function))(a, data)
    for one, other in zip(*map(jax.tree.leaves, (ours.unpack(), theirs)), strict=True):
        np.testing.assert_allclose(one[wanted], other[wanted], rtol=1e-10)


@pytest.mark.parametrize("function", [awkward, with_a_sort])
@pytest.mark.parametrize("run", DEVICES)
def test_a_batch_gives_what_vmap_does(function, run):
    a, data, wanted = problems()
    apply = jax.jit(lambda wanted, a, table: run.apply(function, wanted, [a], UnitTable(table, 4)))
    assert_as_by_vmap(apply(wanted, Packed.of(a), as_table(data)), function, a, data, wanted)


def test_the_number_of_units_can_be_data_and_padding_is_not_read():
    a, data, wanted = problems()
    given, apply = [Packed.of(a)], jax.jit(DEVICES[0].apply, static_argnums=0)
    for count in (4, 2):
        units = UnitTable(as_table(data[:, :count], 6 - count), np.int64(count))
        assert_as_by_vmap(apply(awkward, wanted, given, units), awkward, a, data[:, :count], wanted)
    assert apply._cache_size() == 1
    with pytest.raises(CannotUnrollError):
        apply(with_a_sort, wanted, given, units)


@pytest.mark.parametrize("run", DEVICES)
def test_a_lane_that_ends_takes_up_the_next_problem(run):
    def collatz(state, _given, _data):
        number, steps = state
        return jnp.where(number % 2 == 0, number / 2, 3 * number + 1), steps + 1

    def steps_to_one(number):
        return 0 if number == 1 else 1 + steps_to_one(3 * number + 1 if number % 2 else number // 2)

    iteration = Iteration(lambda n: (n, 0 * n), collatz, lambda s: s[0] != 1, lambda s: s[1])
    numbers = np.arange(1.0, 1001)
    wanted, table = numbers % 5 != 0, as_table(numbers[:, None])
    steps, looks = jax.jit(lambda w, n, table: run.iterate(iteration, w, n, UnitTable(table, 1)))(
        wanted, Packed.of(numbers), table
    )
    expected = [steps_to_one(int(number)) for number in numbers[wanted]]
    assert steps.unpack()[wanted].tolist() == expected
    assert 0.9 < sum(expected) / (looks * run.steps * run.lanes) <= 1


def test_the_vectorised_logarithms():
    rng = np.random.default_rng(0)
    edges = [0.0, -0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 2.3e-308, 1.7e308, 0.5**0.5]
    tiny = rng.choice([-1, 1], 5000) * 10 ** rng.uniform(-20, 0, 5000)
    x = np.concatenate([edges, 10 ** rng.uniform(-300, 300, 5000), tiny, 1 + tiny])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(logarithm.log(x), np.log(x), rtol=4.5e-16)
        np.testing.assert_allclose(logarithm.log1p(x), np.log1p(x), rtol=4.5e-16)
