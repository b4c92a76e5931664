"""How compilation and run time grow with the number of parameters and the size of a unit.

    python benchmarks/model_size.py [--parameters 5 20 50] [--dimensions 2 10 50] [--units 60]

The model is a plain `GaussianModel`: a regression whose units have a known diagonal covariance,
plus one variance for each outcome's own effect and one for an effect that the unit shares.
Compilation is the time of the first fit and test less that of a later one.
"""

import argparse
import itertools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl


def build(parameters, dimension):
    return jl.GaussianModel(
        {
            "beta": jl.real(np.zeros(parameters - 2)),
            "own": jl.nonnegative(0.5),
            "shared": jl.nonnegative(0.5),
        },
        mean=lambda p, x: x["design"] @ p["beta"],
        cov=lambda p, x: jnp.diag(x["v"]) + p["own"] * jnp.eye(dimension) + p["shared"],
    )


def draw(parameters, dimension, units):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(units, dimension, parameters - 2))
    v = rng.uniform(0.1, 0.5, (units, dimension))
    y = design.sum(-1) + rng.normal(size=(units, 1)) + rng.normal(size=v.shape) * np.sqrt(1 + v)
    return y, {"design": design, "v": v}


def measure(parameters, dimension, units, clock):
    model, data = build(parameters, dimension), draw(parameters, dimension, units)

    def fit_and_test():
        start = clock()
        fit = model.fit(*data)
        fitted = clock()
        test = fit.test("beta[0]", 1.0)
        if not np.isfinite(test.rstar_boundary.statistic):
            raise RuntimeError(f"no r* for {parameters} parameters and dimension {dimension}")
        return fit, fitted - start, clock() - fitted

    _, *first = fit_and_test()
    fit, *later = fit_and_test()
    start = clock()
    fit.interval("beta[0]")
    return sum(first) - sum(later), *later, clock() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parameters", type=int, nargs="+", default=[5, 20, 50])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 10, 50])
    parser.add_argument("--units", type=int, default=60)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    jnp.zeros(1).block_until_ready()

    kind = "CPU" if options.cpu else "wall"
    print(f"jax {jax.__version__}, {options.units} units, {kind} seconds")
    print("parameters  dimension    compile        fit       test   interval  compile/smallest")
    smallest = None
    for dimension, parameters in itertools.product(options.dimensions, options.parameters):
        seconds = measure(parameters, dimension, options.units, clock)
        smallest = smallest or seconds[0]
        cells = "".join(f"{each:11.4f}" for each in seconds)
        print(f"{parameters:10}{dimension:11}{cells}{seconds[0] / smallest:18.1f}", flush=True)


if __name__ == "__main__":
    main()
