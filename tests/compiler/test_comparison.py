"""Unrolled code is compared with plain JAX: a fault is caught, and rounding is not one."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlik as jl
from jaxlik.compiler import emission
from jaxlik.compiler.batching import Batch, Iteration, UnitTable
from jaxlik.compiler.comparison import agree
from jaxlik.compiler.kernel import Kernel
from jaxlik.compiler.packing import Packed
from jaxlik.compiler.unrolling import CannotUnrollError, across_units

pytestmark = pytest.mark.filterwarnings("error:.*other numbers than plain JAX")

RUN = Batch(16, 2, 16, loops_are_free=True)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def break_the_logarithm(monkeypatch):
    monkeypatch.setattr(emission, "log1p", lambda x: 1.001 * jnp.log1p(x))


def rows(function):
    return lambda arguments: np.atleast_2d(function(*arguments))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("is_whole", [False, True])
def test_magnified_rounding_is_no_fault_and_a_small_fault_beside_it_is(seed, is_whole):
    def results(x, total, bias=0.0):
        residual = total(x / 7) - total(x) / 7  # rounding alone
        with np.errstate(all="ignore"):
            return [total(x) * (1 + bias), 1e18 * residual, residual > 0, 1 / residual]

    x = np.random.default_rng(seed).normal(size=200) * 100
    x = np.round(x) if is_whole else x
    plain = rows(lambda x: results(x, np.sum))
    assert agree(rows(lambda x: results(x, lambda v: np.cumsum(v)[-1])), plain, (x,))
    assert not agree(rows(lambda x: results(x, np.sum, bias=1e-6)), plain, (x,))


def test_a_lost_value_is_a_fault():
    value, nothing, x = rows(lambda x: x), rows(lambda x: x * np.nan), (np.array([0.3]),)
    assert not agree(nothing, value, x, drops_zeros=True)
    assert not agree(value, nothing, x)
    assert agree(nothing, nothing, x)


def total_of_logs(scale, data):
    return across_units(jnp.sum(jnp.log1p(scale * data)))


def applied(scales, table, count=5):
    return RUN.apply(total_of_logs, scales.rows[:, 0] > 0, [scales], UnitTable(table, count))


def iterated(scales, table):
    def step(state, scale, data):
        return total_of_logs(scale, data), state[1] + 1

    iteration = Iteration(lambda s: (s, 0 * s), step, lambda s: s[1] < 3, lambda s: s[0])
    return RUN.iterate(iteration, scales.rows[:, 0] > 0, scales, UnitTable(table, 5))[0]


def batch():
    rng = np.random.default_rng(0)
    scales, data = rng.uniform(-1, 2, 64), rng.uniform(0, 1, (64, 5))
    table = Packed.of(data, 2)
    expected = np.where(scales > 0, np.log1p(scales[:, None] * data).sum(axis=1), 0)
    return (Packed.of(scales), Packed(table.rows.mT, table.layout)), expected


@pytest.mark.parametrize("function", [applied, iterated])
def test_a_faulty_batch_falls_back_and_is_not_stored(function, folder, monkeypatch):
    arguments, expected = batch()
    with monkeypatch.context() as patch:
        break_the_logarithm(patch)
        kernel = Kernel(function, lambda *_: ("a batch", None))
        with pytest.warns(jl.JaxlikWarning, match="other numbers than plain JAX"):
            np.testing.assert_allclose(kernel(*arguments).fetch(), expected)
        np.testing.assert_allclose(kernel(*arguments).fetch(), expected)
    assert list(folder.iterdir()) == []
    sound = Kernel(function, lambda *_: ("a batch", None))
    sound.prepare(*arguments)
    assert list(folder.iterdir()) == []
    np.testing.assert_allclose(sound(*arguments).fetch(), expected)
    assert len(list(folder.iterdir())) == 1


def test_a_faulty_kernel_for_any_number_of_units_asks_for_the_number(folder, monkeypatch):
    break_the_logarithm(monkeypatch)
    with pytest.warns(jl.JaxlikWarning, match="plain JAX"), pytest.raises(CannotUnrollError):
        Kernel(applied)(*batch()[0], np.int64(5))


def least_squares(mean, columns, units=600):
    """A model's estimates, and those of least squares on the `columns` that `mean` must use."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0.5, 3, (units, 2))
    y = columns(X) @ [1.0, 2.0] + rng.normal(0, 0.1, units)
    model = jl.GaussianModel({"b": jl.real(np.ones(2))}, mean, lambda p, x: 0.01)
    return model.fit(y, {"X": X}).params["b"], np.linalg.lstsq(columns(X), y)[0]


def test_a_faulty_fit_of_many_units_falls_back(folder, monkeypatch):
    break_the_logarithm(monkeypatch)
    with pytest.warns(jl.JaxlikWarning, match="other numbers than plain JAX"):
        found, expected = least_squares(lambda p, x: p["b"] @ jnp.log1p(x["X"]), np.log1p)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_many_units_of_a_model_with_no_scalar_form():
    def mean(p, x):
        return p["b"] @ x["X"].at[1].apply(jnp.log1p) + jnp.dot(x["X"] > 1, x["X"] < 2) * p["b"][0]

    def columns(X):
        return np.column_stack([X[:, 0] + ((X > 1) & (X < 2)).any(axis=1), np.log1p(X[:, 1])])

    np.testing.assert_allclose(*least_squares(mean, columns), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["collinear", "separated", "calendar year"])
def test_a_degenerate_fit_of_many_units_gives_no_false_alarm(design, folder):
    rng = np.random.default_rng(1)
    group, other = rng.integers(0, 2, (2, 700))
    y, year = rng.integers(0, 2, 700), 2000 + rng.integers(0, 5, 700)
    y, *columns = {
        "collinear": (y, group, 1 - group),
        "separated": (group, group, other),
        "calendar year": (y, year, year**2),
    }[design]
    model = jl.BinomialModel(
        {"b": jl.real(np.zeros(3))},
        lambda p, x: 1 / (1 + jnp.exp(-p["b"] @ x["X"])),
        lambda p, x: 1.0,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(y, {"X": np.column_stack([np.ones(700), *columns])})
    assert not [each for each in caught if "plain JAX" in str(each.message)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model is a log-density alone")
def test_a_models_own_product_with_zero_is_kept_among_many_units(folder):
    def logpdf(p, x, y):
        terms = np.array([0.0, 1.0]) * jnp.log(y) + (y - p["mu"]) ** 2  # NaN for a negative y[0]
        return -jnp.nansum(terms) / 2

    y = np.random.default_rng(0).uniform([-1, 1], [1, 2], (600, 2))
    fit = jl.CustomModel({"mu": jl.real()}, logpdf).fit(y)
    assert fit.params["mu"] == pytest.approx(y[y > 0].mean())


@pytest.mark.slow
def test_a_batch_of_sparse_counts_gives_no_false_alarm(folder):
    dose = np.arange(6.0)
    model = jl.BinomialModel(
        {"a": jl.real(), "b": jl.real()},
        lambda p, x: 1 / (1 + jnp.exp(-p["a"] - p["b"] * x["dose"])),
        lambda p, x: 1.0,
    )
    y = np.tile([0, 1, 0, 0, 1, 0], (20_000, 1))
    y[:12] = [[0, 0, 0, 1, 1, 1]] * 8 + [[0] * 6] * 4  # separated, and with no event
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        batch = model.fit_batch(y, shared={"dose": dose}, interest="b")
    assert not [each for each in caught if "plain JAX" in str(each.message)]
    assert batch.params["a"][-1] == pytest.approx(np.log(1 / 2))
