import importlib
import os
import socket
import sys
import threading
import time

import jax
import jax.numpy as jnp
import pytest
from runner.toy_study import run

from jaxlik import InputError, JaxlikWarning, simulate
from jaxlik.toolkit import read_counts

distributed = pytest.importorskip("distributed")


def loopback_cluster(**options):
    # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
    return distributed.LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with (
        loopback_cluster(n_workers=2, threads_per_worker=2) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def users_task(log, before=lambda: None):
    """A closure over a lambda, as a user's model is. Each tracing leaves a line in `log`."""

    @jax.jit
    def kernel(key, p, count):
        with log.open("a") as stream:
            print(os.getpid(), file=stream)
        draws = (lambda: jax.random.uniform(key, (100,)))()
        return {"hits": ((draws < p) & (jnp.arange(100) < count)).sum(), "bytes": draws.itemsize}

    return lambda cell, key, count: before() or kernel(key, cell["p"], count)


def test_a_cluster_gives_the_local_counts_and_compiles_once_a_worker(client, tmp_path):
    result = run(users_task(tmp_path / "remote"), client=client)
    assert result.counts == run(users_task(tmp_path / "local")).counts
    assert result.counts[0]["bytes"] == 8 * 11
    assert result.seconds["compile"] > 0
    tracers = sorted(map(int, (tmp_path / "remote").read_text().split()))
    assert tracers == sorted(client.run(os.getpid).values())
    assert client.status == "running"


def test_an_address_will_do_and_a_local_folder_resumes_there(client, tmp_path):
    task, out = users_task(tmp_path / "log"), tmp_path / "study"
    local = run(task, out=out)
    for file in sorted(out.glob("chunks/*"))[5:]:
        file.unlink()
    assert run(task, out=out, client=client.scheduler.address).counts == local.counts
    assert read_counts(out).complete


def test_a_tasks_own_errors_reach_the_caller(client):
    def timing_out(*_):
        raise TimeoutError("the task's own")

    with pytest.raises(TimeoutError, match="the task's own"):
        run(timing_out, client=client)


def test_workers_with_other_releases_are_refused(client, monkeypatch):
    monkeypatch.setattr("jaxlik.simulation.runner.cluster.software", lambda: {"jaxlik": "0.0.1"})
    with pytest.raises(InputError, match=r"the client jaxlik 0\.0\.1"):
        run(lambda *_: {}, client=client)


MODULE = """
import jax.numpy as jnp
import jaxlik as jl

FACTOR, SETTINGS = {factor}, {{"shift": {shift}}}
model = jl.GaussianModel({{"mu": jl.real()}}, lambda p, x: p["mu"], lambda p, x: 1.0)

def helper(count):
    return FACTOR * count + {addend}

def task(cell, key, count):
    return {{"value": helper(count)}}

def generate(key, p, settings):
    return p["mu"] + jnp.arange(3.0) + SETTINGS["shift"], {{}}
"""


@pytest.mark.parametrize(
    ("edit", "stale"),
    [("factor", "FACTOR"), ("addend", "helper"), ("shift", "the model or the generator")],
)
def test_workers_with_an_older_module_are_refused(client, tmp_path, monkeypatch, edit, stale):
    name, first = f"users_{edit}", {"factor": 1, "addend": 0, "shift": 0}
    (tmp_path / f"{name}.py").write_text(MODULE.format(**first))
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda: sys.path.append(str(tmp_path)) or bool(importlib.import_module(name)))
    module = importlib.import_module(name)
    assert run(module.task, client=client).counts == run(module.task).counts

    (tmp_path / f"{name}.py").write_text(MODULE.format(**first | {edit: 100}))
    importlib.reload(module)
    with pytest.raises(InputError, match=f"another version of .*{stale}"):  # noqa: PT012
        if edit == "shift":
            simulate(module.model, "mu", {"mu": 0.0}, generate=module.generate, client=client)
        run(module.task, client=client)


def test_bad_input_is_named(client):
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        run(lambda *_: {"locked": lock.locked()}, client=client)
    with pytest.raises(InputError, match="has its own workers"):
        run(client=client, workers=2)
    with pytest.raises(InputError, match="client must be"):
        run(client=8786)
    with pytest.raises(InputError, match="address is empty"):
        run(client="")
    closed = distributed.Client(client.scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(InputError, match="not connected"):
        run(client=closed)


def test_a_worker_killed_mid_run_changes_nothing(client, tmp_path):
    out, grave = tmp_path / "study", tmp_path / "killed"
    victim = min(client.run(os.getpid).values())

    def die_once():
        time.sleep(0.02)
        if os.getpid() == victim and len(list(out.glob("chunks/*.json"))) >= 5:
            grave.touch()
            os.kill(victim, 9)

    result = run(users_task(tmp_path / "log", die_once), reps=4000, client=client, out=out)
    assert grave.exists()
    assert result.counts == run(users_task(tmp_path / "log"), reps=4000).counts


def test_an_empty_cluster_is_announced_and_a_lost_one_is_an_error():
    cluster = loopback_cluster(n_workers=0)
    closing = threading.Timer(1.5, cluster.close)
    with cluster, distributed.Client(cluster, set_as_default=False, timeout=1) as client:
        closing.start()
        with (
            pytest.warns(JaxlikWarning, match="has no workers"),
            pytest.raises(InputError, match="went away"),
        ):
            run(lambda *_: {}, client=client)
        closing.join()


def test_an_unreachable_scheduler_is_named_and_no_folder_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxlik.simulation.runner.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{not_listening.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"):
            run(client=address, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_a_missing_extra_is_named(client, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install '.\[dask\]'"):
        run(client=client.scheduler.address)
