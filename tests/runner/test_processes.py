import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from runner.toy_study import run

from jaxlik.toolkit import read_counts

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}

ON_DEVICES = """
import json, threading
from runner.toy_study import run, task

used, together = set(), threading.Barrier(3, timeout=60)

def watched(cell, key, count):
    counts = task(cell, key, count)
    if counts["hits"].device.id not in used:
        used.add(counts["hits"].device.id)
        together.wait()
    return counts

print(json.dumps([run(watched, workers=3).counts, sorted(used)]))
"""

ENDLESS = """
import itertools, signal, sys, time
from runner.toy_study import run, task

signal.signal(signal.SIGINT, signal.default_int_handler)
calls = itertools.count()

def slowing(cell, key, count):
    time.sleep(next(calls) > 8)
    return task(cell, key, count)

run(slowing, reps=10_000, out=sys.argv[1], workers=2)
"""


def test_forced_host_devices_are_all_used_and_give_the_same_counts():
    environment = {**ENVIRONMENT, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    output = subprocess.check_output([sys.executable, "-c", ON_DEVICES], env=environment)
    assert json.loads(output) == [run().counts, [0, 1, 2]]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_signalled_process_resumes_to_the_same_counts(tmp_path, name):
    command = [sys.executable, "-c", ENDLESS, tmp_path]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE) as process:
        try:
            while len(list(tmp_path.glob("chunks/*.json"))) < 5:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            process.send_signal(getattr(signal, name))
            assert process.wait(60) == -getattr(signal, name)
        finally:
            process.kill()
    assert not read_counts(tmp_path).complete
    resumed = run(reps=10_000, out=tmp_path)
    assert resumed.resumed >= 500
    assert resumed.counts == run(reps=10_000).counts
