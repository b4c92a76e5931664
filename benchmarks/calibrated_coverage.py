"""Each tail of the calibrated interval, in nested studies: the slope, and tau2 in five studies.

Arguments: "slope" or "tau2" for only that part, then the number of data sets in a cell.
"""

import sys
import time

import numpy as np

import jaxlik as jl
from jaxlik.plugins import control_rate, meta

METHODS = ["r", "rstar_boundary", "rstar_guarded", "calibrated"]
VARIANCES = np.linspace(0.02, 0.2, 5)


def slope(reps):
    """The corners of Guolo's grid: every scenario and size, at the ends of tau and of sigma."""
    every = {"scenario": [1, 2, 3, 4], "studies": [5, 10, 20]}
    cells = control_rate.design(**every, tau=[0.3, 2.0])
    cells += control_rate.design(**every, sigma=[0.3, 1.5])
    cells += control_rate.design(studies=[5, 10, 20], tau=0.1, outcome="ratio")
    return control_rate.simulate(cells, reps=reps, calibrate=39, seed=1)


def tau2(reps):
    covariates = {"design": np.ones((5, 1)), "v": VARIANCES}
    grid = {"tau2": [0.01, 0.05, 0.1, 0.3, 1.0]}
    options = {"covariates": covariates, "reps": reps, "calibrate": 39, "seed": 1}
    return jl.simulate(meta.model(), "tau2", {"beta": [0.0]}, grid=grid, **options)


if __name__ == "__main__":
    reps = int(sys.argv[2]) if len(sys.argv) > 2 else 16_000
    for part in [slope, tau2]:
        if sys.argv[1:2] in ([], [part.__name__]):
            study = part(reps)
            frame = study.to_frame().query("method in @METHODS")
            values = ["error_lower", "error_upper", "undefined"]
            table = frame.pivot(index=study.settings, columns="method", values=values)
            print(table.round(4).to_string(), table.agg(["min", "max"]).T.round(4), sep="\n")
    print(f"{time.process_time():.0f} s of CPU time")
