"""A model keeps the values that its functions first read, or says that it cannot."""

import functools
import pickle
import sys
from types import ModuleType, SimpleNamespace

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik.models.parameters import Named
from jaxlik.models.pinned import Pinned

POWER = 1.0


def by_a_global(y, x):
    return y**POWER


def with_a_global(monkeypatch):
    return by_a_global, lambda: monkeypatch.setitem(globals(), "POWER", 2.0)


def with_a_helper(monkeypatch):
    return lambda y, x: by_a_global(y, x), with_a_global(monkeypatch)[1]


def with_a_closure(_):
    power = 1.0

    def change():
        nonlocal power
        power = 2.0

    return lambda y, x: y**power, change


def with_an_array(_):
    powers = np.ones(100)
    return lambda y, x: y ** jnp.asarray(powers)[7], lambda: powers.fill(2.0)


def with_an_array_in_a_loop(_):
    powers = np.ones(2)

    def function(y, x):
        return jax.lax.fori_loop(0, 2, lambda i, value: value ** jnp.asarray(powers)[i], y)

    return function, lambda: powers.fill(2.0)


def with_an_attribute(_):
    class Curve:
        def value(self, y, x):
            return y**self.options.power

    curve = Curve()
    curve.options = SimpleNamespace(power=1.0)
    return curve.value, lambda: setattr(curve.options, "power", 2.0)


def with_a_partial(_):
    options = {"power": [1.0]}
    function = functools.partial(lambda options, y, x: y ** options["power"][0], options)
    return function, lambda: options["power"].insert(0, 2.0)


def with_a_rule(_):
    slope = np.ones(1)
    same = jax.custom_jvp(lambda y: y)
    same.defjvp(lambda given, change: (same(*given), jnp.sum(slope) * change[0]))
    return lambda y, x: same(y), lambda: slope.fill(2.0)


def with_a_module(_):
    options = ModuleType("options")
    options.power = 1.0
    return lambda y, x: y**options.power, lambda: setattr(options, "power", 2.0)


def with_a_jitted_helper(_):
    options = {"power": 1.0}
    helper = jax.jit(lambda y: y ** options["power"])
    return lambda y, x: helper(y), lambda: options.update(power=2.0)


def assert_is_the_identity(function, units):
    y, x = np.arange(2.0, 2 + units), Named("covariate", {f"unread {units}": np.ones(units)})
    value, slope = jax.jvp(lambda y: function(y, x), (y,), (np.ones(units),))
    np.testing.assert_allclose([value, slope], [y, np.ones(units)])


def changed_after_first_use(case, monkeypatch):
    function, change = case(monkeypatch)
    function = Pinned("start", function)
    function(np.ones(3), Named("covariate", {}))
    change()
    assert_is_the_identity(function, 3)
    return function


@pytest.mark.parametrize(
    "case",
    [
        with_a_global,
        with_a_helper,
        with_a_closure,
        with_an_array,
        with_an_array_in_a_loop,
        with_an_attribute,
        with_a_partial,
        with_a_rule,
    ],
)
def test_first_values_are_kept_for_other_shapes_and_in_a_pickle(case, monkeypatch):
    function = changed_after_first_use(case, monkeypatch)
    assert_is_the_identity(function, 5)
    assert_is_the_identity(pickle.loads(cloudpickle.dumps(function)), 4)


@pytest.mark.parametrize("case", [with_a_module, with_a_jitted_helper])
def test_a_change_that_cannot_be_undone_is_an_error_once_it_matters(case, monkeypatch):
    function = changed_after_first_use(case, monkeypatch)
    with pytest.raises(jl.InputError, match=r"`start` reads has changed.*another shape"):
        assert_is_the_identity(function, 5)
    with pytest.raises(jl.InputError, match="cannot be pickled"):
        cloudpickle.dumps(function)
    assert_is_the_identity(function, 3)


def test_a_function_that_travels_by_name_is_checked_where_it_arrives(monkeypatch):
    function = Pinned("start", by_a_global)
    assert_is_the_identity(function, 3)
    pickled = pickle.dumps(function)
    assert_is_the_identity(pickle.loads(pickled), 4)
    monkeypatch.setattr(sys.modules[__name__], "POWER", 2.0)
    with pytest.raises(jl.InputError, match="than where the model was pickled"):
        assert_is_the_identity(pickle.loads(pickled), 4)


def test_an_optional_covariate_is_looked_for_in_each_data_set():
    function = Pinned("mean", lambda p, x: p["b"] * x.get("w", 1.0) + ("z" in x))
    for x, expected in [({}, 2), ({"w": 3.0}, 6), ({"w": 3.0, "z": 0.0}, 7), ({"v": 1.0}, 2)]:
        assert function({"b": 2.0}, Named("covariate", x)) == expected


def test_every_result_of_a_model_comes_from_its_first_values():
    x, options = np.linspace(1, 3, 20), {"power": 1.0}
    y = 2 * x + np.random.default_rng(0).normal(0, 1, 20)
    model = jl.GaussianModel(
        {"b": jl.real(1.0)},
        lambda p, x: p["b"] * x["x"] ** options["power"],
        lambda p, x: options["power"],
        start=lambda y, x: {"b": jnp.mean(y / x["x"] ** options["power"])},
    )
    fit, slope = model.fit(y, {"x": x}), x @ y / (x @ x)
    options["power"] = 2.0

    r = (slope - 1.8) * np.sqrt(x @ x)
    assert fit.test(lambda p: p["b"], 1.8).rstar.statistic == pytest.approx(r)
    resampled = jl.bootstrap(fit, "b", null=1.8, reps=300, seed=1)
    assert resampled.pvalue == pytest.approx(2 * stats.norm.sf(abs(r)), abs=0.12)
    batch = model.fit_batch(np.stack([y, 2 * y]), shared={"x": x, "unread": x})
    assert batch.params["b"] == pytest.approx([slope, 2 * slope])
    for each in (model, pickle.loads(cloudpickle.dumps(model))):
        again = each.fit(y[:9], {"x": x[:9]})
        assert again.params["b"] == pytest.approx(x[:9] @ y[:9] / (x[:9] @ x[:9]))

    weights = np.ones(1)
    before = fit.test(lambda p: jnp.sum(weights * p["b"]), 1.8).r.statistic
    weights *= 3
    after = fit.test(lambda p: jnp.sum(np.ones(1) * p["b"]), 1.8).r.statistic
    refit = model.fit_batch(
        y[None], shared={"x": x}, interest=lambda p: jnp.sum(np.ones(1) * p["b"]), null=1.8
    )
    assert [before, after, refit.statistics["r"][0]] == pytest.approx([r] * 3)


def test_starting_values_may_be_random():
    model = jl.GaussianModel(
        {"mu": jl.real()},
        lambda p, x: p["mu"],
        lambda p, x: 1.0,
        start=lambda y, x: {"mu": np.random.normal()},  # noqa: NPY002
    )
    for y in ([1.0, 2.0], [1.0, 2.0, 6.0]):
        assert model.fit(y).params["mu"] == pytest.approx(np.mean(y))
