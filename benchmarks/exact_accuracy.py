"""The exact likelihood's error against brute-force integration, by the number of nodes.

Each figure is the largest error in one study's log-likelihood, over 16 skewed cases: counts from 0
to 20 out of 1,000, with latent means from far above what the counts suggest to far below it.
"""

import argparse
import itertools
import sys
from pathlib import Path

import jax
import numpy as np

from jaxlik.plugins.control_rate.exact_arms import BinomialArm, PoissonArm
from jaxlik.plugins.control_rate.exact_integral import Latent, log_probability

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import exact_oracle

ARMS = {"poisson": PoissonArm, "binomial": BinomialArm}
SPREADS = [(0, 1), (1, 1), (2, 1), (4, 1), (8, 1), (20, 1), (2, 0), (0, 3)]
EVENTS = [(0.0, 0.0), (0.0, 20.0), (1.0, 3.0), (5.0, 0.0)]
SIZES = (1000.0, 1000.0)


def cases():
    for tau, sigma in SPREADS:
        centres = [(-3, -2), (-1, -6), (0, -7 - sigma), (-2 - 1.5 * tau, -5)]
        for (beta0, mu), events in itertools.product(centres, EVENTS):
            yield (beta0, 1.0, mu, tau**2, sigma**2), events


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=ARMS, default="poisson")
    parser.add_argument("--nodes", type=int, nargs="+", default=[12, 16, 24])
    options = parser.parse_args()
    thetas, events = map(np.array, zip(*cases(), strict=True))
    expected = [
        exact_oracle.log_probability(options.family, *case, SIZES, points=500) for case in cases()
    ]
    print("tau, sigma " + "".join(f"{f'{tau}, {sigma}':>8}" for tau, sigma in SPREADS))
    for nodes in options.nodes:

        def loglik(theta, events, nodes=nodes):
            arms = map(ARMS[options.family], events, SIZES)
            return log_probability(Latent(*theta), *arms, (nodes, nodes))

        errors = abs(np.asarray(jax.jit(jax.vmap(loglik))(thetas, events)) - expected)
        worst = errors.reshape(len(SPREADS), -1).max(axis=1)
        print(f"{nodes:>4} nodes " + "".join(f"{error:8.0e}" for error in worst), flush=True)


if __name__ == "__main__":
    main()
