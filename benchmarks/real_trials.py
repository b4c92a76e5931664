"""The default answer on every two-arm count data set in metadat, whole and in blocks of five.

Needs R with the package metadat. The argument "blocks" or "whole" runs only those; "lengths" gives
the intervals' lengths with calibration, on every sixth block.
"""

import io
import math
import subprocess
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik.plugins import control_rate, meta

DEFAULT = "rstar_guarded"
SLOPES = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5)
SAID = {"rejected_inside", "holds_rejected"}


def data_sets(kind):
    script = Path(__file__).with_name("metadat_counts.R")
    text = subprocess.run(["Rscript", script], capture_output=True, text=True, check=True).stdout
    for name, rows in pd.read_csv(io.StringIO(text)).groupby("name"):
        if kind == "whole":
            yield name, rows
        for start in range(0, len(rows) - 4, 5) if kind == "blocks" else ():
            yield f"{name}[{start + 1}:{start + 5}]", rows[start : start + 5]


def slope(rows, **options):
    counts, family = (rows.x1, rows.n1, rows.x2, rows.n2), rows.family.iloc[0]
    analysis = control_rate.analyse(control_rate.from_counts(*counts, family=family), **options)
    return analysis, "beta1", SLOPES


def mean_effect(rows, **options):
    counts, family = (rows.x1, rows.n1, rows.x2, rows.n2), rows.family.iloc[0]
    return meta.analyse(meta.from_counts(*counts, family=family), **options), "beta[0]", (0.0,)


def bootstrap(fit, interest, test):
    """The p-value of r, only as precisely as is needed to compare it with 0.15."""
    if abs(test.r.statistic) > 4:  # even on one degree of freedom, Student's p is then below 0.05
        return 0.0
    for reps in (199, 1999):
        pvalue = jl.bootstrap(fit, interest, test.null, reps=reps, seed=1, workers=1).pvalue
        if pvalue < 0.07:
            break
    return pvalue


def examine(name, analysis, interest, nulls):
    """What happened to one analysis, as counts. Each fault is printed."""
    found = Counter(analyses=1)

    def fault(kind, detail=""):
        found[kind] += 1
        print(f"  {kind}: {name} {detail}", flush=True)

    if not analysis.fit.converged:
        fault("not converged")
        return found
    row, said = analysis.tests[DEFAULT], SAID & {note.code for note in analysis.notes}
    if np.isnan([row.pvalue, row.lower, row.upper]).any():
        fault("NaN default", row)
    found["more than four notes"] += len(analysis.notes) > 4
    for null in nulls:
        test = analysis.fit.test(interest, null)
        pvalues = {method: each.pvalue for method, each in test.statistics.items()}
        found["tests"] += 1
        if math.isnan(pvalues[DEFAULT]):
            fault("NaN default", f"at {null}: {test.r.flags}")
        if pvalues[DEFAULT] < 0.05 and row.lower < null < row.upper:
            fault("rejected inside, " + ("said" if said else "NOT SAID"), f"at {null}")
        significant = [m for m in (DEFAULT, "rstar_boundary") if pvalues[m] < 0.05]
        if significant:
            plain = bootstrap(analysis.fit, interest, test)
        for method in significant:
            found[f"significant by {method}"] += 1
            if plain > 0.15 and method == DEFAULT:
                flags = test.statistics[DEFAULT].flags
                fault(f"false alarms by {method}", f"at {null}: {plain:.3f} {pvalues} {flags}")
            elif plain > 0.15:
                found[f"false alarms by {method}"] += 1
    return found


def lengths(analyse):
    """Each interval's length over that of r, where both are finite."""
    tests = [analyse(rows, calibrate=999)[0].tests for _, rows in list(data_sets("blocks"))[::6]]
    methods = ["r", "rstar_boundary", DEFAULT, "calibrated"]
    length = pd.DataFrame({m: [each[m].upper - each[m].lower for each in tests] for m in methods})
    ratios = length[np.isfinite(length).all(axis=1)].div(length.r, axis=0).dropna()
    print(f"{analyse.__name__}: {len(length)} blocks, {len(ratios)} with all limits finite")
    print(ratios.quantile([0.25, 0.5, 0.75]).round(2), "\nunbounded", dict(np.isinf(length).sum()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    for kind in sys.argv[1:] or ["blocks", "whole"]:
        for analyse in (slope, mean_effect):
            if kind == "lengths":
                lengths(analyse)
                continue
            total = Counter()
            for name, rows in data_sets(kind):
                total.update(examine(name, *analyse(rows)))
            print(f"{analyse.__name__}, {kind}: {dict(sorted(total.items()))}", flush=True)
    print(f"{time.process_time():.0f} s of CPU time")
