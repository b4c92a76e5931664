"""Where and how widely a study runs changes no count."""

import jax
import numpy as np
import pytest
from common_models import VARIANCES, normal, random_effects

import jaxlik as jl
from jaxlik.inference.batch import many_fits, sizing
from jaxlik.inference.batch.kernels import BatchKernels
from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.simulation import generate
from jaxlik.simulation.coverage.drawing import Drawer, Slot
from jaxlik.simulation.coverage.source import DataSource
from jaxlik.simulation.runner.chunks import Chunk


def fixed_effect(y, x, null):
    return ((y - null) / x["v"]).sum(axis=1) / (1 / x["v"]).sum(axis=1) ** 0.5


def cells(comparator=jax.jit(fixed_effect), **options):  # noqa: B008
    given = {"grid": {"tau2": [0.0, 0.1, 1.0]}, "covariates": {"v": VARIANCES}, "reps": 500}
    given |= {"comparators": {"fixed": comparator}, "null": 0.3, "workers": 1}
    return jl.simulate(random_effects, "mu", {"mu": 0.0}, **given | options).cells


def test_the_quick_and_the_tuned_kernels_count_the_same_on_the_device_or_the_host(use):
    use("quick")
    quick = cells(reps=100)
    use("tuned")
    assert cells(reps=100) == cells(fixed_effect, reps=100) == quick


def test_data_sets_that_are_refitted_on_the_cpu_are_counted_once(use, monkeypatch):
    use("tuned")
    expected, refitted, launch = cells(), [], many_fits.VectorisedFits.launch

    def asking_for_refits(fits, *arguments):
        table = launch(fits, *arguments)
        results = table.unpack()
        return table.of(results._replace(worth_retrying=results.estimate > 0.8))

    refit = many_fits.ManyFits.refit
    monkeypatch.setattr(many_fits.VectorisedFits, "launch", asking_for_refits)
    monkeypatch.setattr(many_fits.ManyFits, "refit", lambda *a: refitted.append(1) or refit(*a))
    assert cells() == expected
    assert len(refitted) > 5


@pytest.mark.slow
def test_a_wide_launch_counts_the_same_and_halves_if_memory_runs_out(use, monkeypatch):
    use("tuned")
    expected, widths, draw = cells(), [], Drawer.__call__

    def short_of_memory(drawer, slots, width):
        widths.append(width)
        if width > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return draw(drawer, slots, width)

    use("accelerator")
    monkeypatch.setattr(Drawer, "__call__", short_of_memory)
    assert cells() == cells(fixed_effect) == expected
    assert set(widths) == {4, 2}


def test_another_number_of_units_compiles_no_search(use, monkeypatch):
    use("tuned")
    y = np.random.default_rng(0).normal(size=(50, 13))
    normal.fit_batch(y[:, :8], interest="mu")
    monkeypatch.setattr(sizing.Batch, "iterate", None)
    monkeypatch.setattr(sizing.Batch, "apply", None)
    monkeypatch.setenv("JAXLIK_CACHE", "off")
    batch = normal.fit_batch(y, interest="mu")
    np.testing.assert_allclose(batch.params["var"], y.var(axis=1))
    r = np.sign(y.mean(axis=1)) * np.sqrt(13 * np.log((y**2).mean(axis=1) / y.var(axis=1)))
    np.testing.assert_allclose(batch.statistics["r"], r, rtol=1e-7)


@pytest.mark.slow
def test_a_launch_lowers_for_cuda_with_no_host_callback(use):
    use("accelerator")
    engine, run = control_rate.model()._engine, sizing.batch_here()
    source = DataSource(engine, None, None, generate, engine.space.start)
    drawer, (interest, selected, _) = (
        Drawer(engine, source, {"studies": 5}, {}),
        engine.interest("beta1"),
    )
    kernels: BatchKernels = engine.vectorised(run, interest)

    def launch(slots):
        drawn = drawer._all(run, slots, drawer.template)
        orders, data = drawn.loaded.orders, (drawn.loaded.units, 5)
        maxima, _ = kernels.search(orders, *data)
        fits = kernels.summarise(orders, maxima, selected, [], *data)
        judged = kernels.compare(
            fits, kernels.orders_at(fits, drawn.nulls[0], None, None), maxima, [], *data
        )
        return kernels.conclude(fits, judged, judged, judged).rows

    slot = Slot(Chunk(0, {}, "", 0, 0).key_words(), np.ones(5), np.ones(1), 100, False, 8192)
    slots = Slot(*(np.array([each] * 2) for each in slot))
    exported = jax.export.export(jax.jit(launch), platforms=["cuda"])(slots)
    program = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in program
    for host_feature in ("callback", "xla_cpu", "lapack"):
        assert host_feature not in program
