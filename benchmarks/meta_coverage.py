"""Coverage of nominal 95% intervals in small meta-analyses, by the batch interface.

    python benchmarks/meta_coverage.py [--reps 3000]

Within-study variances are evenly spaced from 0.02 to 0.2. Two outcomes have a within-study
correlation of 0.3 and a between-study one of 0.5, and each is missing from one study.
Replicates are counted as `jaxlik.simulate` counts them: one whose fit failed is left out for
every method, and one whose statistic is undefined is left out for that method.
"""

import argparse
import warnings

import numpy as np

import jaxlik as jl
from jaxlik.plugins import meta
from jaxlik.toolkit import pooling

METHODS = ("wald", "r", "rstar_guarded")
Z = pooling.critical_value(0.95)


def problem_and_draws(outcomes, count, tau2, reps):
    v = np.repeat(np.linspace(0.02, 0.2, count)[:, None], outcomes, axis=1)
    y, options = np.zeros(v.shape), {}
    if outcomes == 2:
        y[1, 0] = y[2, 1] = np.nan
        options = {"correlation": 0.3}
    studies = meta.from_effects(y, v, **options)
    root = np.linalg.cholesky(studies.cov + tau2 * (1 + np.eye(outcomes)) / 2)
    noise = np.random.default_rng(1).normal(size=(reps, count, outcomes))
    problem = meta.regression(studies)
    draws = studies.observed * np.einsum("nij,rnj->rni", root, noise)
    return problem, draws.reshape(reps, *problem.y.shape)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=3_000)
    reps = parser.parse_args().reps
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    for outcomes, count, tau2 in [(1, 5, 0.03), (1, 5, 0.3), (2, 8, 0.03), (2, 8, 0.3)]:
        problem, y = problem_and_draws(outcomes, count, tau2, reps)
        variance = "tau2" if outcomes == 1 else "Sigma[0,0]"
        for name, interest, truth in (("mean", "beta[0]", 0.0), ("tau2", variance, tau2)):
            batch = problem.model.fit_batch(
                y, shared=problem.covariates, interest=interest, null=truth
            )
            statistics = {method: batch.statistics[method] for method in METHODS}
            for method in ("dl", "hksj") if (outcomes, name) == (1, "mean") else ():
                pooled = pooling.pool(y, problem.studies.v[:, 0], method=method)
                critical = pooling.critical_value(0.95, pooled.df)
                statistics[method] = pooled.estimate / pooled.se * Z / critical
            bound = np.hstack([m.reshape(reps, -1) for m in batch.on_boundary.values()]).any(axis=1)
            print(
                f"{outcomes} outcomes, {count} studies, tau2 {tau2}, {name}: "
                f"{batch.failed.sum()} failed, {bound[~batch.failed].mean():.0%} on a bound"
            )
            for method, values in statistics.items():
                z = values[~batch.failed & ~np.isnan(values)]
                print(
                    f"  {method:14} covers {np.mean(abs(z) <= Z):.3f}, errors {np.mean(z > Z):.3f} "
                    f"and {np.mean(z < -Z):.3f}, {np.sum(~batch.failed) - len(z)} undefined",
                    flush=True,
                )


if __name__ == "__main__":
    main()
