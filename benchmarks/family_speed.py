"""Data sets a CPU second, with r*, for families beyond the closed forms, and for intervals.

python family_speed.py [--exact]

Each row is a warm coverage study on one thread, beside the same analysis by a loop of single fits.
"""

import argparse
import time
import warnings

import jax
import numpy as np
from jax.scipy.stats import logistic

import jaxlik as jl
from jaxlik.inference import routes
from jaxlik.plugins import control_rate

PARAMS, TRUTH = {"centre": jl.real(0.0), "scale": jl.positive(1.0)}, {"centre": 0.0, "scale": 1.0}


def logpdf(p, x, y):
    return logistic.logpdf(y, p["centre"], p["scale"])


def sample(key, p, x):
    return p["centre"] + p["scale"] * jax.random.logistic(key)


def rate(work, count):
    started = time.process_time()
    work(count)
    return count / (time.process_time() - started)


def row(name, model, interest, truth, y, covariates, reps, intervals=False):
    def study(count):
        design = {"grid": {"units": [len(y)]}, "covariates": covariates, "intervals": intervals}
        jl.simulate(model, interest, truth, reps=count, workers=1, **design)

    def loop(count):
        for _ in range(count):
            fit = model.fit(y, covariates)
            fit.interval(interest) if intervals else fit.test(interest, truth[interest])

    compiling = 2 / rate(study, 2)  # a single data set is never vectorised
    loop(2)
    batched, looped = rate(study, reps), rate(loop, min(reps, 10))
    print(
        f"{name:38}{batched:10,.1f}{looped:11,.1f}{batched / looped:8.1f}{compiling:11.0f}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exact", action="store_true", help="only the exact control-rate model")
    warnings.simplefilter("ignore")
    routes._WORTH_VECTORISING = 0.0  # as in a long study
    y = np.random.default_rng(0).logistic(size=10)
    print(f"{'':38}{'a study':>10}{'singly':>11}{'ratio':>8}{'compile s':>11}")
    if parser.parse_args().exact:
        sizes = {"sizes": np.random.default_rng(0).uniform(100, 5000, (10, 2))}
        truth = {"beta0": -1.5, "beta1": 1.0, "mu": -2.5, "tau2": 0.5, "sigma2": 1.0}
        events = np.random.default_rng(1).poisson(sizes["sizes"] * np.exp(y[:, None] / 2 - 3))
        model = control_rate.exact_model("poisson")
        return row("exact control rate, 1,000 draws", model, "beta1", truth, events, sizes, 8)
    by_quadrature = jl.CustomModel(PARAMS, logpdf, support="real")
    row("logistic, by quadrature", by_quadrature, "centre", TRUTH, y, None, 8192)
    row(
        "logistic, 4,000 draws",
        jl.CustomModel(PARAMS, logpdf, sample),
        "centre",
        TRUTH,
        y,
        None,
        320,
    )
    random_effects = jl.GaussianModel(
        {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: p["tau2"] + x["v"],
    )
    truth, v = {"mu": 0.0, "tau2": 0.2}, {"v": np.linspace(0.05, 0.5, 10)}
    return row(
        "random effects, default interval", random_effects, "mu", truth, y, v, 8192, "rstar_guarded"
    )


if __name__ == "__main__":
    main()
