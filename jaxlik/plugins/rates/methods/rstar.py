"""The engine's r* interval and test for a contrast, one table at a time."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from jaxlik.plugins.rates.contrasts import RateComparison
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.families import RateFamily
from jaxlik.plugins.rates.moments import crude
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.plugins.rates.score.scale import WorkingScale


def solve_rstar(
    comparison: RateComparison,
    method: str,
    counts: CountTables,
    level: float,
    nulls: np.ndarray | None,
) -> RateSolution:
    """r* for a flat array of tables. At a zero cell a rate's estimate is on its bound: no r*."""
    estimate = crude(comparison, counts).estimate
    scale = WorkingScale(*comparison.contrast.range)
    uninformative, zero_cell = np.isnan(estimate), counts.smallest_cell(comparison.family) == 0
    limits, z = np.tile([-np.inf, np.inf], (len(estimate), 1)), np.full(len(estimate), np.nan)
    warned, guarded = np.full((2, len(estimate)), False)

    # On the working scale the interest has no bounds, and r* does not depend on the scale.
    interest = _interest(comparison, scale)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlikWarning)  # they return as one flag
        for i in np.flatnonzero(~zero_cell):
            fit = _fit(comparison.family, counts.x[:, i], counts.n[:, i])
            found = fit.interval(interest, level, method)
            limits[i], codes = tuple(found), {note.code for note in found.notes}
            warned[i], guarded[i] = bool(codes - {"guarded"}), "guarded" in codes
            if nulls is not None:
                # Unlike a test, a profile runs on what the interval has compiled.
                at_null = fit.profile(interest, [float(scale.position(nulls[i]))])
                z[i] = at_null.statistics[method][0]
                guarded[i] |= any(
                    n.code == "guarded" and method in n.methods for n in at_null.notes
                )

    lower, upper = scale.value(limits).T
    flags = {
        "no_information": uninformative,
        "zero_cell": zero_cell & ~uninformative,
        "undefined_test": np.isnan(z) & ~zero_cell & (nulls is not None),
        "undefined_limit": np.isnan(lower) | np.isnan(upper),
        "unreliable": warned,
        "guarded": guarded,
    }
    return RateSolution(estimate, lower, upper, z, estimate, flags)


def _fit(family: RateFamily, x: np.ndarray, n: np.ndarray) -> jl.Fit:
    # An arm counts its rarer outcome, as the engine holds no complement of a probability.
    rarer = family.smallest_cell(x, n)
    signs = np.diag(np.where(rarer == x, 1.0, -1.0))
    return _model(family, len(x)).fit(rarer, {"n": n, "arm": signs})


@functools.cache
def _model(family: RateFamily, arms: int) -> jl.Model:
    """Each arm is a unit with a natural parameter of its own."""

    def rate(p: Any, x: Any) -> Any:
        return family.from_natural(p["eta"] @ x["arm"]).p

    def start(y: Any, x: Any) -> dict[str, Any]:
        p, q = family.observed(y, x["n"])
        return {"eta": jnp.log(p / q) @ x["arm"]}

    params = {"eta": jl.real(np.zeros(arms))}
    if family.has_trials:
        return jl.BinomialModel(params, prob=rate, trials=lambda p, x: x["n"], start=start)
    return jl.PoissonModel(params, mean=lambda p, x: x["n"] * rate(p, x), start=start)


def _interest(comparison: RateComparison, scale: WorkingScale) -> str | Callable[[Any], Any]:
    if comparison.arms == 1:
        return "eta[0]"

    def position(p: Any) -> Any:
        rates = [comparison.family.from_natural(eta) for eta in p["eta"]]
        (p1, q1), (p2, q2) = rates
        difference = p1 * q2 - p2 * q1  # p₁ − p₂, with its digits where both are near 1
        if comparison.kind == "rd" and comparison.family.has_trials:
            return jnp.arcsinh(difference / jnp.sqrt((p1 + q2) * (q1 + p2)))  # its atanh
        if comparison.kind == "rr":
            return 2 * jnp.arcsinh(difference / (2 * jnp.sqrt(p1 * p2)))  # log(p₁/p₂)
        return scale.position(comparison.contrast._evaluate(rates), jnp)

    return position
