"""Runs the paper's whole grid, draws the manual's figure, and prints the manual's tables.

Usage: python benchmarks/paper_grid.py [REPLICATES]
"""

import resource
import sys
import time
from pathlib import Path

from jaxlik import Study
from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.figures import study_figure

FIGURE = Path(__file__).parents[1] / "docs/figures/coverage.png"
SETTINGS = ["outcome", "scenario", "studies", "tau", "sigma"]

# (studies, scenario, tau), at sigma = 1: far from a bound, and then often on one.
CHOSEN_CELLS = [(5, 1, 1.2), (10, 1, 1.2), (20, 1, 1.2), (5, 3, 0.3), (5, 4, 0.3), (10, 4, 0.3)]


def report(study: Study, reps: int) -> None:
    study_figure(study).savefig(FIGURE, dpi=100)
    frame = study.to_frame()
    for count in ("on_boundary", "unidentified", "undefined"):
        frame[count] /= reps

    print("\nCoverage, least to most")
    by_method = frame.groupby(["method", "studies"], sort=False)
    print(by_method["coverage"].agg(["min", "max"]).unstack().round(3).to_string())

    print("\nChosen cells")
    plain = frame.query("outcome == 'treated' and sigma == 1")
    cells = plain.pivot(index=["studies", "scenario", "tau"], columns="method")
    chosen = cells["coverage"].assign(on_boundary=cells["on_boundary"]["r"]).loc[CHOSEN_CELLS]
    print(chosen.round(3).to_string())

    print("\nThe cells with the largest shares")
    for share in ("error_upper", "undefined", "unidentified"):
        worst = frame.loc[frame.groupby("method")[share].idxmax()]
        columns = dict.fromkeys(["method", *SETTINGS, share, "error_lower"])
        print(worst[list(columns)].round(4).to_string(index=False))
    print(f"\nFailed fits: {sum(cell['failed'] for cell in study.cells)}")


if __name__ == "__main__":
    reps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
    study = control_rate.simulate(control_rate.paper_design(), reps=reps, seed=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{reps * len(study.cells):,} data sets; {time.process_time():.0f} CPU s; {peak:.0f} MB")
    report(study, reps)
