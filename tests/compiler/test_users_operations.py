"""On what users write, and on awkward numbers, rewritten code gives what JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from jaxlik.compiler import interpreter, primitives
from jaxlik.compiler.emission import add_up_in_a_loop
from jaxlik.compiler.interpreter import Interpreted
from jaxlik.compiler.lanes import Lanes
from jaxlik.compiler.products import without_small_products
from jaxlik.compiler.unrolling import keep_products_with_zero

# A difference that only the comparison with JAX caught would be a fault in a rule.
pytestmark = pytest.mark.filterwarnings("error::jaxlik.JaxlikWarning")

AWKWARD = [0.0, 1.0, -1.0, 2.5, -2.5, 7.0, -7.0, 300.0, 1e30, -1e30, np.inf, -np.inf, np.nan]
REPEATED, BEYOND = np.array([2, 0, 2]), np.array([1, 5, -7])


def whole(a):
    return jnp.clip(jnp.nan_to_num(3 * a), -1000, 1000).astype(int)


def hashed(a):
    long = whole(a) * 6364136223846793005 + 1442695040888963407
    for _ in range(8):
        long = (long ^ (long >> 7)) * 2862933555777941757 + whole(a)
    return long % 7 + long % 11 + (long & 255)


def across_units(a):
    return a + 1


@jax.custom_vjp
def doubled(a):
    return 2 * a


doubled.defvjp(lambda a: (2 * a, None), lambda _, change: (2 * change,))

# Each takes two vectors of length 3.
UNROLLED = {
    "zero times": lambda a, b: 0 * jnp.log(a) + np.array([0.0, 1.0, 0.0]) * b,
    "zero over": lambda a, b: 0 / a + np.zeros(3) / b,
    "zeros in a matrix": lambda a, b: np.eye(3) @ a + jnp.diag(b) @ jnp.sqrt(a),
    "the sign of zero": lambda a, b: jnp.stack([1 / (0 - a), 1 / (-a - b), 1 / (-a + b)]),
    "casts": lambda a, b: a.astype(jnp.int32) + 1.0 * b.astype(jnp.uint8) + a.astype(bool),
    "casts of constants": lambda a, b: a * jnp.array([np.nan, 1e30, -2.7]).astype(jnp.int32),
    "narrowing": lambda a, b: whole(a).astype(jnp.int8) + b.astype(jnp.float32).astype(float),
    "integer division": lambda a, b: jnp.stack([whole(a) // whole(b), lax.div(whole(a), whole(b))]),
    "negated integers": lambda a, b: lax.div(-whole(a).astype(jnp.uint32), jnp.uint32(7)),
    "remainders": lambda a, b: jnp.stack([whole(a) % whole(b), lax.rem(whole(a), whole(b))]),
    "remainders of floats": lambda a, b: jnp.stack([a % b, jnp.fmod(a, b), a // b]),
    "integer powers": lambda a, b: whole(a) ** 3 + a**-2 + b**0,
    "powers": lambda a, b: jnp.stack([a**b, a**0.5, 2**b, a ** whole(b)]),
    "long integers": lambda a, b: hashed(a),
    "bits": lambda a, b: jnp.bitwise_and.reduce(whole(a) | 4) + (~whole(b) << 2),
    "small sums": lambda a, b: lax.reduce_sum(whole(a).astype(jnp.int8), [0]),
    "integer product": lambda a, b: whole(a) @ whole(b),
    "rounding": lambda a, b: jnp.stack([jnp.round(a), lax.round(a), jnp.trunc(b), jnp.sign(b)]),
    "extremes": lambda a, b: jnp.stack([a.max(), b.min(), jnp.maximum(a, b)[0], a.argmax()]),
    "without NaN": lambda a, b: jnp.nansum(np.array([0, 1, 1]) * a) + jnp.nan_to_num(b),
    "selection": lambda a, b: jnp.select([a > 1, b > 1], [a, b], jnp.clip(a, b, 2)),
    "switch": lambda a, b: lax.switch(whole(a)[0], [jnp.tanh, jnp.log, jnp.exp], b),
    "scatter add": lambda a, b: a.at[REPEATED].add(b) + a.at[BEYOND].add(b, mode="drop"),
    "scatter clipped": lambda a, b: a.at[BEYOND].add(b, mode="clip"),
    "gather clipped": lambda a, b: jnp.asarray(a)[BEYOND] + jnp.take(b, BEYOND, mode="clip"),
    "gather filled with 0": lambda a, b: a.at[BEYOND].get(mode="fill", fill_value=0),
    "slice beyond": lambda a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [9], [2]), [9]),
    "pads": lambda a, b: lax.pad(a, b[0], [(-1, 2, 1)])[:3] + jnp.pad(b, 1, "edge")[2:],
    "a namesake": lambda a, b: jax.jit(across_units)(a),
    "reverse rule": lambda a, b: doubled(a) + jax.checkpoint(jnp.tanh)(b),
    "logarithms": lambda a, b: jnp.stack([jnp.log(a), jnp.log1p(a), jnp.log10(b), jnp.expm1(b)]),
    "links": lambda a, b: jnp.stack([special.expit(a), special.logit(b), special.xlogy(a, b)]),
}
LEFT_TO_JAX = {
    "scatter apply": lambda a, b: a.at[1].apply(jnp.log1p),
    "scatter multiply": lambda a, b: a.at[REPEATED].multiply(b),
    "scatter extremes": lambda a, b: a.at[REPEATED].min(b) + a.at[REPEATED].max(b),
    "scatter repeated": lambda a, b: a.at[REPEATED].set(b[0]),
    "gather filled": lambda a, b: jnp.take(a, BEYOND),
    "gather by the data": lambda a, b: a[whole(b)],
    "product of truths": lambda a, b: jnp.dot(a > 0, b > 0),
    "widened product": lambda a, b: lax.dot(
        whole(a).astype(jnp.int8), whole(b).astype(jnp.int8), preferred_element_type=jnp.int32
    ),
    "narrowed product": lambda a, b: jnp.dot(a, b, preferred_element_type=jnp.float32),
    "single precision": lambda a, b: jnp.sum(a.astype(jnp.float32)) * b,
    "complex": lambda a, b: jnp.abs(lax.complex(a, b)),
    "by device": lambda a, b: lax.platform_dependent(a, cpu=jnp.tanh, default=jnp.exp),
    "running": lambda a, b: jnp.cumprod(a) + lax.cummax(b),
}


def problems():
    rng = np.random.default_rng(0)
    ordinary = rng.normal(size=(2, 20, 3))
    return np.concatenate([ordinary, rng.choice(AWKWARD, (2, 150, 3))], axis=1)


def by_lanes(function, a, b):
    lanes = Lanes(lambda a, b, _: function(a, b), (a, b), a[:, None, :1], add_up_in_a_loop)
    if not lanes.unrolled:
        return None

    @jax.jit(compiler_options={"xla_backend_optimization_level": 0})
    def run(a, b, rows):
        return jnp.stack(lanes.run([*a.T, *b.T], [a.T[:1]], rows)).T

    return lanes.result.unpack(np.asarray(run(a, b, np.arange(len(a)))))


def assert_same(ours, plain):
    np.testing.assert_allclose(ours, np.asarray(plain), rtol=1e-11, atol=1e-300, strict=True)


@pytest.mark.parametrize("name", UNROLLED | LEFT_TO_JAX)
def test_an_operation(name, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE", "off")
    function, (a, b) = (UNROLLED | LEFT_TO_JAX)[name], problems()
    each = jax.vmap(function)
    plain, unrolled = jax.jit(each)(a, b), by_lanes(function, a, b)
    assert (unrolled is not None) == (name in UNROLLED)
    if unrolled is not None:
        assert_same(unrolled, plain)
    if (in_numpy := Interpreted(each)).needs_no_kernel(a, b):
        assert_same(in_numpy(a, b), plain)


@pytest.mark.parametrize("name", ["product of truths", "widened product", "narrowed product"])
def test_an_unusual_product_is_not_written_out(name):
    function, a, b = LEFT_TO_JAX[name], np.array([50.0, 1e8 + 1, -1e8]), np.array([50.0, 1.0, 1.0])
    rewritten = without_small_products(*jax.make_jaxpr(function, return_shape=True)(a, b))
    assert_same(jax.jit(rewritten)(a, b), jax.jit(function)(a, b))


def test_a_users_product_with_zero_is_kept_in_a_derivative():
    def function(a, b):
        return jnp.nansum(np.array([0.0, 1.0, 1.0]) * jnp.log(b) + a**2)

    def expanded(a, b):
        def marked(a):
            keep_products_with_zero(function, a, b)
            return function(a, b)

        value, slope = jax.value_and_grad(marked)(a)
        return jnp.append(slope, value)

    a, b = problems()[:, :20]
    assert_same(by_lanes(expanded, a, b), jax.vmap(expanded)(a, b))


def test_an_unknown_parameter_is_left_to_jax(monkeypatch):
    a, b = problems()
    cube = lambda a, b: a**3  # noqa: E731
    assert by_lanes(cube, a, b) is not None
    assert Interpreted(cube).needs_no_kernel(a, b)
    monkeypatch.setitem(primitives._PARAMETERS, "integer_pow", frozenset())
    assert by_lanes(cube, a, b) is None
    assert not Interpreted(cube).needs_no_kernel(a, b)


@pytest.mark.parametrize(
    "function",
    [
        special.erf,
        special.ndtr,
        special.log_ndtr,
        special.gammaln,
        special.i0e,
        jnp.log2,
        jnp.sinc,
        jax.nn.softplus,
        pytest.param(lambda x: special.betaln(x, 2.0), marks=pytest.mark.slow),
        lambda x: special.gammaincc(2.5, x),
        pytest.param(lambda x: stats.t.logpdf(0.3, x), marks=pytest.mark.slow),
    ],
)
def test_a_special_function_unrolls_with_its_derivatives(function):
    def derivatives(a, b):
        slope = jax.grad(function)
        return jnp.stack([function(a[0]), slope(a[0]), jax.jacfwd(slope)(a[0])])

    a = np.random.default_rng(0).uniform(0.1, 6, (20, 3))
    found = by_lanes(derivatives, a, a)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(derivatives))(a, a), rtol=1e-9, atol=1e-14)


def test_numpy_code_that_differs_from_jax_gives_way_to_it(monkeypatch):
    monkeypatch.setitem(interpreter._ELEMENTWISE, "tanh", np.sin)
    function, x = Interpreted(lambda x: jnp.tanh(x).sum()), np.array([0.0, 1.0, 2.0])
    with pytest.warns(UserWarning, match="other numbers than plain JAX"):
        assert function(x) == pytest.approx(np.tanh(x).sum())
    assert function(x[:2]) == pytest.approx(np.tanh(1))
