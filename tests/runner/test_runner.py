import io
import itertools
import os
import threading
import time
import tracemalloc
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runner.toy_study import CELLS, run, task
from scipy import stats

from jaxlik import InputError
from jaxlik.numerics.machine import usable_cores
from jaxlik.simulation.runner.executors import LocalExecutor
from jaxlik.simulation.runner.tasks import FunctionTask
from jaxlik.simulation.runner.worker import CompileClock


def test_every_replicate_is_counted_once():
    result = run(reps=20_050)
    assert result.finished == [20_050, 20_050]
    for cell, counts in zip(CELLS, result.counts, strict=True):
        assert counts["seen"] == 20_050
        assert stats.binomtest(counts["hits"], 20_050, cell["p"]).pvalue > 1e-3


def test_counts_depend_on_the_seed_and_not_on_the_workers():
    assert run(workers=1).counts == run(workers=5).counts != run(seed=2).counts


def test_a_cell_does_not_depend_on_its_place_or_spelling():
    (alone,) = run(cells=[{"p": 0.5, "n": 10}]).counts
    grid = run(cells=[{"p": 0.5, "n": 5}, {"n": 10.0, "p": np.float64(0.5)}, {"p": 0.5, "n": 10}])
    assert grid.counts[0] != grid.counts[1] == grid.counts[2] == alone
    assert grid.finished == [1050] * 3


def test_no_two_chunks_share_a_key():
    keys = []
    for seed in (0, 1, 2**70):
        run(
            lambda _, key, n: keys.append(tuple(jax.random.key_data(key).tolist())) or {}, seed=seed
        )
    assert len(set(keys)) == len(keys) == 3 * 2 * 11


def test_every_core_runs_a_chunk_at_once():
    together = threading.Barrier(usable_cores(), timeout=30)
    result = run(lambda *_: {"place": together.wait()}, [{}], reps=together.parties, chunk_size=1)
    assert result.counts == [{"place": sum(range(together.parties))}]


@pytest.mark.parametrize(("on_host", "threads"), [(True, 7), (False, 2)])
def test_numpy_work_has_every_core_beside_a_gpu(monkeypatch, on_host, threads):
    cpu, gpu = jax.local_devices(backend="cpu")[:1], [SimpleNamespace(platform="gpu")]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda _=None, backend=None: cpu if backend else gpu)
    monkeypatch.setattr("jaxlik.simulation.runner.executors.usable_cores", lambda: 7)
    assert LocalExecutor(FunctionTask(task, on_host), None).slots() == threads


@pytest.mark.parametrize(("quota", "limit"), [("50000 100000", 1), ("max 100000", None)])
def test_a_container_quota_limits_the_cores(tmp_path, monkeypatch, quota, limit):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    (tmp_path / "cpu.max").write_text(quota)
    assert usable_cores(tmp_path / "cpu.max") == (limit or 64)


def test_threads_share_one_compilation_and_no_chunk_runs_twice():
    traces, compilations, calls = [], [], []
    together = threading.Barrier(4, timeout=30)

    @jax.jit
    def slow_to_trace(count):
        traces.append(time.sleep(0.3))
        return {"seen": count + 0}

    def listener(event, _seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "slow_to_trace" in fun_name:
            compilations.append(event)

    def simultaneous(cell, key, count):
        calls.append(together.wait())
        return slow_to_trace(count)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        started = time.perf_counter()
        cold = run(simultaneous, reps=200, workers=4)
        elapsed = time.perf_counter() - started
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert (len(traces), len(compilations), len(calls)) == (1, 1, 4)
    assert 0.3 <= cold.seconds["compile"] < sum(cold.seconds.values()) <= elapsed
    assert run(simultaneous, reps=200, workers=4).seconds["compile"] == 0


def test_the_clock_counts_overlaps_once_and_running_time_never():
    clock = CompileClock()
    for span in [(2, 3), (4, 5), (1, 6), (5, 8), (10, 11)]:
        clock.add_span(*span)
    assert clock.finish_chunk() == 8
    now = time.time()
    clock.add_span(now - 5000, now + 1000)
    assert clock.finish_chunk() == pytest.approx(1000, abs=100)


def test_tasks_run_in_64_bits_whatever_the_process_does():
    jax.config.update("jax_enable_x64", False)
    try:
        result = run(lambda *_: {"bytes": jnp.asarray(1.0).dtype.itemsize}, [{}], reps=1)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert result.counts == [{"bytes": 8}]


def test_a_huge_study_is_not_laid_out_and_stops_at_an_error():
    calls = itertools.count()

    def failing(*_):
        if next(calls) == 20:
            raise ZeroDivisionError
        return {}

    tracemalloc.start()
    try:
        with pytest.raises(ZeroDivisionError) as caught:
            run(failing, reps=10**6, chunk_size=1, workers=1)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()
    assert caught.value.__notes__ == ['in chunk 20 of the cell {"p": 0.2}']
    assert next(calls) <= 23


def test_a_task_cannot_change_the_cells():
    assert run(lambda cell, *_: {"p": cell.pop("p") > 0}).cells == CELLS == [{"p": 0.2}, {"p": 0.7}]


def test_progress_is_off_a_terminal_only_when_asked(capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    out, err = capsys.readouterr()
    assert (out, err.splitlines()[-1]) == ("", "2,100 of 2,100 data sets (100%)")


@pytest.mark.parametrize("progress", [None, False])
def test_a_terminal_gets_a_bar_unless_refused(monkeypatch, progress):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    run(progress=progress)
    assert ("2,100 of 2,100 data sets" in terminal.getvalue()) == (progress is None)


def test_the_result_shows_itself():
    result = run()
    assert result.to_frame().to_dict("list")["seen"] == [1050, 1050]
    assert result.to_dict()["counts"] == result.counts
    assert "hits" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 0}, "reps must be"),
        ({"reps": 1e3}, "reps must be"),
        ({"seed": -1}, "seed must be"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"workers": 0}, "workers must be"),
        ({"cells": []}, "one or more mappings"),
        ({"cells": {"p": 0.2}}, "one or more mappings"),
        ({"cells": [{"p": np.nan}]}, r"cells\[0\]\['p'\] must be finite"),
        ({"cells": [{1: 2}]}, "must be text"),
        ({"settings": {"model": task}}, r"settings\['model'\] must be a number"),
        ({"settings": [1]}, "settings must be a mapping"),
        ({"out": ""}, "out must be"),
        ({"out": 3}, "out must be"),
        ({"task": None}, "task must be a function"),
        ({"task": lambda *_: 3}, "mapping of counts"),
        ({"task": lambda *_: {"share": 0.5}}, "'share' is 0.5"),
        ({"task": lambda *_: {"hits": np.arange(3)}}, r"shape \(3,\)"),
        ({"task": lambda cell, key, count: {f"n{count}": 1}}, "count the same things"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)
