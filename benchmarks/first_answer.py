"""The wait for a first answer, in floors: the time plain JAX takes to compile the derivatives.

    python benchmarks/first_answer.py [--rounds 3] [--models control-rate growth]

Every round starts three new processes. One measures the floor, one starts with an empty cache,
and one finds the cache that the second left. The table has the medians.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl

TIMES = np.arange(3.0)


class ControlRate:
    """Two correlated estimates a study."""

    interest, null = "beta1", 1.0
    params = (
        ("beta0", jl.real(0.0)),
        ("beta1", jl.real(1.0)),
        ("mu", jl.real(0.0)),
        ("tau2", jl.nonnegative(0.5)),
        ("sigma2", jl.nonnegative(1.0)),
    )

    def mean(self, p, x):
        return jnp.array([p["beta0"] + p["beta1"] * p["mu"], p["mu"]])

    def cov(self, p, x):
        loading = jnp.array([p["beta1"], 1.0])
        own = x["v"] + jnp.array([p["tau2"], 0.0])
        return jnp.diag(own) + p["sigma2"] * jnp.outer(loading, loading)

    def function(self, p):
        return p["beta0"] + p["beta1"]

    def draw(self, rng, units):
        control = rng.normal(size=units)
        treated = control + rng.normal(0, 0.5, units)
        return np.stack([treated, control], axis=1), {"v": rng.uniform(0.01, 0.1, (units, 2))}


class Growth:
    """Three visits a subject, with an exponential approach to a plateau and a random level."""

    interest, null = "rate", 0.7
    params = (
        ("plateau", jl.real(1.0)),
        ("rate", jl.positive(1.0)),
        ("level", jl.nonnegative(0.5)),
        ("noise", jl.positive(0.5)),
    )

    def mean(self, p, x):
        return p["plateau"] * -jnp.expm1(-p["rate"] * (x["entry"] + TIMES))

    def cov(self, p, x):
        return p["level"] + p["noise"] * jnp.eye(len(TIMES))

    def function(self, p):
        return p["plateau"] * p["rate"]

    def draw(self, rng, units):
        entry = rng.uniform(0.2, 1.0, units)
        mean = 3 * -np.expm1(-0.7 * (entry[:, None] + TIMES))
        return rng.normal(mean + rng.normal(0, 0.3, (units, 1)), 0.2), {"entry": entry}


MODELS = {"control-rate": ControlRate(), "growth": Growth()}


@contextmanager
def timing(seconds, stage):
    start = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - start


def floor(case, rng):
    """One jit of the log-likelihood, or its mean, with first and second derivatives."""
    names, (y, x) = [name for name, _ in case.params], case.draw(rng, 12)

    def criterion(truth, theta, of_data):
        def unit(y, x):
            a, b = (dict(zip(names, each, strict=True)) for each in (truth, theta))
            error = jnp.where(of_data, y, case.mean(a, x)) - case.mean(b, x)
            cov, size = case.cov(b, x), len(y)
            if size == 2:
                adjugate = jnp.array([[cov[1, 1], -cov[0, 1]], [-cov[1, 0], cov[0, 0]]])
            else:
                adjugate = jnp.stack([jnp.cross(cov[i - 2], cov[i - 1]) for i in range(size)])
            volume = jnp.sum(adjugate[0] * cov[0])
            squares = jnp.outer(error, error) + jnp.where(of_data, 0.0, case.cov(a, x))
            return -0.5 * (jnp.log(volume) + jnp.sum(adjugate * squares) / volume)

        return jnp.sum(jax.vmap(unit)(y, x))

    def derivatives(*at):
        first = jax.grad(criterion, (0, 1))
        return criterion(*at), first(*at), jax.jacfwd(first, 1)(*at)

    theta, seconds = np.array([float(each.start) for _, each in case.params]), {}
    with timing(seconds, "floor"):
        jax.block_until_ready(jax.jit(derivatives)(theta, theta, True))
    return seconds


def session(case, rng, is_first):
    model, seconds = jl.GaussianModel(dict(case.params), case.mean, case.cov), {}

    def analyse(units):
        fit = model.fit(*case.draw(rng, units))
        fit.test(case.interest, case.null)
        fit.interval(case.interest)
        return fit

    with timing(seconds, "first fit, test and interval" if is_first else "in a later process"):
        fit = analyse(12)
    if is_first:
        with timing(seconds, "a new function of interest"):
            fit.test(case.function, 1.0)
        with timing(seconds, "ten other numbers of units"):
            for units in range(5, 51, 5):
                analyse(units)
        with timing(seconds, "a first bootstrap of 2,000"):
            jl.bootstrap(fit, case.interest, case.null, reps=2000, seed=1)
    else:
        with timing(seconds, "fit and test at 300 sizes"):
            for units in range(5, 305):
                model.fit(*case.draw(rng, units)).test(case.interest, case.null)
        seconds["peak MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds


def one_round(name):
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXLIK_CACHE": folder, "JAX_ENABLE_COMPILATION_CACHE": "0"}
        for process in ("floor", "first", "later"):
            command = [sys.executable, __file__, "--models", name, "--process", process]
            seconds |= json.loads(subprocess.check_output(command, env=environment))
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--process", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.process:
        warnings.simplefilter("ignore", jl.JaxlikWarning)
        jnp.zeros(1).block_until_ready()  # starting the device is no part of any stage
        given = (MODELS[options.models[0]], np.random.default_rng(1))
        is_first = options.process == "first"
        print(
            json.dumps(floor(*given) if options.process == "floor" else session(*given, is_first))
        )
        return
    for name in options.models:
        rounds = [one_round(name) for _ in range(options.rounds)]
        medians = {stage: statistics.median(each[stage] for each in rounds) for stage in rounds[0]}
        print(f"{name}: peak memory over 300 sizes {medians.pop('peak MB'):.0f} MB")
        for stage, seconds in medians.items():
            print(f"  {stage:30}{seconds:7.2f} s{seconds / medians['floor']:6.1f} floors")


if __name__ == "__main__":
    main()
