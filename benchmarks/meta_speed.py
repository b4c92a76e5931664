"""A meta-regression with its r* interval, beside metafor's maximum likelihood fit.

    python benchmarks/meta_speed.py [--repeats 20] [--cpu]

The data are the BCG trials, with the log risk ratio regressed on latitude. metafor's rows are
skipped where R or the package is absent. Both sides are timed warm, without start-up.
"""

import argparse
import shutil
import statistics
import subprocess
import time

import jax
import numpy as np

from jaxlik.plugins import meta
from jaxlik.tables import read_table

PEER = """
if (!suppressMessages(require(metafor, quietly = TRUE))) quit(status = 3)
d <- read.table(file("stdin"), col.names = c("y", "v", "x"))
run <- function() rma(y, v, mods = ~ x, data = d, method = "ML")
fit <- run()
spent <- system.time(for (i in seq_len({repeats})) run())
cat(as.character(packageVersion("metafor")), coef(fit)[2], spent[["elapsed"]] / {repeats},
    (spent[["user.self"]] + spent[["sys.self"]]) / {repeats})
"""


def metafor(rows, repeats, cpu):
    """Its version, slope and seconds for one fit; None where it is not installed."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", PEER.format(repeats=repeats)]
    text = "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist())
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    if done.returncode:
        raise RuntimeError(done.stderr)
    version, slope, wall, processor = done.stdout.split()
    return version, float(slope), float(processor if cpu else wall)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter

    def seconds(task):
        start = clock()
        task()
        return clock() - start

    table = read_table("example:bcg")
    counts, ablat = table.counts(), table.numbers("ablat")
    studies = meta.from_counts(counts.x1, counts.n1, counts.x2, counts.n2, covariates={"x": ablat})
    problem = meta.regression(studies, "~ x")

    def fit():
        return problem.model.fit(problem.y, problem.covariates)

    tasks = {
        "jaxlik: fit": fit,
        "jaxlik: fit and r* test": lambda: fit().test("beta[1]"),
        "jaxlik: fit and r* interval": lambda: fit().interval("beta[1]", method="rstar"),
        "jaxlik: analyse, all parameters and methods": lambda: meta.analyse(studies, "~ x"),
    }
    first = seconds(tasks["jaxlik: fit and r* interval"])
    times = {
        name: statistics.mean([seconds(task) for _ in range(options.repeats + 1)][1:])
        for name, task in tasks.items()
    }
    peer = metafor(np.column_stack([studies.y, studies.v, ablat]), options.repeats, options.cpu)
    if peer:
        np.testing.assert_allclose(fit().params["beta"][1], peer[1], rtol=1e-4)
        times[f"metafor {peer[0]}: ML fit"] = peer[2]

    print(f"jax {jax.__version__}, {'CPU' if options.cpu else 'wall'} time")
    print(f"First fit and interval, with compilation: {first:.1f} s")
    for name, each in times.items():
        ratio = f"{each / peer[2]:8.2f} x metafor" if peer else ""
        print(f"{name:46}{1000 * each:9.1f} ms{ratio}")
    if not peer:
        print("metafor: skipped, since R or the package is not installed")


if __name__ == "__main__":
    main()
