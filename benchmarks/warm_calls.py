"""Warm fits, tests and intervals, beside those of another version of jaxlik.

    mkdir other && git archive COMMIT | tar -x -C other
    python benchmarks/warm_calls.py --against other [--cases control-rate:12 growth:12]

Each version has a process of its own. They take turns on the same data sets, so a change in the
machine's speed reaches both. A ratio is this version's time over the other's, as a median.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

CASES = ["random-effects:13", "poisson:20", "growth:12", "function:12"]
CASES += [f"control-rate:{units}" for units in (12, 50, 300, 1_000, 10_000)]
STAGES = ("fit", "test", "interval")


def make_case(name):
    """The model, a function that draws its data, the interest and the null value."""
    import first_answer
    import jax.numpy as jnp

    import jaxlik as jl

    if name in first_answer.MODELS:
        case = first_answer.MODELS[name]
        model = jl.GaussianModel(dict(case.params), case.mean, case.cov)
        return model, case.draw, case.interest, case.null
    if name == "poisson":
        params = {"b": jl.real(np.zeros(3))}
        model = jl.PoissonModel(params, lambda p, x: jnp.exp(x["design"] @ p["b"]))

        def counts(rng, units):
            design = np.column_stack([np.ones(units), rng.uniform(0, 2, (units, 2))])
            return rng.poisson(np.exp(design @ [1, 0.5, 0])), {"design": design}

        return model, counts, "b[1]", 0.2
    if name == "function":
        return *make_case("control-rate")[:2], first_answer.MODELS["control-rate"].function, 1.0
    params = {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)}
    model = jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["tau2"] + x["v"])

    def effects(rng, units):
        return rng.normal(size=units), {"v": rng.uniform(0.05, 0.3, units)}

    return model, effects, "mu", 1.0


def serve():
    """Answers each line "case units seed" with the seconds of each stage."""
    warnings.simplefilter("ignore")
    cases = {}
    for line in sys.stdin:
        name, units, seed = line.split()
        model, draw, interest, null = cases[name] = cases.get(name) or make_case(name)
        data = draw(np.random.default_rng(int(seed)), int(units))
        times = [time.perf_counter()]
        fit = model.fit(*data)
        times.append(time.perf_counter())
        fit.test(interest, null)
        times.append(time.perf_counter())
        fit.interval(interest)
        print(json.dumps(np.diff([*times, time.perf_counter()]).tolist()), flush=True)


def start(folder):
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=os.environ | {"PYTHONPATH": str(Path(folder).resolve())},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(process, case, seed):
    print(*case.split(":"), seed, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", help="a folder that holds the other version's package")
    parser.add_argument("--cases", nargs="+", default=CASES, help="each a model and its units")
    parser.add_argument("--seconds", type=float, default=6.0, help="of timing, for each case")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    folders = [Path(__file__).parents[1], *filter(None, [options.against])]
    processes = [start(folder) for folder in folders]
    print(f"{'milliseconds (ratio)':22}", *(f"{stage:>17}" for stage in STAGES))
    for case in options.cases:
        for process in processes * 2:  # the other version may compile more at a second use
            ask(process, case, 0)
        rounds, end = [], time.perf_counter() + options.seconds
        while len(rounds) < 3 or time.perf_counter() < end:
            order = (-1) ** len(rounds)  # each goes first in turn
            rounds.append(
                [ask(each, case, len(rounds) + 1) for each in processes[::order]][::order]
            )
        own, other = np.array(rounds)[:, 0], np.array(rounds)[:, -1]
        cells = zip(1e3 * np.median(own, axis=0), np.median(own / other, axis=0), strict=True)
        print(f"{case:22}", *(f"{ms:10.1f} ({ratio:4.2f})" for ms, ratio in cells), flush=True)
    for process in processes:
        process.communicate()


if __name__ == "__main__":
    main()
