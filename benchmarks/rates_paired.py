"""Exact one-sided error rates of the paired intervals: sums over all tables, with no simulation.

python benchmarks/rates_paired.py [PAIRS ...]
"""

import itertools
import sys
import warnings

import numpy as np
from scipy.special import gammaln

from jaxlik.plugins import rates

MARGINS = np.linspace(0.05, 0.95, 19)
ASSOCIATIONS = (1, 3, 10)  # the odds ratio between the two occasions


def all_tables(pairs):
    heads = np.indices([pairs + 1] * 3).reshape(3, -1)
    heads = heads[:, heads.sum(0) <= pairs]
    return np.vstack([heads, pairs - heads.sum(0)])


def true_cells():
    """Each margin is moved at random by up to 0.02, out of step with the discrete outcomes."""
    p1, p2, odds = np.array(list(itertools.product(MARGINS, MARGINS, ASSOCIATIONS))).T
    p1, p2 = np.array([p1, p2]) + np.random.default_rng(1).uniform(-0.02, 0.02, (2, len(odds)))
    b = 1 + (p1 + p2) * (odds - 1)
    both = 2 * odds * p1 * p2 / (b + np.sqrt(b**2 - 4 * odds * (odds - 1) * p1 * p2))
    return np.array([both, p1 - both, p2 - both, 1 - p1 - p2 + both])


def main(sizes):
    warnings.simplefilter("ignore")
    cells = true_cells()
    a, b, c, _ = cells
    truths = {"rd": b - c, "rr": (a + b) / (a + c), "or": b / c}
    print(f"{cells.shape[1]} true points. By symmetry the lower limit errs as the upper does.")
    print("pairs contrast method  coverage  upper error: mean  largest  % above 0.03")
    for pairs in sizes:
        tables = all_tables(pairs)
        chances = np.exp(gammaln(pairs + 1) - gammaln(tables + 1).sum(0) + np.log(cells).T @ tables)
        for (contrast, truth), method in itertools.product(truths.items(), ("scas", "mn")):
            result = rates.paired(*tables, contrast=contrast, method=method)
            lower = (chances * (result.lower > truth[:, None])).sum(1)
            upper = (chances * (result.upper < truth[:, None])).sum(1)
            print(
                f"{pairs:5} {contrast:8} {method:6} {1 - np.mean(lower + upper):9.3f}"
                f" {upper.mean():18.4f} {upper.max():8.3f} {100 * np.mean(upper > 0.03):13.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [15, 40])
