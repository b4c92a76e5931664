"""Runs the paper's whole grid, draws the manual's figure, and prints the manual's tables."""

import resource
import sys
from pathlib import Path

import pandas as pd

from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.figures import study_figure

FIGURE = Path(__file__).parents[1] / "docs/figures/coverage.png"
SETTINGS = ["outcome", "scenario", "studies", "tau", "sigma"]

if __name__ == "__main__":
    reps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
    study = control_rate.simulate(control_rate.paper_design(), reps=reps, seed=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{reps * len(study.cells):,} data sets; seconds {study.seconds}; peak {peak:.0f} MB")
    study_figure(study).savefig(FIGURE, dpi=100)

    frame = study.to_frame()
    cells = frame.pivot(index=SETTINGS, columns="method", values="coverage")
    first = frame[frame.method == "rstar_guarded"].set_index(SETTINGS)
    shares = first[["on_boundary", "unidentified", "undefined"]] / reps
    cells = pd.concat([cells, shares, first[["error_lower", "error_upper", "failed"]]], axis=1)
    print(cells.groupby("studies").agg(["min", "max"]).T.round(4).to_string())
    tails = frame.groupby(["method", "studies"])[["error_lower", "error_upper"]]
    print(tails.agg(["min", "max"]).round(4).to_string())
    print(cells.round(4).to_string())
