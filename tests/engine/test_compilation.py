"""What is compiled, when, and what the disk cache may and may not hand back."""

import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common_models import normal
from scipy import stats

import jaxlik as jl
from jaxlik.compiler.fingerprint import fingerprint, with_derivatives
from jaxlik.compiler.interpreter import Interpreted
from jaxlik.compiler.kernel import Kernel, compiling_ahead
from jaxlik.inference.testing.flags import flag_names
from jaxlik.numerics import precision

pytestmark = pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiled.append(event) if "backend_compile" in event else None
)


@pytest.fixture
def compiled():
    _compiled.clear()
    return _compiled


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXLIK_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxlik"


# A padded row of zeros would make both functions NaN, and would move the median.
logarithmic = jl.GaussianModel(
    {"slope": jl.real(0.0), "var": jl.positive(1.0)},
    mean=lambda p, x: p["slope"] * jnp.log(x["dose"]),
    cov=lambda p, x: p["var"] / x["dose"],
    start=lambda y, x: {"var": jnp.var(y)},
)
with_a_product = jl.GaussianModel(
    {"slope": jl.real(np.zeros(1)), "var": jl.positive(1.0)},
    mean=lambda p, x: jnp.log(x["dose"])[None] @ p["slope"],
    cov=lambda p, x: p["var"] / x["dose"],
)


def check_weighted_regression(model, name, units):
    rng = np.random.default_rng(units)
    dose = rng.uniform(0.5, 9, units)
    y = np.log(dose) + rng.normal(size=units) / np.sqrt(dose)
    fit, x = model.fit(y, {"dose": dose}), np.log(dose)
    slope = np.sum(dose * x * y) / np.sum(dose * x * x)
    var, held = (np.mean(dose * (y - each * x) ** 2) for each in (slope, 0.9))
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, slope * x, np.sqrt(var / dose)).sum())
    assert fit.se["var"] == pytest.approx(var * np.sqrt(2 / units))
    r = np.sign(slope - 0.9) * np.sqrt(units * np.log(held / var))
    u = (slope - 0.9) * np.sqrt(np.sum(dose * x * x) * var) / held
    assert fit.test(name, 0.9).rstar.statistic == pytest.approx(r + np.log(u / r) / r)


@pytest.mark.parametrize(("model", "name"), [(logarithmic, "slope"), (with_a_product, "slope[0]")])
def test_the_number_of_units_compiles_nothing_and_padding_does_not_leak(model, name, compiled):
    check_weighted_regression(model, name, 12)
    compiled.clear()
    for units in (3, 5, 63, 64, 65, 200, 512):
        check_weighted_regression(model, name, units)
    assert compiled == []


def test_many_units_share_a_capacity(compiled):
    check_weighted_regression(logarithmic, "slope", 513)
    compiled.clear()
    for units in (768, 1001, 4096):
        check_weighted_regression(logarithmic, "slope", units)
    assert compiled == []


def test_a_function_of_interest_is_the_same_by_steps_and_as_a_loop():
    def quantile(p):
        return p["mu"] - 0.31 * p["var"] ** 0.5

    y = np.random.default_rng(0).normal(2, 1, (200, 9))
    routes = [normal.route(y[0], interest=quantile, data_sets=count).name for count in (1, 200)]
    assert routes == ["stepwise", "loop"]
    by_loop = normal.fit_batch(y, interest=quantile, null=1.0).statistics["rstar"][0]
    assert normal.fit(y[0]).test(quantile, 1.0).rstar.statistic == pytest.approx(by_loop, rel=1e-10)


def test_a_new_function_of_interest_compiles_only_its_own_small_kernel(folder, compiled):
    y = np.random.default_rng(1).normal(2, 1, 9)
    fit = normal.fit(y)
    fit.test(lambda p: p["mu"] * p["var"], 1.0)  # the first one compiles the step that all share
    compiled.clear()
    shifted = fit.test(lambda p: 3 * p["mu"] - 0.125, 3 * 1.2 - 0.125)
    assert len(compiled) == 1
    assert shifted.rstar.statistic == pytest.approx(fit.test("mu", 1.2).rstar.statistic, rel=1e-8)


@pytest.mark.parametrize("interest", ["mu", "var", lambda p: p["mu"] / p["var"] ** 0.5])
def test_the_values_of_a_scan_are_those_of_a_test(interest):
    fit = normal.fit(np.random.default_rng(2).normal(2, 1, 6))
    curve, _ = fit._curve(interest)
    for distance in (-1.5, -0.3, 0.01, 2, 30):  # the third needs the bridge
        value = curve.centre + curve.scale * distance
        r, scanned = curve.r_alone(value), curve.statistics(value)
        for method, alone in fit.test(interest, value).statistics.items():
            assert scanned[method].value == pytest.approx(alone.statistic, rel=1e-7)
            assert flag_names(scanned[method].flags) == alone.flags
        assert r == pytest.approx(scanned["r"].value, rel=1e-10)


def test_compiling_ahead_gives_shapes_and_leaves_nothing_to_compile(folder, compiled):
    first, second = Kernel(lambda v: {"m": jnp.outer(v, v)}), Kernel(lambda m: m.sum(axis=0) > 8)
    with compiling_ahead():
        shape = second(first(np.arange(4.0))["m"])
    assert (shape.shape, shape.dtype) == ((4,), bool)
    assert second(first(np.arange(4.0))["m"]).tolist() == [False, False, True, True]
    assert len(compiled) == 2


def test_a_sampler_is_stored_under_the_settings_that_decide_its_draws(folder, compiled):
    def draw(seed):
        return jax.random.normal(jax.random.key(seed), (3,))

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            expected = jax.jit(draw)(np.int64(7)).tolist()
            assert Kernel(draw)(np.int64(7)).tolist() == expected
            compiled.clear()
            assert Kernel(draw)(np.int64(7)).tolist() == expected
            assert compiled == []
    assert len(list(folder.iterdir())) == 2


def scaled_mean(unit):
    """A model in which `unit` is a constant that no printed trace shows."""
    units = np.ones(2000)
    units[1000] = unit
    return jl.GaussianModel(
        {"mu": jl.real(0.0)}, lambda p, x: p["mu"] * jnp.asarray(units)[1000], lambda p, x: 1.0
    )


def test_a_stored_model_is_loaded_and_a_changed_one_is_not(folder, compiled):
    settings = dict(jax.config.values)
    assert scaled_mean(2.0).fit([1.0, 3.0]).params["mu"] == pytest.approx(1)
    assert compiled
    compiled.clear()
    assert scaled_mean(2.0).fit([2.0, 4.0, 6.0]).params["mu"] == pytest.approx(2)
    assert compiled == []
    assert scaled_mean(4.0).fit([1.0, 3.0]).params["mu"] == pytest.approx(0.5)
    assert dict(jax.config.values) == settings


def test_a_rule_is_not_taken_for_jaxliks_own_by_its_name():
    def digest(claimed):
        def inverse_and_logdet(mu):
            return 2 * mu

        def _differentiate_inverse(primals, tangents):
            return 2 * primals[0], claimed * tangents[0]

        for function in (inverse_and_logdet, _differentiate_inverse):
            function.__qualname__ = function.__name__
        double = jax.custom_jvp(inverse_and_logdet)
        double.defjvp(_differentiate_inverse)
        return with_derivatives(double, 1.0).digest

    assert digest(2.0) == digest(2.0) != digest(4.0)


def test_jaxliks_own_rules_are_not_traced_for_a_fingerprint():
    def deviances(cov):
        return jax.vmap(lambda residual: precision.deviance(cov, residual, None))(cov).sum()

    for cov in (np.eye(2), np.eye(12)):
        plain = fingerprint(deviances, cov)
        assert plain.rules
        assert with_derivatives(deviances, cov) == plain


def test_a_changed_derivative_rule_is_a_changed_model(folder):
    def standard_error(claimed):
        double = jax.custom_jvp(lambda mu: 2 * mu)
        double.defjvp(lambda primals, tangents: (2 * primals[0], claimed * tangents[0]))
        model = jl.GaussianModel(
            {"mu": jl.real(1.0)}, lambda p, x: double(p["mu"]), lambda p, x: 1.0
        )
        return model.fit([2.0]).se["mu"]

    assert [standard_error(2.0), standard_error(4.0)] == pytest.approx([0.5, 0.25])


def test_a_damaged_entry_is_rewritten(folder, compiled):
    Kernel(jnp.sin)(np.ones(3))
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:200])
    with pytest.warns(jl.JaxlikWarning, match="damaged"):
        assert Kernel(jnp.sin)(np.ones(3)).tolist() == pytest.approx([np.sin(1)] * 3)
    compiled.clear()
    assert Kernel(jnp.sin)(np.zeros(3)).tolist() == [0, 0, 0]
    assert compiled == []


def test_the_cache_keeps_to_its_limit_and_can_be_switched_off(folder, monkeypatch):
    Kernel(jnp.cos)(np.ones(1))
    (first,) = folder.iterdir()
    monkeypatch.setenv("JAXLIK_CACHE_MB", str(2.5e-6 * first.stat().st_size))
    for size in (2, 3, 4):
        Kernel(jnp.cos)(np.ones(size))
    kept = set(folder.iterdir())
    assert 0 < len(kept) < 3
    assert first not in kept
    monkeypatch.setenv("JAXLIK_CACHE", "off")
    Kernel(jnp.cos)(np.ones(5))
    assert set(folder.iterdir()) == kept


def test_a_call_to_python_is_never_stored(folder):
    shape = jax.ShapeDtypeStruct((), float)
    for factor in (2.0, 3.0):
        times = Kernel(lambda x, k=factor: jax.pure_callback(lambda v: np.asarray(v) * k, shape, x))
        assert times(np.ones(())) == factor


def test_a_stored_kernel_that_calls_lapack_runs_in_a_new_process(folder):
    script = (
        "import numpy as np, jaxlik; from jaxlik.compiler.kernel import Kernel; "
        "from jaxlik.numerics.precision import inverse_and_logdet as f; "
        "print(Kernel(f)(2 * np.eye(12))[1])"
    )
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", script], text=True)
        assert float(printed) == pytest.approx(12 * np.log(2))
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda a: jnp.where(a > 0, a**3, jnp.exp(-a)).sum(axis=0) / jnp.var(a, axis=0),
        lambda a: jnp.einsum("ij,kj->ik", a, a[::2]) + jnp.argmax(a[:, 0]),
        lambda a: jax.hessian(lambda v: jax.nn.sigmoid(v[0] * v[2]) / jnp.sqrt(1 + v @ v))(a[0]),
        lambda a: jax.vmap(jnp.matmul)(a[:, None] * a[:, :, None], a),
        lambda a: jnp.median(a, axis=1),
        lambda a: sum(jnp.split(a, 2)) * jnp.exp(jnp.eye(3)[1:]) + jnp.zeros((900, 1, 1)),
    ],
)
def test_numpy_runs_a_function_as_jax_does(function):
    values = np.random.default_rng(1).normal(size=(4, 3))
    np.testing.assert_allclose(Interpreted(function)(values), jax.jit(function)(values), rtol=1e-12)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_an_interrupt_ends_a_command_that_is_not_listening():
    # Like a compilation, this hash holds the main thread in C for minutes.
    script = (
        "import hashlib, signal, threading; from jaxlik.cli import interrupt; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); "
        "interrupt.end_soon_after_interrupt(); "
        "threading.Timer(0.5, lambda: print(flush=True)).start(); "
        "hashlib.pbkdf2_hmac('sha512', b'', b'', 2_000_000_000)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(timeout=100) == 130
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_an_interrupt_ends_a_command_in_a_real_compilation(monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE", "off")
    script = """
import runpy, signal, sys, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)

def tell():
    while not any(each.name == "jaxlik-compile" for each in threading.enumerate()):
        time.sleep(0.01)
    print(flush=True)

threading.Thread(target=tell, daemon=True).start()
sys.argv[1:] = ["control-rate", "example:hoes", "--likelihood", "exact"]
runpy.run_module("jaxlik", run_name="__main__")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=100)
    assert (process.returncode, out) == (130, "")
    assert "Traceback" not in err


def test_a_terminal_shows_that_a_long_call_is_alive(capsys, monkeypatch):
    monkeypatch.setattr("jaxlik.calls._QUIET_SECONDS", 0.0)
    fit = normal.fit(np.arange(7.0))
    fit.interval("mu")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit.profile("mu")
    shown = capsys.readouterr().err
    assert "Profiling: 0 s" in shown
    assert shown.endswith("\r")
