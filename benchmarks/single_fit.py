"""One analysis: the Hoes command against `import jax`, a warm test, and growth with the units."""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from statistics import median

import numpy as np

ROUNDS = 3


def seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def start_up():
    def python(*arguments):
        command = [sys.executable, *arguments]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True))

    rounds, hoes = [], ("-m", "jaxlik", "control-rate", "example:hoes", "--null", "1")
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            os.environ["JAXLIK_CACHE"] = cache
            rounds.append((python("-c", "import jax"), python(*hoes), python(*hoes)))
    del os.environ["JAXLIK_CACHE"]
    bare, first, later = map(median, zip(*rounds, strict=True))
    print(f"import jax {bare:.2f} s")
    print(f"Hoes command, first run {first:.2f} s = {first / bare:.1f} times (target 12)")
    print(f"Hoes command, later runs {later:.2f} s = {later / bare:.1f} times (target 4)")


def fit_and_test(units, repeats):
    """Seconds for a warm fit and test on new data, and this process's peak memory in MB."""
    from paper_loop import draw

    from jaxlik.plugins import control_rate

    warnings.simplefilter("ignore")
    rng, times = np.random.default_rng(0), []
    for _ in range(repeats + 1):
        y, gamma = draw(rng, units, -1.5, -2.5, 0.5)
        started = time.perf_counter()
        control_rate.model().fit(y, {"gamma": gamma}).test("beta1", 1.0)
        times.append(time.perf_counter() - started)
    return median(times[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def growth():
    print("\n  units   fit and test   microseconds a unit   peak MB")
    for units, repeats in ((12, 200), (1_000, 9), (10_000, 5), (100_000, 3)):
        command = [sys.executable, __file__, str(units), str(repeats)]
        elapsed, memory = map(float, subprocess.check_output(command).split())
        print(f"{units:7}{1e3 * elapsed:12.1f} ms{1e6 * elapsed / units:22.1f}{memory:10.0f}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(*fit_and_test(*map(int, sys.argv[1:])))
    else:
        start_up()
        growth()
