"""How often 5% tests reject a true null in small mixed models, beside lmerTest and statsmodels.

In each design the last coefficient is tested alone, and the last two jointly. The peers are slow,
so they see only the first data sets of each row; pbkrtest sees a few, to confirm our Kenward-Roger.
It needs statsmodels, and R with lmerTest and pbkrtest.
"""

import argparse
import subprocess
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM

import jaxlik as jl
from jaxlik.plugins import meta

CHECKED = 20


@dataclass
class Design:
    """The random effects are independent, each with the variance of a row; the residual's is 1."""

    X: np.ndarray
    groups: np.ndarray
    Z: np.ndarray
    variances: tuple[float, ...]

    def draw(self, rng, variance, reps):
        effects = rng.normal(size=(reps, self.groups.max() + 1, self.Z.shape[1]))[:, self.groups]
        return np.sqrt(variance) * (effects * self.Z).sum(-1) + rng.normal(size=(reps, len(self.X)))

    def batch(self, y, **options):
        Z = self.Z if self.Z.shape[1] > 1 else None
        design = jl.MixedDesign(self.X, random=[jl.RandomEffects("g", self.groups, Z)])
        return design.model.fit_batch(design.outcomes(y), shared=design.covariates, **options)


@dataclass
class MetaRegression:
    X: np.ndarray
    v: np.ndarray
    variances: tuple[float, ...]

    def draw(self, rng, variance, reps):
        return np.sqrt(self.v + variance) * rng.normal(size=(reps, len(self.v)))

    def batch(self, y, **options):
        shared = {"design": self.X, "v": self.v}
        return meta.model(self.X.shape[1]).fit_batch(y, shared=shared, **options)


def dummies(codes):
    return np.eye(codes.max() + 1)[codes][:, 1:]


def designs():
    plot = np.repeat(np.arange(9), 4)
    split = np.column_stack([np.ones(36), dummies(plot // 3), dummies(plot % 3)])
    cluster = np.repeat(np.arange(9), [2, 3, 10, 2, 4, 7, 3, 5, 8])
    arms = np.column_stack([np.ones(len(cluster)), dummies(cluster // 3)])
    visits = [3, 6, 4, 5, 3, 6, 4, 6, 5]
    subject = np.repeat(np.arange(9), visits)
    times = np.column_stack([np.ones(len(subject)), np.concatenate([np.arange(n) for n in visits])])
    growth = np.column_stack([times, dummies(subject // 3) * times[:, 1:]])
    moderators = np.column_stack([np.ones(10), np.random.default_rng(0).normal(size=(10, 3))])
    return {
        "split plot": Design(split, plot, np.ones((36, 1)), (0.0, 0.3, 2.0)),
        "nine clusters": Design(arms, cluster, np.ones((len(cluster), 1)), (0.0, 0.1, 0.5, 2.0)),
        "random slopes": Design(growth, subject, times, (0.05, 1.0)),
        "meta-regression": MetaRegression(
            moderators, np.geomspace(0.01, 0.4, 10), (0.02, 0.1, 0.5)
        ),
    }


def by_jaxlik(design, y):
    """Each method's p-values, for one coefficient and for two."""
    last = [f"beta[{design.X.shape[1] - k}]" for k in (1, 2)]
    one, two = ({} for _ in range(2))
    for suffix, reml in (("", None), ("_reml", "beta")):
        for found, interest in ((one, last[0]), (two, last)):
            statistics = design.batch(y, interest=interest, reml=reml).statistics
            found |= {method + suffix: values for method, values in statistics.items()}
    pairs = {
        "r, w": ("r", "w"),
        "rstar_guarded, wstar": ("rstar_guarded", "wstar"),
        "rstar_reml, wstar_reml": ("rstar_guarded_reml", "wstar_reml"),
        "kenward_roger": ("kenward_roger_reml",) * 2,
    }
    return {
        name: np.column_stack([stats.chi2.sf(one[scalar] ** 2, 1), stats.chi2.sf(two[joint], 2)])
        for name, (scalar, joint) in pairs.items()
    }


def by_statsmodels(design, y):
    with np.errstate(all="ignore"):
        try:
            fit, size = MixedLM(y, design.X, design.groups, design.Z).fit(), design.X.shape[1]
        except np.linalg.LinAlgError:
            return np.nan, np.nan
        last = slice(size - 2, size)
        gaps, covariance = fit.fe_params[last], fit.cov_params()[last, last]
        return fit.pvalues[size - 1], stats.chi2.sf(gaps @ np.linalg.solve(covariance, gaps), 2)


def by_r(design, y):
    """Satterthwaite's p-values, and pbkrtest's for the first few data sets."""
    frame = pd.DataFrame(design.X).add_prefix("x").assign(g=design.groups, z=design.Z[:, -1])
    random = "(z | g)" if design.Z.shape[1] > 1 else "(1 | g)"
    with tempfile.TemporaryDirectory() as scratch:
        files = [str(Path(scratch, name)) for name in ("design.csv", "y.csv", "out.txt")]
        frame.to_csv(files[0], index=False)
        np.savetxt(files[1], y, delimiter=",")
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, *files[:2], random, str(CHECKED), files[2]], check=True)
        return np.hsplit(np.loadtxt(files[2]), 2)


def sizes(pvalues):
    """Among the data sets on which a method is defined; and on how many it is not."""
    shares = (pvalues < 0.05).sum(axis=0) / np.isfinite(pvalues).sum(axis=0)
    undefined = np.isnan(pvalues).any(axis=1).sum()
    return "{:.3f} / {:.3f}".format(*shares) + f" ({undefined} undefined)" * bool(undefined)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--peer-reps", type=int, default=400)
    parser.add_argument("--only", nargs="*", choices=list(designs()), default=list(designs()))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("Each entry is the size for one coefficient / for two.")
    for number, (name, design) in enumerate(designs().items()):
        for variance in design.variances if name in options.only else ():
            y = design.draw(
                np.random.default_rng([number, int(100 * variance)]), variance, options.reps
            )
            found = by_jaxlik(design, y)
            print(f"{name}, variance {variance}")
            if isinstance(design, Design) and options.peer_reps:
                first = y[: options.peer_reps]
                found["Satterthwaite"], theirs = by_r(design, first)
                found["statsmodels"] = np.array([by_statsmodels(design, each) for each in first])
                gaps = np.abs(found["kenward_roger"][:CHECKED] - theirs[:CHECKED])
                print(f"  p-values differ from pbkrtest's by at most {np.nanmax(gaps):.1e}")
            for method, pvalues in found.items():
                print(f"  {method:<24}{sizes(pvalues)}", flush=True)


if __name__ == "__main__":
    main()
