"""What would decide a GPU's speed, from the accelerator's configuration run on the CPU.

python accelerator_shape.py [--launch 131072]

The lanes and blocks shrink with the launch, so that they keep the proportions of a launch of 2^20
data sets, and the figures for a launch are about those for a million. A larger launch spreads the
host's time over more of them. Loops within a sampler are not counted among the synchronisations.
"""

import argparse
import dataclasses
import math
import time
import warnings
from collections import Counter

import jax
import numpy as np

from jaxlik.compiler.kernel import Kernel
from jaxlik.inference import routes
from jaxlik.inference.batch import kernels as batch_kernels
from jaxlik.inference.batch import many_fits, sizing
from jaxlik.numerics import machine
from jaxlik.plugins import control_rate
from jaxlik.simulation.coverage import counting
from jaxlik.simulation.runner import executors, worker

seen, loops, submitted = Counter(), [], []


def watch(owner, name, note):
    """After each call of `owner.name`, `note(seconds of this thread, result, *arguments)`."""
    original = getattr(owner, name)

    def watched(*arguments):
        started = time.thread_time()
        result = original(*arguments)
        note(time.thread_time() - started, result, *arguments)
        return result

    setattr(owner, name, watched)


def on_kernel(_seconds, _result, kernel, *arguments):
    leaves = jax.tree.leaves(arguments)
    if jax.config.jax_default_device is None:  # a refit names the CPU
        seen["kernels queued"] += 1
        seen["arrays in"] += sum(not isinstance(leaf, jax.Array) for leaf in leaves)


def on_read(_seconds, result, _tree):
    seen["reads"] += 1
    seen["arrays out"] += len(jax.tree.leaves(result))
    seen["bytes out"] += sum(leaf.nbytes for leaf in jax.tree.leaves(result))


def measure(scenario, reps):
    seen.clear()
    loops.clear()
    submitted.clear()
    started, run = time.thread_time(), sizing.ON_ACCELERATOR
    control_rate.simulate(control_rate.design(scenario=scenario), reps=reps, workers=1)
    host = time.thread_time() - submitted[0] + seen["worker"] - seen["refitting"]

    evaluations = looks = blocks = 0
    for orders, result in jax.device_get(loops):
        wanted = orders.unpack().wanted
        if isinstance(result, tuple):
            evaluations += result[0].unpack().evaluations[wanted].sum()
            looks += result[1]
        else:
            blocks += math.ceil(wanted.sum() / run.block)
    # Each loop looks at its condition once more than it turns.
    waits = looks + blocks + len(loops) + seen["reads"]
    return {
        "host time, µs a replicate": f"{1e6 * host / reps:.3f}",
        "set-up, ms a study": f"{1e3 * (submitted[0] - started):.0f}",
        "share of lanes at work": f"{evaluations / (looks * run.steps * run.lanes_for(reps)):.0%}",
        "refits on the CPU": f"{seen['refits']}",
        "their time, µs a replicate": f"{1e6 * seen['refitting'] / reps:.3f}",
        **{
            f"{name} a launch": f"{seen[name]:,}"
            for name in ("kernels queued", "arrays in", "arrays out", "bytes out")
        },
        "synchronisations a launch": f"{waits:,.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--launch", type=int, default=2**17, help="a power of 2, from 16384")
    launch = parser.parse_args().launch
    warnings.simplefilter("ignore")
    full, shrink = sizing.ON_ACCELERATOR, max(1, 2**20 // launch)
    sizing.ON_ACCELERATOR = dataclasses.replace(
        full, lanes=full.lanes // shrink, block=full.block // shrink
    )
    machine.LAUNCH_MEMORY_ON_A_CPU = 2**40
    routes._WORTH_VECTORISING = 0.0
    # One data set in each of as many chunks compiles the same kernels.
    warm_up = control_rate.design(tau=np.linspace(1, 2, launch // 8192))
    control_rate.simulate(warm_up, reps=1, workers=1)
    y, gamma = np.random.default_rng(0).normal(size=(10, 2)), np.tile(0.1 * np.eye(2), (10, 1, 1))
    control_rate.model().fit(y, {"gamma": gamma}).test("beta1")  # the kernels of a refit

    def note_loop(_seconds, result, kernel, *arguments):
        loops.append((arguments[kernel._function.__name__ == "_compare"], result))

    watch(Kernel, "__call__", on_kernel)
    watch(batch_kernels._OverUnits, "__call__", note_loop)
    watch(counting, "on_host", on_read)
    watch(many_fits, "on_host", on_read)
    watch(executors.LocalExecutor, "submit", lambda *_: submitted.append(time.thread_time()))
    watch(worker.Worker, "run", lambda seconds, *_: seen.update(worker=seconds))
    watch(many_fits.ManyFits, "refit", lambda seconds, *_: seen.update(refitting=seconds, refits=1))
    columns = [measure(scenario, launch) for scenario in (1, 4)]
    print(f"One launch of {launch:,} data sets with its pilot; 10 studies, tau = 1.2")
    print(f"{'':30}{'scenario 1':>12}{'scenario 4':>12}")
    for name in columns[0]:
        print(f"{name:30}{columns[0][name]:>12}{columns[1][name]:>12}")


if __name__ == "__main__":
    main()
