"""How long linear mixed models take, beside lme4 and nlme in the same run.

    python benchmarks/mixed_speed.py [exam] [command] [study] [visits] [crossed]

It needs R with lme4, nlme, pbkrtest and mlmRev. Times are by the clock, so run it on a quiet
machine. A first time starts from an empty cache.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxlik as jl

EXAM = "normexam ~ standLRT + sex + (standLRT | school)"
CLUSTER_SIZES = [2, 3, 10, 2, 4, 7, 3, 5, 8]


def exam(folder):
    """Random slopes for 65 schools of 2 to 198 pupils. Both sides start from the data frame."""
    frame = pd.read_csv(folder / "Exam.csv")
    larger = pd.concat([frame] * 10, ignore_index=True)
    larger["normexam"] += np.random.default_rng(0).normal(scale=0.3, size=len(larger))
    larger.to_csv(folder / "larger.csv", index=False)

    def fit(frame):
        X = np.column_stack([np.ones(len(frame)), frame.standLRT, frame.sex == "M"])
        design = jl.MixedDesign(X, random=jl.RandomEffects("G", frame.school, X[:, :2]))
        return design.fit(frame.normexam).reml(["beta"])

    fitting, of_larger = warm(lambda: fit(frame), 9), warm(lambda: fit(larger), 9)
    # A result remembers its constrained fits, so each round takes a new one.
    fits = [fit(frame) for _ in range(6)]
    interval = warm(lambda: fits.pop().interval("beta[1]"), 5)
    theirs = in_r(folder, "exam")
    report("Exam, a warm fit by REML", fitting, "lmer", theirs[0])
    report("Exam, an r* interval", interval, "lme4's profile interval", theirs[1])
    report("Exam with ten times the rows, a warm fit", of_larger, "Exam itself", fitting)
    report("The same", of_larger, "lmer", theirs[2])


def command(folder):
    """Everything that the command prints: the tests, and seven intervals."""
    cache, file = folder / "exam cache", folder / "Exam.csv"
    report("The command on Exam, first", run_command(cache, file, EXAM))
    later = statistics.median(run_command(cache, file, EXAM) for _ in range(3))
    report("The command on Exam, later", later)
    report("The command with one more term", run_command(cache, file, EXAM + " + schavg"))


def study(folder):
    """Nine unequal clusters in three arms: r* and Kenward and Roger's test of one arm, by REML."""
    cluster = np.repeat(np.arange(len(CLUSTER_SIZES)), CLUSTER_SIZES)
    frame = pd.DataFrame(
        {
            "second": 1 * (cluster // 3 == 1),
            "third": 1 * (cluster // 3 == 2),
            "time": np.concatenate([np.arange(size) for size in CLUSTER_SIZES]),
        }
    )
    frame.assign(cluster=cluster).to_csv(folder / "clusters.csv", index=False)
    design = jl.MixedDesign(frame.assign(one=1), random=jl.RandomEffects("tau2", cluster))
    truth, reps = {"beta": np.zeros(4), "sigma2": 1.0, "tau2": 0.5}, 20_000

    def run():
        jl.simulate(
            design.model, "beta[0]", truth, covariates=design.covariates, reps=reps, reml=["beta"]
        )

    report(f"A study of {reps:,} data sets, first", seconds(run))
    ours, (theirs,) = reps / warm(run, 3), in_r(folder, "study")
    print(f"The same, warm: {ours:,.0f} data sets a second; lme4 and pbkrtest: {1 / theirs:.0f}")


def visits(folder):
    """A trial with dropout, and an unstructured covariance."""
    for patients, count in [(200, 4), (1000, 10)]:
        frame, title = trial(patients, count), f"{patients} patients at {count} visits"
        frame.to_csv(file := folder / "trial.csv", index=False)
        at_visit = np.eye(count)[frame.visit - 1]
        X = np.column_stack([frame.baseline, at_visit, at_visit * frame.arm.to_numpy()[:, None]])

        def fit(frame=frame, X=X):
            repeated = jl.RepeatedMeasures("us", frame.id, frame.visit)
            return jl.MixedDesign(X, repeated=repeated).fit(frame.y).reml(["beta"])

        report(f"{title}, a first fit by REML", seconds(fit))
        # gls would take many minutes over the 55 covariances of ten visits.
        peer = ("nlme's gls", *in_r(folder, "visits")) if count == 4 else ()
        report(f"{title}, a warm fit", warm(fit, 3), *peer)
        fits, last = [fit() for _ in range(4)], f"beta[{2 * count}]"
        report(f"{title}, a test", warm(lambda fits=fits, last=last: fits.pop().test(last), 1))
        report(f"{title}, an interval", warm(lambda f=fits, last=last: f.pop().interval(last), 1))
        cache, formula = folder / f"{title} cache", "y ~ baseline + arm * C(visit) + us(visit | id)"
        for when in ("first", "later"):
            report(f"{title}, the command, {when}", run_command(cache, file, formula))


def crossed(folder):
    """3,435 pupils of 148 primary and 19 secondary schools, which stay one wide unit."""
    frame = pd.read_csv(folder / "ScotsSec.csv")

    def fit():
        X = np.column_stack([np.ones(len(frame)), frame.verbal, frame.sex == "M"])
        terms = [jl.RandomEffects(name, frame[name]) for name in ("primary", "second")]
        return jl.MixedDesign(X, random=terms).fit(frame.attain).reml(["beta"])

    report("ScotsSec, a warm fit by REML", warm(fit, 3), "lmer", *in_r(folder, "crossed"))


def trial(patients, count):
    """Three patients in ten drop out, at any visit."""
    random = np.random.default_rng(1)
    patient, visit = np.divmod(np.arange(patients * count), count)
    correlation = 0.3 + 0.7 * 0.7 ** abs(np.subtract.outer(np.arange(count), np.arange(count)))
    noise = random.multivariate_normal(np.zeros(count), correlation, patients).ravel()
    baseline, arm = random.normal(size=patients)[patient], patient % 2
    y = 0.5 * baseline + 0.3 * arm * visit / count + noise * np.sqrt(1 + visit / count)
    stays = np.where(random.random(patients) < 0.7, count, random.integers(1, count, patients))
    frame = pd.DataFrame({"id": patient, "visit": visit + 1, "arm": arm, "baseline": baseline})
    return frame.assign(y=y)[visit < stays[patient]]


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def warm(work, rounds):
    work()
    return statistics.median(seconds(work) for _ in range(rounds))


def run_command(cache, file, formula):
    line = [sys.executable, "-m", "jaxlik", "mixed", str(file), "--formula", formula]
    settings = os.environ | {"JAXLIK_CACHE": str(cache)}
    return seconds(lambda: subprocess.run(line, env=settings, check=True, capture_output=True))


def in_r(folder, part):
    line = ["Rscript", str(Path(__file__).with_suffix(".R")), str(folder), part]
    printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    return [float(each) for each in printed.split()]


def report(what, ours, peer=None, theirs=None):
    beside = f", which is {ours / theirs:.2f} times {peer} ({theirs:.3g} s)" if peer else ""
    print(f"{what}: {ours:.3g} s{beside}", flush=True)


PARTS = {part.__name__: part for part in (exam, command, study, visits, crossed)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", jl.JaxlikWarning)
    with tempfile.TemporaryDirectory() as name:
        os.environ["JAXLIK_CACHE"] = str(Path(name) / "cache")
        in_r(Path(name), "data")
        for part in chosen:
            PARTS[part](Path(name))


if __name__ == "__main__":
    main()
