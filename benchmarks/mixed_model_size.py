"""Error rates and time for a small unbalanced mixed model, beside Kenward-Roger and statsmodels.

Nine clusters of 2 to 10 outcomes are in three arms, which do not differ. Every method tests the
second arm against the first, and all three arms jointly, on the same data sets.
It needs statsmodels, and R with lme4 and pbkrtest.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM

import jaxlik as jl

SIZES = [2, 3, 10, 2, 4, 7, 3, 5, 8]
CLUSTER = np.repeat(np.arange(len(SIZES)), SIZES)
DESIGN = pd.DataFrame(
    {
        "cluster": CLUSTER,
        "second": 1 * (CLUSTER // 3 == 1),
        "third": 1 * (CLUSTER // 3 == 2),
        "time": np.concatenate([np.arange(size) for size in SIZES]),
    }
)
X = np.column_stack([np.ones(len(DESIGN)), DESIGN[["second", "third", "time"]]])
MODEL = jl.RandomInterceptModel(
    {"beta": jl.real(np.zeros(4)), "tau2": jl.nonnegative(1.0), "sigma2": jl.positive(1.0)},
    mean=lambda p, x: x["X"] @ p["beta"],
    within=lambda p, x: p["sigma2"],
    between=lambda p, x: p["tau2"],
)
UNITS = jl.units(DESIGN.assign(y=0.0), "cluster", "y", matrices={"X": X})
ARMS = ["beta[1]", "beta[2]"]
PAIRS = {"Wald": ("wald", "wald"), "r, w": ("r", "w"), "r*, w*": ("rstar_guarded", "wstar")}


def as_table(y):
    table = np.zeros(y.shape[:-1] + UNITS.observed.shape)
    table[..., UNITS.observed] = y
    return table


def by_jaxlik(y):
    """Each method's normal statistic for one arm, and its p-value for both."""
    fit = MODEL.fit(as_table(y), {"X": UNITS.covariates["X"]}, UNITS.observed)
    one, both = fit.test("beta[1]").statistics, fit.joint_test(ARMS).statistics
    return [(one[scalar].statistic, both[joint].pvalue) for scalar, joint in PAIRS.values()]


def in_batches(outcomes):
    given = {"observed": UNITS.observed, "shared": {"X": UNITS.covariates["X"]}}
    one, both = (
        MODEL.fit_batch(as_table(outcomes), interest=each, **given).statistics
        for each in (ARMS[0], ARMS)
    )
    return np.column_stack([one["rstar_guarded"], stats.chi2.sf(both["wstar"], 2)])


def by_statsmodels(y):
    try:
        fit = MixedLM(y, X, CLUSTER).fit()
        arms, covariance = fit.fe_params[1:3], np.asarray(fit.cov_params())[1:3, 1:3]
        return fit.tvalues[1], stats.chi2.sf(arms @ np.linalg.solve(covariance, arms), 2)
    except np.linalg.LinAlgError:
        return np.nan, np.nan


def by_kenward_roger(outcomes):
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("design.csv", "outcomes.csv", "results.txt")]
        DESIGN.to_csv(files[0], index=False)
        np.savetxt(files[1], outcomes, delimiter=",")
        command = ["Rscript", Path(__file__).with_suffix(".R"), *files]
        seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        return np.genfromtxt(files[2]), seconds


def timed(method, outcomes):
    started = time.process_time()
    return np.array([method(y) for y in outcomes]), time.process_time() - started


def row(name, results, seconds):
    defined = results[np.isfinite(results).all(axis=1)]
    z, pvalue = defined.T
    shares = [np.mean(each) for each in (z > 1.959964, z < -1.959964, pvalue < 0.05)]
    return [name, len(defined), *shares, 1e3 * seconds / len(results)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=800, help="data sets for all methods")
    parser.add_argument("--more", type=int, default=4200, help="further ones for jaxlik alone")
    parser.add_argument("--tau2", type=float, default=0.5, help="the residual variance is 1")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    noise = np.random.default_rng(1).normal(size=(options.reps + options.more, 9 + len(X)))
    outcomes = np.sqrt(options.tau2) * noise[:, CLUSTER] + noise[:, 9:]
    shared = outcomes[: options.reps]

    first = timed(by_jaxlik, outcomes[:1])[1]
    ours, seconds = timed(by_jaxlik, shared)
    rows = [row(f"jaxlik {name}", ours[:, k], seconds) for k, name in enumerate(PAIRS)]
    rows.append(row("Kenward-Roger", *by_kenward_roger(shared)))
    rows.append(row("statsmodels Wald", *timed(by_statsmodels, shared)))
    if options.more:
        started = time.process_time()
        ours = in_batches(outcomes)
        rows.append(row("jaxlik r*, w*, batch", ours, time.process_time() - started))
    columns = ["method", "data sets", "error_lower", "error_upper", "joint size", "CPU ms"]
    print(pd.DataFrame(rows, columns=columns).round(3).to_string(index=False))
    print(f"Nominal: 0.025, 0.025, 0.05. jaxlik's first call took {first:.1f} s of CPU.")


if __name__ == "__main__":
    main()
