"""NIST's 27 nonlinear regressions from both official starts, beside SciPy's least_squares.

Usage: python benchmarks/nist.py FOLDER. The folder holds the .dat files of NIST's Statistical
Reference Datasets, and means.json, which gives each problem's mean as a Python expression.
"""

import json
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxlik as jl

# The start of the variance, and the unit of y.
SETTINGS = [(1.0, 1.0), (1e-3, 1.0), (1e4, 1.0), (1.0, 1e-3), (1.0, 1e3)]
DIGITS = 6


def read(path):
    """The two starts, the certified estimates, the outcome and the covariates."""
    lines = path.read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines[40:60] if re.match(r"\s*b\d+ =", line)]
    table, data = np.array(rows, float).T, np.loadtxt(lines[60:])
    y = np.log(data[:, 0]) if path.stem == "Nelson" else data[:, 0]
    return table[:2], table[2], y, {"x": data[:, 1], "x2": data[:, -1]}


def mean(expression, b, x, xp):
    names = {name: getattr(xp, name) for name in ("exp", "cos", "sin", "arctan", "pi")}
    names |= {"x": x["x"], "x2": x["x2"]}
    return eval(expression, names | {f"b{i + 1}": b[i] for i in range(len(b))})


def model(expression, size):
    return jl.GaussianModel(
        {"b": jl.real(np.ones(size)), "sigma2": jl.positive(1.0)},
        mean=lambda p, x: x["unit"] * mean(expression, p["b"], x, jnp),
        cov=lambda p, x: p["sigma2"],
    )


def verdict(estimates, converged, certified):
    if not converged:
        return "failed"
    return "right" if np.allclose(estimates, certified, rtol=10.0**-DIGITS, atol=0) else "wrong"


def verdicts(path, expression):
    starts, certified, y, x = read(path)
    regression = model(expression, len(certified))
    for number, start in enumerate(starts, 1):
        for variance, unit in SETTINGS:
            covariates = x | {"unit": np.full(len(y), unit)}
            fit = regression.fit(unit * y, covariates, start={"b": start, "sigma2": variance})
            label = f"jaxlik, variance from {variance:g}, y times {unit:g}"
            yield label, number, verdict(fit.params["b"], fit.converged, certified)
        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs", "max_nfev": 10_000}
        for label, options in (("SciPy, defaults", {}), ("SciPy, tightest tolerances", tight)):
            peer = optimize.least_squares(
                lambda b: mean(expression, b, x, np) - y, start, **options
            )
            yield label, number, verdict(peer.x, peer.success, certified)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, counts = Path(sys.argv[1]), {}
    for name, expression in json.loads((folder / "means.json").read_text()).items():
        for label, number, outcome in verdicts(folder / f"{name}.dat", expression):
            counts.setdefault(label, Counter())[outcome] += 1
            if outcome != "right" and label.startswith("jaxlik"):
                print(f"{name} from start {number}: {outcome} ({label})", flush=True)
    print(f"{'':45}{f'right to {DIGITS} digits':>19}{'converged short of that':>25}{'failed':>8}")
    for label, count in counts.items():
        print(f"{label:45}{count['right']:19}{count['wrong']:25}{count['failed']:8}")
