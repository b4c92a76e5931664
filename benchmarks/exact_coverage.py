"""Failed fits and coverage of the exact control rate likelihood, where it is hardest to fit.

Five studies with tau = 2, in Guolo's scenarios 1 (counts up to the millions) and 4 (zero counts).
The normal model is fitted to the same data sets. Takes about ten minutes of CPU time.
"""

import argparse
import time
import warnings

import numpy as np

import jaxlik as jl
from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.exact import exact_model
from jaxlik.plugins.control_rate.simulation import SCENARIOS
from jaxlik.plugins.control_rate.studies import ArmCounts, log_scale

METHODS = ("r", "rstar", "rstar_boundary", "rstar_guarded")
Z = 1.959963984540054


def draw(scenario, options):
    beta0, beta1, mu = SCENARIOS[scenario]
    rng, shape = np.random.default_rng([options.seed, scenario]), (options.reps, options.studies)
    xi = rng.normal(mu, 1.0, shape)
    eta = rng.normal(beta0 + beta1 * xi, options.tau)
    sizes = rng.uniform(100, 5000, (*shape, 2))
    events = rng.poisson(sizes * np.exp(np.stack([eta, xi], axis=-1)))
    return ArmCounts(events.astype(float), sizes, "poisson")


def report(name, model, y, covariates, slope):
    began = time.process_time()
    batch = model.fit_batch(y, covariates, interest="beta1", null=slope)
    on_bound = batch.on_boundary["tau2"] | batch.on_boundary["sigma2"]
    cells = [f"failed {batch.failed.sum()}", f"on a bound {on_bound.sum()}"]
    for method in METHODS:
        statistics = batch.statistics[method][~batch.failed]
        defined = statistics[~np.isnan(statistics)]
        coverage = np.mean(abs(defined) < Z)
        cells.append(f"{method} {coverage:.3f} ({len(statistics) - len(defined)} undefined)")
    print(f"  {name}: {', '.join(cells)}; {time.process_time() - began:.0f} CPU s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--studies", type=int, default=5)
    parser.add_argument("--tau", type=float, default=2.0)
    parser.add_argument("--scenarios", type=int, nargs="+", default=[1, 4], choices=SCENARIOS)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    error = np.sqrt(0.95 * 0.05 / options.reps)
    print(f"Coverage of 95% intervals, {options.reps} data sets each (standard error {error:.3f})")
    for scenario in options.scenarios:
        counts, slope = draw(scenario, options), SCENARIOS[scenario][1]
        zeros = (counts.events == 0).any(axis=(1, 2)).sum()
        print(f"scenario {scenario}: {zeros} with a zero count, largest {counts.events.max():.3g}")
        report("exact", exact_model("poisson"), counts.events, {"sizes": counts.sizes}, slope)
        y, gamma = log_scale(counts, 0.5, "treated")
        report("normal", control_rate.model(), y, {"gamma": gamma}, slope)


if __name__ == "__main__":
    main()
