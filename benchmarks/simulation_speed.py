"""Data sets a second, from generation to statistics, side by side: python simulation_speed.py

jaxlik runs on whatever device JAX finds; the two references always run on the CPU.
"""

import argparse
import time

import hand_kernel
import jax
import jax.numpy as jnp
import numpy as np
import paper_loop

import jaxlik as jl
from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.simulation import SCENARIOS, generate

STUDIES, TAU = 10, 1.2


def typed_cov(p, x):
    b, s = p["beta1"], p["sigma2"]
    return x["gamma"] + jnp.array([[p["tau2"] + b**2 * s, b * s], [b * s, s]])


# As a user would type it, with constant starting values.
TYPED = jl.GaussianModel(
    {
        "beta0": jl.real(0.0),
        "beta1": jl.real(1.0),
        "mu": jl.real(0.0),
        "tau2": jl.nonnegative(0.1),
        "sigma2": jl.nonnegative(1.0),
    },
    mean=lambda p, x: jnp.array([p["beta0"] + p["beta1"] * p["mu"], p["mu"]]),
    cov=typed_cov,
)


def plugin(scenario, reps):
    cells = control_rate.design(scenario=scenario, studies=STUDIES, tau=TAU)
    return measured(control_rate.simulate(cells, reps=reps, progress=False))


def typed(scenario, reps):
    truth = dict(zip(TYPED.names, (*SCENARIOS[scenario], TAU**2, 1.0), strict=True))
    options = {"grid": {"studies": STUDIES}, "generate": generate, "progress": False}
    return measured(jl.simulate(TYPED, "beta1", truth, reps=reps, **options))


def measured(study):
    (cell,) = study.cells
    return cell["reps"] / study.seconds["run"], study.seconds["compile"], cell["coverage"]["rstar"]


def hand(scenario, reps):
    beta0, _, mu = SCENARIOS[scenario]
    started = time.perf_counter()
    hand_kernel.coverage(64, STUDIES, beta0, mu, TAU)
    compiled = time.perf_counter()
    coverage = hand_kernel.coverage(reps, STUDIES, beta0, mu, TAU)
    return reps / (time.perf_counter() - compiled), compiled - started, coverage[3]


def loop(scenario, _reps):
    (beta0, _, mu), rng, started = (
        SCENARIOS[scenario],
        np.random.default_rng(0),
        time.perf_counter(),
    )
    results = [
        paper_loop.statistics(*paper_loop.draw(rng, STUDIES, beta0, mu, TAU)) for _ in range(60)
    ]
    rstar = np.array(results)[:, 2]
    return len(results) / (time.perf_counter() - started), 0.0, np.mean(abs(rstar) <= hand_kernel.Z)


def agreement(scenario):
    """That the three compute the same r*: the share within 1e-4, and the loop's median error."""
    (beta0, _, mu), rng = SCENARIOS[scenario], np.random.default_rng(1)
    draws = [paper_loop.draw(rng, STUDIES, beta0, mu, TAU) for _ in range(5000)]
    y, gamma = map(np.array, zip(*draws, strict=True))
    batch = control_rate.model().fit_batch(y, {"gamma": gamma}, interest="beta1", null=1.0)
    work, variances = (np.ones((8, 5)), np.empty((6, 5, 5))), np.einsum("rnaa->rna", gamma).copy()
    by_hand = [hand_kernel.statistics(*each, *work)[3] for each in zip(y, variances, strict=True)]
    looped = [paper_loop.statistics(*each)[2] for each in draws[:20]]
    rstar = batch.statistics["rstar"]
    return np.mean(abs(by_hand - rstar) < 1e-4), np.nanmedian(abs(looped - rstar[:20]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2**18)
    parser.add_argument("--rounds", type=int, default=3, help="the median round is reported")
    options = parser.parse_args()
    runners = {
        "plugin": plugin,
        "typed by a user": typed,
        "Numba by hand": hand,
        "SciPy loop": loop,
    }
    print(f"JAX {jax.__version__} on {jax.devices()}; n = {STUDIES}, tau = {TAU}")
    for scenario in (1, 4):
        rounds = np.array(
            [
                [run(scenario, options.reps) for run in runners.values()]
                for _ in range(options.rounds)
            ]
        )
        rates = np.median(rounds[:, :, 0], axis=0)
        print(f"\nscenario {scenario}        a second   plugin / this   compile s   r* coverage")
        for name, rate, (_, compiling, coverage) in zip(runners, rates, rounds[0], strict=True):
            print(f"{name:16}{rate:10.0f}{rates[0] / rate:16.2f}{compiling:12.1f}{coverage:14.3f}")
        share, error = agreement(scenario)
        print(f"Numba's r* is within 1e-4 of the plugin's on {share:.2%} of data sets")
        print(f"the loop's r* has a median error of {error:.0e}")


if __name__ == "__main__":
    main()
