"""How often a batched fit and a single one differ, in the design's hardest cells."""

import sys
import warnings

import jax
import numpy as np

from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.simulation import SCENARIOS, generate

CELLS = [(1, 1.2, 1.0), (3, 0.3, 1.0), (4, 0.3, 1.0), (4, 1.2, 0.3)]


def compare(scenario, tau, sigma, reps):
    model = control_rate.model()
    p = dict(zip(model.names, (*SCENARIOS[scenario], tau**2, sigma**2), strict=True))
    keys = jax.random.split(jax.random.key(scenario), reps)
    drawn = jax.jit(jax.vmap(lambda key, p: generate(key, p, {"studies": 5}), (0, None)))(keys, p)
    y, x = jax.tree.map(np.asarray, drawn)
    batch = model.fit_batch(y, x, interest="beta1", null=1.0)
    modes = statistics = 0
    for i in range(reps):
        fit = model.fit(y[i], {"gamma": x["gamma"][i]})
        test = fit.test("beta1", 1.0)
        pairs = [(getattr(test, m).statistic, values[i]) for m, values in batch.statistics.items()]
        heights = [(fit.loglik, batch.loglik[i]), np.square(pairs[1]) / 2]
        modes += not np.allclose(*np.transpose(heights), rtol=0, atol=1e-6)
        statistics += not np.allclose(*np.transpose(pairs), rtol=1e-4, atol=1e-4, equal_nan=True)
    return int(batch.failed.sum()), modes, statistics


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    reps = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    print(f"{reps} data sets of 5 studies a cell")
    print("scenario  tau  sigma  failed  another maximum  any statistic off by 1e-4")
    for cell in CELLS:
        print("{:8}{:5}{:7}{:8}{:17}{:27}".format(*cell, *compare(*cell, reps)), flush=True)
