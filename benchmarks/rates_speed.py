"""Speed and memory of the rate intervals, beside a loop over statsmodels' score interval.

python benchmarks/rates_speed.py
"""

import resource
import sys
import time
import warnings

import jax
import numpy as np

from jaxlik.plugins import rates

N1, N2 = 150, 50


def best_seconds(work, repeats):
    """The least wall time and the least CPU time of several runs."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return np.min(times, axis=0)


def statsmodels_loop(x1, x2):
    from statsmodels.stats.proportion import confint_proportions_2indep

    failures = 0
    for events1, events2 in zip(x1, x2, strict=True):
        try:
            confint_proportions_2indep(events1, N1, events2, N2, method="score", compare="diff")
        except ValueError:
            failures += 1
    return failures


def main():
    warnings.simplefilter("ignore")
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    x1, x2 = np.indices((N1 + 1, N2 + 1)).reshape(2, -1)
    print(f"first call: {best_seconds(lambda: rates.interval(12, 16, 1, 16), 1)[0]:.2f} s")
    seconds = best_seconds(lambda: rates.interval(12, 16, 1, 16), 20)[0]
    print(f"one table, warm: {1e3 * seconds:.1f} ms")

    before = len(compilations)
    for length in range(1, 7701, 257):
        rates.interval(x1[:length], N1, x2[:length], N2)
    print(f"compilations: {before} at first, {len(compilations) - before} for 30 new lengths")

    rng = np.random.default_rng(1)
    n1, n2 = rng.integers(1, 1000, (2, 1_000_000))
    million = rng.integers(0, n1 + 1), n1, rng.integers(0, n2 + 1), n2
    seconds = best_seconds(lambda: rates.interval(*million), 1)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(f"a million tables: {seconds:.1f} s; the process peaked at {peak:.0f} MB")

    sample = rng.choice(len(x1), 300, replace=False)
    failures = statsmodels_loop(x1[sample], x2[sample])
    rounds = [  # in turn, so that both meet the same load
        (
            len(x1) / best_seconds(lambda: rates.interval(x1, N1, x2, N2), 5),
            len(sample) / best_seconds(lambda: statsmodels_loop(x1[sample], x2[sample]), 1),
        )
        for _ in range(7)
    ]
    ours, theirs = np.median(rounds, axis=0)
    print(f"SCAS RD, all {len(x1)} tables of {N1} and {N2}: {ours[0]:,.0f} tables a second")
    print(f"statsmodels, {len(sample)} of them: {theirs[0]:,.0f} a second ({failures} raised)")
    print(f"ratio: {ours[0] / theirs[0]:.0f} by wall time, {ours[1] / theirs[1]:.0f} by CPU time")

    for family in ("binomial", "poisson"):
        seconds = best_seconds(lambda family=family: rates.coverage(N1, N2, family=family), 2)[0]
        print(f"200 × 200 surface, {family} SCAS RD, warm: {seconds:.1f} s")


if __name__ == "__main__":
    main()
