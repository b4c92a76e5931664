"""The scalar compiler agrees with plain `vmap` on random small programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxlik.compiler.emission import add_up_at_once, add_up_in_a_loop
from jaxlik.compiler.lanes import Lanes
from jaxlik.compiler.packing import Layout
from jaxlik.compiler.unrolling import across_units

PROBLEMS, UNITS = 6, 4
ORDER = np.array([2, 0, 2])

# Each takes two vectors of length 3 and returns one.
STEPS = [
    lambda a, b: a + b,
    lambda a, b: -a - (-b),
    lambda a, b: -a + b,
    lambda a, b: (-a) * b,
    lambda a, b: (0 - a) / -(1 + b * b),
    lambda a, b: a * np.array([0.0, 1.0, -1.0]) + b / np.array([1.0, 2.0, -1.0]),
    lambda a, b: np.array([0.0, 1.0, 2.0]) / (2 + jnp.sin(a)) - b**1,
    lambda a, b: jnp.log1p(a**2) - jnp.sqrt(1 + b**2),
    lambda a, b: jnp.exp(-a * a) + jax.nn.sigmoid(b) + jax.nn.softplus(a),
    lambda a, b: jnp.maximum(a, np.array([-np.inf, 0.0, 1.0])) + jnp.clip(b, -0.5, 0.5),
    lambda a, b: jnp.where((a > 0.1) & np.array([True, False, True]) | (b < -0.3), a, -b),
    lambda a, b: jnp.where(np.array([True, False, True]), a, b),
    lambda a, b: lax.cond(a[0] > 0.2, lambda: a * 2, lambda: b[::-1]),
    lambda a, b: lax.switch((a[1] * 2).astype(int), [lambda: a, lambda: b, lambda: a - b]),
    lambda a, b: a[ORDER] + jnp.roll(b, 1),
    lambda a, b: a.at[ORDER].add(b),
    lambda a, b: a.at[1].set(b[2]),
    lambda a, b: (a > 0.1).astype(int).at[ORDER].add(2) * b,
    lambda a, b: jnp.where((a > 0.1)[ORDER], b, jnp.cumsum(b > 0.1)),
    lambda a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, (2,), (2,)), (0,)),
    lambda a, b: jnp.cumsum(a) - lax.cumsum(b, reverse=True),
    lambda a, b: jnp.pad(a, (1, 2), constant_values=0.5)[::2] + jnp.tile(b[:2], 2)[1:],
    lambda a, b: jnp.concatenate(jnp.split(a, [1])[::-1]) * jnp.arange(3) + b,
    lambda a, b: jnp.stack([a, b], axis=1).reshape(2, 3)[1],
    lambda a, b: jnp.stack([a, b]).reshape(3, 2, order="F").T[0],
    lambda a, b: jnp.tril(jnp.outer(a, b)) @ jnp.cos(a),
    lambda a, b: jnp.einsum("ij,kij->i", jnp.outer(a, b), np.arange(18.0).reshape(2, 3, 3) / 50),
    lambda a, b: jnp.diag(jnp.diag(a) + b[:, None]) + jnp.trace(jnp.outer(a, b)),
    lambda a, b: jnp.stack([a.prod(), b.max(), jnp.outer(a, b).min(axis=0)[1]]),
    lambda a, b: jnp.any(a > 0.5) * b + jnp.all(b < 0.5) + jnp.mean(a),
    lambda a, b: (-(3 * a).astype(int) // 2 + ((3 * b).astype(int) & 1)) / 3,
    lambda a, b: jax.grad(lambda c: jnp.sum(jnp.tanh(c) * b) * c[0])(a),
    lambda a, b: jax.hessian(lambda c: jax.nn.logsumexp(c * b))(a)[1],
    lambda a, b: jax.scipy.special.gammaln(1 + a * a) + lax.stop_gradient(b),
    lambda a, b: jnp.log(0.1 + a * a) * b,
    lambda a, b: special.ndtr(a) + special.erf(b),
    lambda a, b: jnp.log2(1 + a * a) + jnp.sinc(b),
    lambda a, b: jax.checkpoint(jnp.arctan2)(a, b) + (4 * a).astype(int) % -3 + b % 0.7,
]


def unit_rows(data):
    """A batch of data sets as one table: (problems, numbers in a unit, units)."""
    return jax.vmap(Layout.of(data, 2).pack)(data).mT


def as_columns(block):
    """Rows of a table as one array for each column, with the problems on the last axis."""
    return list(jnp.moveaxis(block, 0, -1))


def random_chain(rng, steps):
    """Each step reads any two earlier values, so that the values are shared in many ways."""
    reads = [rng.integers(2 + position, size=2) for position in range(len(steps))]

    def chain(*values):
        values = list(values)
        for step, (first, second) in zip(steps, reads, strict=True):
            values.append(2 * jnp.sin(STEPS[step](values[first], values[second]) / 2))
        return sum(values[2:]) / 3

    return chain


def random_program(seed):
    """Work before a sum over the units, within it and after it. Every third has all the steps."""
    rng = np.random.default_rng(seed)
    steps = np.random.default_rng(seed // 3).permutation(len(STEPS))[seed % 3 :: 3]
    before, within, after = (random_chain(rng, part) for part in np.array_split(steps, 3))

    def program(given, data):
        shared = before(given["a"], given["b"])
        terms = jax.vmap(lambda y, weight: weight * within(shared, y))(data["y"], data["weight"])
        total, size = across_units((terms.sum(axis=0), jnp.ones(len(terms)).sum()))
        return after(total / size, shared), total[0] > 0, given["a"][0]

    return program


def both_ways(program, add_up, seed=0):
    rng = np.random.default_rng(seed)
    given = dict(zip("ab", rng.normal(size=(2, PROBLEMS, 3)), strict=True))
    data = {
        "y": rng.normal(size=(PROBLEMS, UNITS, 3)),
        "weight": rng.integers(1, 4, (PROBLEMS, UNITS)),
    }
    lanes = Lanes(program, (given,), data, add_up)

    @jax.jit(compiler_options={"xla_backend_optimization_level": 0})
    def run(given, data, rows):
        columns = as_columns(Layout.of(given).pack(given))
        results = lanes.run(columns, as_columns(unit_rows(data)), rows)
        return lanes.result.unpack(jnp.stack(results).T), jax.vmap(program)(given, data)

    for ours, plain in zip(*run(given, data, np.arange(PROBLEMS)), strict=True):
        assert ours.dtype == plain.dtype
        np.testing.assert_allclose(ours, plain, rtol=1e-10, atol=1e-12)
    return lanes


@pytest.mark.parametrize("seed", range(9))
def test_a_random_program(seed):
    add_up = (add_up_in_a_loop, add_up_at_once)[seed // 3 % 2]
    assert both_ways(random_program(seed), add_up, seed).unrolled


def test_a_loop_outside_the_units_runs_among_the_scalars():
    def program(given, data):
        grow = lambda state: (1.5 * state[0], state[1] + 1)  # noqa: E731
        grown, turns = lax.while_loop(lambda s: s[0] @ s[0] < 50, grow, (given["a"], 0))
        total = across_units((data["y"] * grown).sum(axis=0))
        return total, turns, jnp.argmax(total * given["b"])

    assert both_ways(program, add_up_in_a_loop).unrolled


def second_pass(given, data):
    centre = across_units(data["y"].sum(axis=0))
    return (across_units(jnp.sum((data["y"] - centre * given["a"]) ** 2)),)


@pytest.mark.parametrize(
    "program",
    [
        second_pass,
        lambda given, data: (given["a"][jnp.argmax(given["b"])],),
        lambda given, data: (jnp.sort(given["a"]),),
        lambda given, data: (given["a"].at[np.array([0, 5])].get(mode="fill", fill_value=1.0),),
    ],
)
def test_what_has_no_scalar_form_runs_by_vmap(program):
    assert not both_ways(program, add_up_in_a_loop).unrolled
