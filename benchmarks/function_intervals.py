"""The time of an interval for a function of the parameters, over that of one for a parameter.

    python benchmarks/function_intervals.py [--cases share ratio]

Each case runs in two processes with one new cache, so the first compiles and the second loads. A
first call includes the model's first fit, since that compiles what a parameter's interval needs.
Warm times are medians over new fits of the same data. All times are of the processor.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from statistics import median

import numpy as np

ROUNDS = 5
TARGET = 5


def share_of_variance(rng):
    import jaxlik as jl

    model = jl.RandomInterceptModel(
        {"beta": jl.real(np.zeros(8)), "a": jl.nonnegative(1.0), "s2": jl.positive(1.0)},
        mean=lambda p, x: x["X"] @ p["beta"],
        within=lambda p, x: p["s2"],
        between=lambda p, x: p["a"],
    )
    y = rng.normal(size=(12, 5)) + 0.4 * rng.normal(size=(12, 1))
    data = y, {"X": rng.normal(size=(12, 5, 8))}
    return model, data, "a", lambda p: p["a"] / (p["a"] + p["s2"])


def correlation(p):
    return p["G"][0, 1] / (p["G"][0, 0] * p["G"][1, 1]) ** 0.5


def six_pairs(rng):
    import jaxlik as jl

    params = {"mu": jl.real([0.0, 0.0]), "G": jl.covariance(np.eye(2))}
    model = jl.GaussianModel(params, lambda p, x: p["mu"], lambda p, x: p["G"])
    y = rng.multivariate_normal([1, 0.3], [[1, 0.9], [0.9, 1]], 6)
    return model, (y,), "mu[0]", correlation


def ratio(rng):
    return *six_pairs(rng)[:3], lambda p: p["mu"][0] / p["mu"][1]


def random_effects(rng, factor, design):
    import jaxlik as jl

    (outcomes, size), factor = design.shape, np.array(factor, float)
    model = jl.GaussianModel(
        {"beta": jl.real(np.zeros(size)), "G": jl.covariance(np.eye(size)), "s2": jl.positive(1.0)},
        mean=lambda p, x: design @ p["beta"],
        cov=lambda p, x: design @ p["G"] @ design.T + p["s2"] * np.eye(outcomes),
    )
    noise = rng.normal(size=(8, outcomes))
    # Noise that says nothing of the effects leaves their matrix with the rank of its factor.
    noise -= noise @ design @ np.linalg.pinv(design)
    y = rng.normal(size=(8, factor.shape[1])) @ factor.T @ design.T + noise
    return model, (y,), "beta[1]", correlation


def three_effects(rng):
    return random_effects(rng, np.tril(np.full((3, 3), 2.0)), np.repeat(np.eye(3), 3, axis=0))


def singular(rng):
    return random_effects(rng, [[2], [0.5]], np.vander(np.arange(5.0), 2, increasing=True))


def deviation(rng):
    return *share_of_variance(rng)[:3], lambda p: p["a"] ** 0.5


CASES = {
    "share": share_of_variance,
    "deviation": deviation,
    "ratio": ratio,
    "six-pairs": six_pairs,
    "three-effects": three_effects,
    "singular": singular,
}


def seconds(function, *arguments):
    started = time.process_time()
    function(*arguments)
    return time.process_time() - started


def measure(name):
    """First and warm seconds, for the parameter and for the function."""
    warnings.simplefilter("ignore")
    model, data, *interests = CASES[name](np.random.default_rng(0))
    fitting = seconds(model.fit, *data)
    rounds = [
        [seconds(model.fit(*data).interval, each) for each in interests] for _ in range(1 + ROUNDS)
    ]
    warm = [median(column) for column in zip(*rounds[1:], strict=True)]
    print(json.dumps({"fit": fitting, "first": rounds[0], "warm": warm}))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    print(f"A function's seconds / a parameter's = their ratio; the target is {TARGET} at most.")
    for name in options.cases:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, __file__, "--measure", name]
            environment = os.environ | {"JAXLIK_CACHE": cache}
            cold, later = (
                json.loads(subprocess.check_output(command, env=environment)) for _ in range(2)
            )
        pairs = {
            "first": np.add(cold["fit"], cold["first"]),
            "later process": np.add(later["fit"], later["first"]),
            "later process without the fit": later["first"],
            "warm": later["warm"],
        }
        print(name)
        for stage, (parameter, function) in pairs.items():
            print(f"  {stage:30}{function:6.2f} /{parameter:6.2f} = {function / parameter:.1f}")


if __name__ == "__main__":
    main()
