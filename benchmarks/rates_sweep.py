"""The score intervals against slower, separate computations, on small and on extreme tables.

    python benchmarks/rates_sweep.py

1. Z at each limit, recomputed from the paper's formulas in 60-digit decimals, is the quantile.
2. No point of a dense grid outside an interval is accepted, and none is a root nearer to the
   crude estimate than the estimate is.
3. The same for the limits of random sets of strata.
"""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from jaxlik import InputError
from jaxlik.plugins import rates
from jaxlik.plugins.rates.contrasts import comparison_of
from jaxlik.plugins.rates.counts import checked_counts
from jaxlik.plugins.rates.score import ScoreMethod
from jaxlik.toolkit.pooling import critical_value

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rates_oracle import exact_z, extreme_tables, small_tables

CONTRASTS = [(c, f) for f in ("binomial", "poisson") for c in ("rd", "rr")] + [("or", "binomial")]
LEVELS = (0.3, 0.6, 0.71, 0.95, 0.99, 0.9999, 1 - 1e-12)
OFFSETS = np.geomspace(1e-7, 20, 400)


def worst_z_error(contrast, family, method):
    tables = extreme_tables(family, 150, seed=1)
    result = rates.interval(*tables, contrast=contrast, family=family, method=method)
    errors = []
    for limits, target in ((result.lower, -ndtri(0.025)), (result.upper, ndtri(0.025))):
        for table, limit in zip(tables.T, limits, strict=True):
            if np.isinf(limit) or (contrast, limit) in (("rr", 0), ("or", 0)):
                continue
            if (contrast, family, abs(limit)) == ("rd", "binomial", 1):
                continue
            # A limit is a double: allow for what its last few bits do to Z.
            near = limit + 16 * np.spacing(abs(limit)) * np.array([-1, 1])
            low, high = sorted(exact_z(table, theta, contrast, family, method) for theta in near)
            errors.append(max(low - target, target - high, 0))
    return max(errors)


def grid_about(crude, contrast, family):
    offsets = np.concatenate([-OFFSETS[::-1], OFFSETS])
    if contrast != "rd":
        return np.where(np.isfinite(np.log(crude)), crude, 1.0)[:, None] * np.exp(offsets)
    grid = crude[:, None] + offsets
    return grid.clip(-1 + 1e-12, 1 - 1e-12) if family == "binomial" else grid


def z_on_grid(tables, grid, options):
    """Without solving for the limits at every point, as `interval` would."""
    comparison = comparison_of(options["contrast"], options["family"])
    method = ScoreMethod(comparison, "scas", cc=options["cc"], or_bias=options["or_bias"])
    return method.statistic(grid, checked_counts(comparison, *tables[:, :, None, None]))


def grid_faults(tables, **options):
    crude = rates.interval(*tables, **options).crude
    tables, crude = tables[:, ~np.isnan(crude)], crude[~np.isnan(crude)]
    grid = grid_about(crude, options["contrast"], options["family"])
    z = z_on_grid(tables, grid, options)
    missed = 0
    for level in LEVELS:
        result = rates.interval(*tables, level=level, **options)
        outside = (grid < result.lower[:, None]) | (grid > result.upper[:, None])
        missed += (outside & (np.abs(z) < -ndtri((1 - level) / 2) - 1e-6)).any(1).sum()
    if options["cc"]:
        return missed, 0
    scale = (lambda theta: theta) if options["contrast"] == "rd" else np.log
    distance = np.abs(scale(grid) - scale(crude)[:, None])
    farther_end = np.maximum(distance[:, 1:], distance[:, :-1])
    nearer = farther_end < np.abs(scale(result.estimate) - scale(crude))[:, None] * (1 - 1e-6)
    return missed, (nearer & (z[:, 1:] * z[:, :-1] < 0)).any(1).sum()


def random_strata(rng, family):
    """Sparse, or extreme, or ordinary."""
    k, kind = rng.integers(2, 7), rng.integers(3)
    if kind == 0:
        return extreme_tables(family, k, rng.integers(2**31))
    n = rng.integers(1, (12, 200)[kind - 1], (2, k))
    x = rng.binomial(n, rng.random((2, k)) ** rng.choice([0.3, 1, 4]))
    return np.array([x[0], n[0], x[1], n[1]], float)


def stratified_faults(contrast, family, method, weights, count=40):
    rng, faults = np.random.default_rng(1), 0
    comparison = comparison_of(contrast, family)
    for _ in range(count):
        strata = random_strata(rng, family)
        try:
            result = rates.stratified(
                *strata, contrast=contrast, family=family, method=method, weights=weights
            )
        except InputError:  # too few informative strata for TDAS
            continue
        if result.k < 2 or result.mark == "withheld":
            continue
        status = np.array(result.strata.status)
        counts = checked_counts(comparison, *strata).plus_half(
            comparison.family, status == "adjusted"
        )
        counts = counts.take(np.flatnonzero(status != "dropped")).reshape(1, result.k)
        grid = grid_about(np.array([result.estimate]), contrast, family)[0]
        critical = critical_value(0.95, result.df)
        z = ScoreMethod(comparison, method, weights).statistic(grid, counts, critical)
        outside = (grid < result.lower) | (grid > result.upper)
        outside &= "disconnected" not in result.flags
        ordered = result.lower <= result.estimate <= result.upper or "zero_width" in result.flags
        if not ordered or np.isnan(result.Q) or np.any(outside & (np.abs(z) < critical - 1e-6)):
            faults += 1
            print("  ", strata.tolist(), result.lower, result.estimate, result.upper)
    return faults


def main():
    warnings.simplefilter("ignore")
    failed = False
    for (contrast, family), method in itertools.product(CONTRASTS, ("scas", "mn")):
        error = worst_z_error(contrast, family, method)
        failed |= not error < 1e-8
        print(f"{family} {contrast} {method}: Z at the limits is off by at most {error:.1e}")

    small = small_tables(20)
    has_zero = np.minimum(small[0::2], small[1::2] - small[0::2]).min(0) == 0
    small = small[:, np.random.default_rng(1).random(len(has_zero)) < np.where(has_zero, 0.2, 0.03)]
    sizes = (1, 2, 6, 58, 1000, 10**6)
    arms = [(x, n) for n in sizes for x in {0, 1, 2, 5, n - 2, n - 1, n} if 0 <= x <= n]
    lopsided = np.array([(*a, *b) for a in arms for b in arms], float).T
    tables = np.hstack([small, lopsided])
    for (contrast, family), cc, or_bias in itertools.product(CONTRASTS, (0, 0.5), (False, True)):
        if contrast == "or" or not or_bias:
            options = {"contrast": contrast, "family": family, "cc": cc, "or_bias": or_bias}
            missed, nearer = grid_faults(tables, **options)
            failed |= bool(missed or nearer)
            print(
                f"{family} {contrast} cc={cc} or_bias={or_bias}: of {tables.shape[1]} tables at"
                f" {len(LEVELS)} levels, {missed} accept a θ outside, {nearer} have a nearer root"
            )

    pooling = [("scas", "mh"), ("scas", "ivs"), ("mn", "mn"), ("tdas", "ivs"), ("tdas", "mh")]
    for (contrast, family), (method, weights) in itertools.product(CONTRASTS, pooling):
        faults = stratified_faults(contrast, family, method, weights)
        failed |= bool(faults)
        print(f"{family} {contrast} {method} {weights}: {faults} faults in 40 sets of strata")
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
