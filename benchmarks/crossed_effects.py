"""One large unit: lme4's Penicillin data as a single vector of 144, beside lme4 itself.

    python benchmarks/crossed_effects.py

It needs R with lme4. Both sides fit by maximum likelihood and profile the mean's interval, warm.
"""

import io
import statistics
import subprocess
import time

import jax.numpy as jnp
import pandas as pd

import jaxlik as jl

IN_R = """
suppressMessages(library(lme4))
work <- function() {
  fit <- lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin, REML = FALSE)
  suppressMessages(confint(fit, "(Intercept)"))
}
limits <- work()
cat(median(replicate(5, system.time(work())[["elapsed"]])), limits, "\n")
write.csv(Penicillin, row.names = FALSE)
"""


def main():
    first, table = subprocess.check_output(["Rscript", "-e", IN_R], text=True).split("\n", 1)
    their_seconds, *their_limits = map(float, first.split())
    frame = pd.read_csv(io.StringIO(table))
    same = {name: frame[name].to_numpy(str) for name in ("plate", "sample")}
    same = {name: labels[:, None] == labels for name, labels in same.items()}
    model = jl.GaussianModel(
        {
            "mu": jl.real(0.0),
            "plate": jl.nonnegative(1.0),
            "sample": jl.nonnegative(1.0),
            "sigma2": jl.positive(1.0),
        },
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: sum(p[n] * same[n] for n in same) + p["sigma2"] * jnp.eye(len(frame)),
    )
    rounds = []
    for _ in range(6):
        start = time.perf_counter()
        fit = model.fit(frame["diameter"].to_numpy()[None])
        default = fit.interval("mu")
        rounds.append(time.perf_counter() - start)
    ours = statistics.median(rounds[1:])
    print(f"lme4:   {their_seconds:.2f} s, limits {their_limits}")
    print(
        f"jaxlik: {ours:.2f} s, {ours / their_seconds:.1f} times lme4 ({rounds[0]:.1f} s at first)"
    )
    print(f"limits by r {tuple(fit.interval('mu', method='r'))}, by default {tuple(default)}")


if __name__ == "__main__":
    main()
