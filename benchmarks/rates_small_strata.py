"""Coverage of the stratified 95% intervals in small strata, and of the printed answer.

python benchmarks/rates_small_strata.py [DATA_SETS]

Each stratum's control risk is uniform on (0.1, 0.45), and the contrast is common to all strata.
A bracket holds the coverage of the answer, and the percentage of results that are marked as biased.
"""

import itertools
import sys

import numpy as np

from jaxlik.plugins.rates.contrasts import comparison_of
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.strata import small_strata
from jaxlik.plugins.rates.strata.conditional import ConditionalLikelihood
from jaxlik.plugins.rates.strata.method import StratifiedMethod, informative
from jaxlik.toolkit import critical_value

# The two arms' sizes, and the number of strata.
DESIGNS = [(1, 1, 50), (1, 1, 200), (2, 2, 50), (1, 4, 50), (5, 5, 10), (5, 5, 50), (10, 10, 10)]
DESIGNS += [(10, 10, 50), (25, 25, 10), (25, 25, 50)]
TRUTHS = {"or": 4.0, "rr": 2.0, "rd": 0.3}
# A method, its weights and its switches. A star asks for the answer's coverage too.
METHODS = {
    "or": ["scas inv *", "scas inv or_bias", "tdas ivs", "an iv", "an mh", "conditional ivs"],
    "rr": ["scas mh", "scas ivs *", "tdas ivs", "tdas mh", "an iv *", "an mh", "hksj iv"],
    "rd": ["scas mh", "scas ivs *", "tdas ivs", "tdas mh", "an iv *", "an mh *", "sato mh"],
}
BIAS_BANDS = [0, 0.3, 0.6, 1, np.inf]


def draw(comparison, truth, design, data_sets):
    """The data sets, in groups that have equally many informative strata."""
    n1, n2, strata = design
    rng = np.random.default_rng(design)
    p2 = rng.uniform(0.1, 0.45, (data_sets, strata))
    p = np.stack([comparison.contrast.constraint(truth, p2), p2])
    n = np.broadcast_to(np.array([n1, n2])[:, None, None], p.shape)
    counts = CountTables(rng.binomial(n, p).astype(float), n.astype(float))
    kept = informative(comparison, counts)
    for k in np.unique(kept.sum(-1)):
        chosen = kept & (kept.sum(-1) == k)[:, None]
        yield CountTables(counts.x[:, chosen], counts.n[:, chosen]).reshape(-1, k)


def misses(method, counts, truth):
    """For each data set, 1 if the interval lies above the truth, −1 if below, and otherwise 0."""
    if method.analysis.method == "conditional":
        each = (ConditionalLikelihood(counts.take(i)) for i in range(counts.shape[0]))
        z, critical = np.array([one.statistic(np.log(truth)) for one in each]), critical_value(0.95)
    elif method.is_score:
        inversion = method.inversion(counts)
        z, critical = inversion.statistic(np.array([truth])), inversion.critical_value(0.95)
    else:
        found = method.solve(counts, None)
        return 1 * (found.lower > truth) - 1 * (found.upper < truth)
    return 1 * (z > critical) - 1 * (z < -critical)


def cell(comparison, name, groups, truth, by_bias):
    """One entry of the table. The odds ratio's bias and errors are added to `by_bias`."""
    method_name, weights, *switches = name.split()
    plan = AnalysisPlan(comparison, method_name, 0.95, or_bias="or_bias" in switches)
    method = StratifiedMethod(plan, weights)
    own = np.concatenate([misses(method, group, truth) for group in groups])
    if "*" not in switches:
        return f"{np.mean(own == 0):.3f}"
    sound = small_strata.replacement(method)
    other = np.concatenate([misses(sound, group, truth) for group in groups])
    if comparison.kind == "or":
        each = [group.take(i) for group in groups for i in range(group.shape[0])]
        bias = np.array([small_strata.score_bias(method, one) for one in each])
        by_bias.append(np.stack([bias, own, other]))
        marked = bias > small_strata.LARGEST_SCORE_BIAS
    else:
        marked = np.concatenate([small_strata.is_biased(method, group) for group in groups])
    answer = np.where(marked, other, own)
    return f"{np.mean(own == 0):.3f} ({np.mean(answer == 0):.3f}, {100 * marked.mean():.0f}%)"


def main(data_sets):
    by_bias = []
    for contrast, truth in TRUTHS.items():
        comparison = comparison_of(contrast, "binomial")
        print(f"\n{contrast} = {truth:g} | strata | " + " | ".join(METHODS[contrast]))
        for design in DESIGNS:
            groups = list(draw(comparison, truth, design, data_sets))
            cells = [cell(comparison, name, groups, truth, by_bias) for name in METHODS[contrast]]
            print("{} + {} | {} | ".format(*design) + " | ".join(cells), flush=True)

    bias, published, conditional = np.hstack(by_bias)
    print("\nbias of the score | data sets | lower limit too high: scas | conditional")
    for low, high in itertools.pairwise(BIAS_BANDS):
        band = (low < bias) & (bias <= high)
        errors = (np.mean(each[band] == 1) for each in (published, conditional))
        print(f"{low} to {high} | {band.sum()} | " + " | ".join(f"{e:.3f}" for e in errors))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main(int(sys.argv[1]) if sys.argv[1:] else 1000)
