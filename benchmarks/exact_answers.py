"""Each tail's error and the power of r, r*, the default and the exact test, where there is one.

Most rows have no Monte Carlo error. Their statistics depend on the data through the exact pivot
alone, so a few constructed data sets show which values of the pivot a method rejects, and the
pivot's distribution gives their probability. That premise is checked on drawn data, flags included.
Matched pairs are summed over their outcomes. Only Fieller's problem is simulated.

Arguments: the parts to run, as named in `PARTS`.
"""

import functools
import sys
import time
import warnings
from itertools import pairwise

import exact_problems as problems
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxlik as jl

METHODS = ("r", "rstar", "rstar_guarded")
JOINT = {"r": "w", "rstar_guarded": "wstar"}
Z = stats.norm.isf(0.025)

# The pivots that are tried first, as normal scores under the null.
SCORES = np.arange(-4.5, 5.6, 0.25)
CHECKED = 8


def show(name, rows):
    """`rows` has each method's lower error, upper error and power."""
    print(name)
    for method, (lower, upper, power) in rows.items():
        print(f"  {method:14} {lower:7.4f} {upper:7.4f} {power:7.3f}", flush=True)


def scores_and_flags(test):
    """By method: the statistic on the standard normal scale, and its flags."""
    if isinstance(test, jl.JointTest):
        found = {method: test.statistics[name] for method, name in JOINT.items()}
        return {m: (max(stats.norm.isf(each.pvalue), -9), each.flags) for m, each in found.items()}
    return {m: (test.statistics[m].statistic, test.statistics[m].flags) for m in METHODS}


def check_premise(problem):
    rng = np.random.default_rng(1)
    for _ in range(CHECKED):
        y = problem.draw(rng)
        drawn, built = (
            scores_and_flags(problem.test(each)) for each in (y, problem.outcomes(problem.pivot(y)))
        )
        for method, (score, flags) in drawn.items():
            assert np.isclose(score, built[method][0], atol=1e-4, equal_nan=True), (drawn, built)
            assert flags == built[method][1], (drawn, built)


def pivotal(problem):
    check_premise(problem)
    z = stats.norm.isf(0.05) if problem.is_one_sided else Z

    @functools.cache
    def at(score):
        pivot = problem.at_null.ppf(stats.norm.cdf(score))
        return scores_and_flags(problem.test(problem.outcomes(pivot)))

    def rejected(method, side):
        """The stretches of the pivot's score in which that tail rejects."""

        def excess(score):
            return np.nan_to_num(side * at(score)[method][0] - z, nan=-z)

        ends = [-np.inf] * bool(excess(SCORES[0]) > 0)
        for a, b in pairwise(SCORES):
            if (excess(a) > 0) != (excess(b) > 0):
                ends.append(optimize.brentq(excess, a, b, xtol=1e-3))
        return np.reshape(ends + [np.inf] * (len(ends) % 2), (-1, 2))

    def row(above, below):
        lower, upper = (np.diff(stats.norm.cdf(each)).sum() for each in (above, below))
        pivots = problem.at_null.ppf(stats.norm.cdf(above))
        shares = np.where(np.isinf(above), above > 0, problem.at_alternative.cdf(pivots))
        return lower, np.nan if problem.is_one_sided else upper, np.diff(shares).sum()

    rows = {method: row(rejected(method, 1), rejected(method, -1)) for method in at(0.0)}
    show(problem.name, rows | {"exact": row(np.array([[z, np.inf]]), np.array([[-np.inf, -z]]))})


def matched_pairs(pairs=40, log_odds_ratio=1.0):
    """Given the number of discordant pairs; the rest are concordant. The power is against 0."""
    model = jl.BinomialModel(
        {"a": jl.real(np.zeros(pairs)), "b": jl.real(0.0)},
        prob=lambda p, x: jax.nn.sigmoid(p["a"][x["pair"]] + p["b"] * jnp.arange(2)),
        trials=lambda p, x: 1,
    )
    for discordant in (10, 20, 40):
        counts = np.arange(discordant + 1)
        concordant = [[0, 0], [1, 1]] * ((pairs - discordant) // 2)
        y = [[[0, 1]] * k + [[1, 0]] * (discordant - k) + concordant for k in counts]
        fits = [model.fit(each, {"pair": np.arange(pairs)}) for each in y]

        def scores(null, fits=fits, counts=counts, discordant=discordant):
            tests = [scores_and_flags(fit.test("b", null)) for fit in fits]
            law = stats.binom(discordant, special.expit(null))
            below, above = law.cdf(counts), law.sf(counts - 1)
            return {method: np.array([each[method][0] for each in tests]) for method in METHODS} | {
                "exact": np.where(
                    above < 0.5, stats.norm.isf(above), stats.norm.ppf(below.clip(0, 0.5))
                ),
                "exact, mid-p": stats.norm.ppf(below - law.pmf(counts) / 2),
            }

        chances = stats.binom.pmf(counts, discordant, special.expit(log_odds_ratio))
        at_truth, at_zero = scores(log_odds_ratio), scores(0.0)
        rows = {
            method: chances @ np.c_[each > Z, each < -Z, at_zero[method] > Z]
            for method, each in at_truth.items()
        }
        show(f"matched pairs, {discordant} of {pairs} discordant", rows)


def fieller(pairs=10, reps=2000):
    """The ratio 2 of two correlated means, against 3.5. The denominator is 3 standard errors."""

    def ratio(p):
        return p["mu"][0] / p["mu"][1]

    def scores(true_ratio):
        means = np.array([true_ratio, 1]) * 3 / np.sqrt(pairs)
        y = np.random.default_rng(1).multivariate_normal(means, [[1, 0.5], [0.5, 1]], (reps, pairs))
        batch = problems.bivariate.fit_batch(y, interest=ratio, null=2.0)
        assert not batch.failed.any()
        size = stats.norm.isf(stats.ttest_1samp(y @ [1, -2], 0, axis=1).pvalue / 2)
        exact = np.sign(batch.estimate - 2) * size
        return {method: batch.statistics[method] for method in METHODS} | {"exact": exact}

    at_truth, elsewhere = scores(2.0), scores(3.5)
    rows = {
        method: np.mean([each > Z, each < -Z, abs(elsewhere[method]) > Z], axis=1)
        for method, each in at_truth.items()
    }
    show(f"Fieller, {pairs} pairs, on {reps:,} data sets", rows)


def variance_components():
    few, many, split = problems.one_way(5), problems.one_way(20), problems.split_plot()
    for design in (few, many, split):
        pivotal(problems.intraclass(design, 0, 0.5))
    for design in (few, many, split):
        pivotal(problems.intraclass(design, 0.3, 0.7))


PARTS = {
    "t": lambda: pivotal(problems.t_test()),
    "neyman_scott": lambda: [pivotal(problems.neyman_scott(n)) for n in (5, 20, 100)],
    "gamma": lambda: [pivotal(problems.gamma_strata(n)) for n in (5, 20, 100)],
    "f": lambda: pivotal(problems.f_test()),
    "variances": variance_components,
    "matched_pairs": matched_pairs,
    "fieller": fieller,
    "correlation": lambda: [
        pivotal(problems.correlation(*each)) for each in [(0, 0.8), (0.8, 0.98)]
    ],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    print(f"{'':16}   lower   upper   power")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
    print(f"{time.process_time():.0f} s of CPU time")
