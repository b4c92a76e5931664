"""What a coverage study costs when every stratum has a nuisance parameter of its own.

    python benchmarks/many_strata.py [--models normal gamma pairs] [--strata 20 50 100] [--reps 256]

Each study tests the truth and a false null, and the time for 1,500 replicates follows from its own.
All times are CPU seconds. The set-up is the compilation and the pilot, which no number of
replicates changes; set JAXLIK_CACHE=off to have it compile.
"""

import argparse
import itertools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

import jaxlik as jl
from jaxlik.simulation.coverage.task import CoverageTask

STUDY = 1500


def normal(strata):
    """Neyman and Scott's pairs, with a common variance."""
    params = {"mu": jl.real(np.zeros(strata)), "var": jl.positive(1.0)}
    model = jl.GaussianModel(
        params, lambda p, x: p["mu"][x["g"]], lambda p, x: p["var"] * jnp.eye(2)
    )
    return model, "var", {"mu": np.zeros(strata), "var": 1.0}, np.arange(strata), 0.5


def gamma(strata):
    """Three outcomes a stratum, with a common shape."""

    def logpdf(p, x, y, log_y):
        shape, log_mean = p["shape"], p["log_mean"][x["g"]]
        return shape * (jnp.log(shape) - log_mean + log_y - y / jnp.exp(log_mean)) - gammaln(shape)

    def expected_logpdf(truth, p, x):
        shape, log_mean = truth["shape"], truth["log_mean"][x["g"]]
        return logpdf(p, x, jnp.exp(log_mean), digamma(shape) - jnp.log(shape) + log_mean)

    def sample(key, p, x):
        return jax.random.gamma(key, p["shape"]) * jnp.exp(p["log_mean"][x["g"]]) / p["shape"]

    model = jl.CustomModel(
        {"log_mean": jl.real(np.zeros(strata)), "shape": jl.positive(1.0)},
        lambda p, x, y: logpdf(p, x, y, jnp.log(y)),
        sample,
        expected_logpdf=expected_logpdf,
    )
    truth = {"log_mean": np.zeros(strata), "shape": 2.0}
    return model, "shape", truth, np.repeat(np.arange(strata), 3), 1.2


def pairs(strata):
    """Binary matched pairs. About half the intercepts are estimated at infinity."""
    model = jl.BinomialModel(
        {"a": jl.real(np.zeros(strata)), "b": jl.real(0.0)},
        lambda p, x: jax.nn.sigmoid(p["a"][x["g"]] + p["b"] * jnp.arange(2)),
        lambda p, x: 1,
    )
    return model, "b", {"a": np.full(strata, -0.5), "b": 1.0}, np.arange(strata), 0.0


MODELS = {"normal": normal, "gamma": gamma, "pairs": pairs}


def measure(name, strata, reps):
    """The seconds of the set-up and of one replicate, and the study's cell."""
    model, interest, truth, stratum, null = MODELS[name](strata)
    count, spent = CoverageTask._count, []

    def twice(*given):
        """The second time, all is compiled."""
        count(*given)
        started = time.process_time()
        counts = count(*given)
        spent.append(time.process_time() - started)
        return counts

    CoverageTask._count, started = twice, time.process_time()
    try:
        design = {"covariates": {"g": stratum}, "null": null}
        study = jl.simulate(model, interest, truth, **design, reps=reps, seed=1, workers=1)
    finally:
        CoverageTask._count = count
    return time.process_time() - started - 2 * sum(spent), sum(spent) / reps, study.cells[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--strata", type=int, nargs="+", default=[20, 50, 100])
    parser.add_argument("--reps", type=int, default=256)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jl.JaxlikWarning)

    print(f"jax {jax.__version__}, {options.reps} replicates, CPU seconds")
    print(f"model   strata  set-up  ms a replicate  {STUDY:,} replicates  ratio  failed  coverage")
    first = None
    for name, strata in itertools.product(options.models, options.strata):
        set_up, each, cell = measure(name, strata, options.reps)
        whole = set_up + STUDY * each
        first = first or whole
        print(
            f"{name:8}{strata:6}{set_up:8.1f}{1000 * each:16.1f}{whole:18.0f}{whole / first:7.1f}"
            f"{cell['failed']:8}{cell['coverage']['rstar_guarded']:10.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
