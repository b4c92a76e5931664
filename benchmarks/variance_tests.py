"""The size of the one-sided 5% test that a variance is 0, in designs that have no exact test.

The argument is the number of data sets in a row.
"""

import sys
import time
import warnings

import numpy as np
from exact_problems import random_intercepts
from scipy import stats

import jaxlik as jl
from jaxlik.plugins import meta

METHODS = ("r", "rstar", "rstar_guarded")


def show(name, batch, tail=0.05):
    shares = (f"{m} {np.mean(batch.statistics[m] > stats.norm.isf(tail)):.4f}" for m in METHODS)
    print(f"{name}: {', '.join(shares)}; {batch.failed.sum()} failed", flush=True)


def meta_regression(reps, studies, coefficients=1, tau2=0.0):
    rng, v = np.random.default_rng(1), np.geomspace(0.01, 0.4, studies)
    design = np.c_[np.ones(studies), rng.normal(size=(studies, coefficients - 1))]
    y = rng.normal(0, np.sqrt(v + tau2), (reps, studies))
    shared = {"design": design, "v": v}
    return meta.model(coefficients).fit_batch(y, shared=shared, interest="tau2", null=tau2)


def clusters(reps):
    """Of 2 to 10 outcomes, in three arms."""
    observed = np.arange(10) < np.arange(2, 11)[:, None]
    X = np.eye(3)[np.arange(9) % 3][:, None].repeat(10, axis=1)
    y = np.random.default_rng(1).normal(size=(reps, 9, 10))
    observed = np.broadcast_to(observed, y.shape)
    return random_intercepts(3).fit_batch(y, shared={"X": X}, observed=observed, interest="between")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    reps = int(sys.argv[1]) if sys.argv[1:] else 4000
    show("five studies", meta_regression(reps, 5))
    show("ten studies", meta_regression(reps, 10))
    show("13 studies, five coefficients", meta_regression(reps, 13, 5))
    show("nine unequal clusters", clusters(reps))
    show("five studies, lower limit above 0.01", meta_regression(reps, 5, tau2=0.01), tail=0.025)
    print(f"{time.process_time():.0f} s of CPU time")
