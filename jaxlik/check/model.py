"""A model's self-check: the engine's values against finite differences and simulation."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.calls import user_call
from jaxlik.check import monte_carlo
from jaxlik.check.derived import (
    EXPECTATIONS,
    OF_TWO_POINTS,
    Derived,
    checked_likelihood,
)
from jaxlik.check.differences import differentiate
from jaxlik.check.points import beyond, in_pairs, scatter
from jaxlik.check.report import CheckEntry, CheckReport, entries_of
from jaxlik.errors import InputError, check_count
from jaxlik.inference.likelihood import Likelihood

_POINTS_OF_EACH_KIND = 3

# As shares of an entry's scale: the least and the most that a finite difference may be off by,
# and what rounding adds to a simulated mean that has no Monte Carlo error.
_DIFFERENCE_TOLERANCES = (1e-6, 1e-2)
_EXACT_MEAN_ROUNDING = 1e-8

# With fewer draws of its own, a simulated family's errors are too skewed for z-scores.
_FAMILY_DRAWS_FOR_Z = 1000

_DERIVATIVE = (
    "automatic and numerical derivatives differ; look for a kink, a stop_gradient or a custom "
    "derivative in the model"
)
_SAMPLER = (
    "the sampler does not draw from the density, or the density lacks a term that depends on the "
    "parameters, or is not smooth in them"
)
_EXPECTATION = "the expected log-density does not agree with the sampler and the density"
_NO_EXPECTATION = "expected_logpdf is not the mean of a log-density"
_IMPOSSIBLE_DRAW = (
    "the sampler drew an outcome whose log-density, or a derivative of it, is not finite"
)


class _Simulated(NamedTuple):
    """A simulated value that should equal `derived`, at each of `points`."""

    quantity: str
    points: np.ndarray
    value: np.ndarray
    derived: np.ndarray
    se: np.ndarray
    cause: str


@user_call("Checking")
def self_check(lik: Likelihood, *, seed: int = 0, draws: int | None = None) -> CheckReport:
    """Check a model against itself, by routes that the engine does not take.

    Finite differences check the score and the observed information. Simulated data check the
    Bartlett identities, the expected information, S and q, and so that the sampler matches the
    density.

    Args:
        lik: From `model.likelihood`.
        seed: Decides the points and the simulated data.
        draws: The data sets at each point; by default 20,000 for up to 50 units, and fewer beyond.

    Example:
        >>> import jaxlik as jl
        >>> model = jl.PoissonModel({"mean": jl.positive()}, lambda p, x: p["mean"])
        >>> lik = model.likelihood([3, 1, 4])
        >>> jl.self_check(lik, draws=500).ok
        True
    """
    lik = checked_likelihood(lik)
    check_count("seed", seed, minimum=0)
    can_sample = lik._engine.objective.family.can_sample
    if draws is not None:
        check_count("draws", draws, minimum=monte_carlo.FEWEST_DRAWS)
        if not can_sample:
            raise InputError("draws is for a model that has a sampler, and this one has none")
    rng = np.random.default_rng(seed)
    derived = Derived(lik, draws or monte_carlo.default_draws(lik), rng)
    near, far = (scatter(lik, _POINTS_OF_EACH_KIND, rng, near=each) for each in (True, False))
    thetas = np.concatenate([near, far])
    entries = [
        *_by_differences(derived, "score", lik.loglik, thetas),
        *_by_differences(
            derived, "observed_information", lambda t: -np.asarray(lik.score(t)), thetas
        ),
    ]
    if not lik._engine.expectations.available:
        note = (
            "The model is a log-density alone, so only its derivatives were checked. Give it "
            "`support` or `sample` to check that it is a density."
        )
        return CheckReport("Self-check", tuple(entries), (note,))
    if not can_sample:
        note = (
            "The model has no sampler, so nothing was simulated: expected_logpdf was checked "
            "against the Bartlett identities, but not against logpdf."
        )
        return CheckReport("Self-check", (*entries, *_without_sampler(derived, thetas)), (note,))

    simulated, notes = _by_simulation(derived, near, far)
    if not all(entry.ok for entry in simulated):
        derived.redraw()
        simulated, notes = _by_simulation(derived, near, far)
    return CheckReport("Self-check", (*entries, *simulated), tuple(notes))


def _by_simulation(
    derived: Derived, near: np.ndarray, far: np.ndarray
) -> tuple[list[CheckEntry], list[str]]:
    """The entries, and the notes on them."""
    pairs, own_draws = in_pairs(near), derived.lik._engine.expectations.draws
    simulated, notes = [*_identities(derived, pairs), *_overlaps(derived, near, far)], []
    if own_draws:
        ending = f"from fewer than {_FAMILY_DRAWS_FOR_Z} draws, and were not compared"
        if own_draws >= _FAMILY_DRAWS_FOR_Z:
            simulated += _expectations(derived, pairs, derived.draws / own_draws)
            ending = "and their z-scores allow for that error too"
        notes.append(f"The model's own S, q and expected information are simulated, {ending}.")
    else:
        simulated += _expectations(derived, pairs, 0.0)

    count = sum(each.value.size for each in simulated)
    critical, entries = monte_carlo.critical_z(count), []
    for quantity, points, value, right, se, cause in simulated:
        found = entries_of(quantity, derived.lik.names, points, value, right, critical * se, se)
        entries += [
            _explained(entry, cause if np.isfinite(entry.value) else _IMPOSSIBLE_DRAW)
            for entry in found.values()
        ]
    summary = (
        f"{count} z-scores, from {derived.draws:,} data sets at each point. The limit is |z| = "
        f"{critical:.1f}, and a failure is reported only if fresh data sets fail again."
    )
    return entries, [summary, *notes]


def _by_differences(
    derived: Derived, quantity: str, antiderivative: Callable[..., Any], thetas: np.ndarray
) -> list[CheckEntry]:
    value, error = np.stack(
        [differentiate(antiderivative, theta, derived.steps(theta)) for theta in thetas], axis=1
    )
    right = derived.at(quantity, thetas[:, None])
    size = np.abs(right.value) + right.scale
    tolerance = np.clip(10 * error, *(share * size for share in _DIFFERENCE_TOLERANCES))
    found = entries_of(quantity, derived.lik.names, thetas[:, None], value, right.value, tolerance)
    return [_explained(entry, _DERIVATIVE) for entry in found.values()]


def _identities(derived: Derived, pairs: np.ndarray) -> Iterator[_Simulated]:
    """Bartlett's: the score has mean 0, and its square has the mean of the observed information."""
    hats = pairs[:, :1]
    for quantity, statistic in [("bartlett_1", "score"), ("bartlett_2", "bartlett")]:
        value, se = np.stack([derived.moments(pair)[statistic] for pair in pairs], axis=1)
        se = se + _EXACT_MEAN_ROUNDING * derived.scale(statistic, hats)
        yield _Simulated(quantity, hats, value, np.zeros(value.shape), se, _SAMPLER)


def _overlaps(derived: Derived, near: np.ndarray, far: np.ndarray) -> Iterator[_Simulated]:
    """Integrals against fg / (f + g), by draws from the density f and again by draws from g.

    They see faults in a sampler's shape that leave the score's first two moments right.
    """
    pairs = np.array([[a, beyond(derived.lik, a, b)] for a, b in zip(near, far, strict=True)])
    both_ways = [
        [derived.simulate(monte_carlo.overlaps, pair) for pair in ordered]
        for ordered in (pairs, pairs[:, ::-1])
    ]
    for statistic, sign in [("overlap", 1), ("tilt", -1)]:
        (value, se), (other, other_se) = (
            np.stack([each[statistic] for each in found], axis=1) for found in both_ways
        )
        se = (
            np.hypot(se, other_se) + 4 / derived.draws
        )  # where the densities barely meet, one draw counts
        yield _Simulated(statistic, pairs, value, sign * other, se, _SAMPLER)


def _expectations(derived: Derived, pairs: np.ndarray, excess: float) -> Iterator[_Simulated]:
    """`excess` is the engine's Monte Carlo variance as a multiple of ours."""
    for quantity in EXPECTATIONS:
        points = pairs if quantity in OF_TWO_POINTS else pairs[:, :1]
        value, se = np.stack([derived.moments(pair)[quantity] for pair in pairs], axis=1)
        right = np.array([derived.from_engine(quantity, thetas) for thetas in points])
        se = se * np.sqrt(1 + excess) + _EXACT_MEAN_ROUNDING * derived.scale(quantity, points)
        yield _Simulated(quantity, points, value, right, se, _EXPECTATION)


def _without_sampler(derived: Derived, thetas: np.ndarray) -> Iterator[CheckEntry]:
    """Bartlett's identities, with the expected log-density's derivatives in place of draws."""
    lik, points = derived.lik, thetas[:, None]
    expected, data = lik._engine.objective.expected_loglik, lik._data
    slope, hessian = (jax.jit(derivative(expected, 1)) for derivative in (jax.grad, jax.hessian))
    information = derived.at("expected_information", points)
    for quantity, value, scale in [
        ("bartlett_1", [slope(t, t, data) for t in thetas], derived.scale("score", points)),
        (
            "bartlett_2",
            information.value + [hessian(t, t, data) for t in thetas],
            information.scale,
        ),
    ]:
        tolerance = _DIFFERENCE_TOLERANCES[0] * scale
        found = entries_of(quantity, lik.names, points, np.array(value), 0 * scale, tolerance)
        yield from (_explained(entry, _NO_EXPECTATION) for entry in found.values())


def _explained(entry: CheckEntry, cause: str) -> CheckEntry:
    return entry if entry.ok else dataclasses.replace(entry, explanation=cause)
