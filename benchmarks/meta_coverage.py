"""Coverage of nominal 95% intervals in small meta-analyses, by the batch interface.

    python benchmarks/meta_coverage.py [--reps 20000]

Within-study variances are evenly spaced from 0.02 to 0.2. Two outcomes have a within-study
correlation of 0.3 and a between-study one of 0.5, and each is missing from one study.
Where rstar_boundary is undefined r stands in for it, and a failed fit counts as a miss.
"""

import argparse
import warnings

import numpy as np

import jaxlik as jl
from jaxlik.plugins import meta, pooling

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
    parser.add_argument("--reps", type=int, default=20_000)
    reps = parser.parse_args().reps
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    columns = ["failed", "on bound", "wald", "r", "r*_bound", "dl", "hksj"]
    print("outcomes studies  tau2  interest" + "".join(f"{name:>10}" for name in columns))
    for outcomes, count, tau2 in [(1, 5, 0.03), (1, 5, 0.3), (2, 8, 0.03), (2, 8, 0.3)]:
        problem, y = problem_and_draws(outcomes, count, tau2, reps)
        variance = "tau2" if outcomes == 1 else "conditional[0]"
        for name, interest, truth in (("mean", "beta[0]", 0.0), ("tau2", variance, tau2)):
            batch = problem.model.fit_batch(
                y, shared=problem.covariates, interest=interest, null=truth
            )
            wald, r, starred = map(batch.statistics.get, ("wald", "r", "rstar_boundary"))
            bound = np.column_stack(list(batch.on_boundary.values())).any(axis=1)
            shares = [batch.failed, bound]
            shares += [abs(each) < Z for each in (wald, r, np.where(np.isnan(starred), r, starred))]
            for method in ("dl", "hksj") if (outcomes, name) == (1, "mean") else ():
                pooled = pooling.pool(y, problem.studies.v[:, 0], method=method)
                margin = pooling.critical_value(0.95, pooled.df) * pooled.se
                shares.append(abs(pooled.estimate) < margin)
            cells = "".join(f"{np.mean(each):10.4f}" for each in shares)
            print(f"{outcomes:8}{count:8}{tau2:6}{name:>10}{cells}", flush=True)


if __name__ == "__main__":
    main()
