"""A model's self-check: the engine's values against finite differences and simulation."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxlik.check import monte_carlo
from jaxlik.check.derived import EXPECTATIONS, OF_TWO_POINTS, Derived, checked_likelihood
from jaxlik.check.differences import differentiate
from jaxlik.check.points import scatter
from jaxlik.check.report import CheckEntry, CheckReport, entries_of
from jaxlik.errors import InputError, check_count
from jaxlik.inference.likelihood import Likelihood
from jaxlik.models.custom import Custom

_POINTS = 3

# As shares of an entry's scale: the least and the most that a finite difference may be off by,
# and what rounding adds to a simulated mean that has no Monte Carlo error.
_DIFFERENCE_TOLERANCES = (1e-6, 1e-2)
_ROUNDING = 1e-8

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
_NOT_FINITE = "the sampler drew an outcome whose log-density, or a derivative of it, is not finite"


@dataclasses.dataclass(frozen=True)
class _Simulated:
    """A simulated value that should equal `derived`, at each of `points`."""

    quantity: str
    points: np.ndarray
    value: np.ndarray
    derived: np.ndarray
    se: np.ndarray
    cause: str


def self_check(lik: Likelihood, *, seed: int = 0, draws: int | None = None) -> CheckReport:
    """Check a model against itself, by routes that the engine does not take.

    Finite differences check the score and the observed information. Simulated data check the
    Bartlett identities, the expected information, S and q, and so that the sampler matches the
    density. `draws` is the number of data sets at each point; the default is 20,000 for up to
    50 units, and fewer beyond.
    """
    lik = checked_likelihood(lik)
    check_count("seed", seed, minimum=0)
    family = lik._engine.objective.family
    can_sample = not isinstance(family, Custom) or family.sampler is not None
    if draws is not None:
        check_count("draws", draws, minimum=monte_carlo.FEWEST_DRAWS)
        if not can_sample:
            raise InputError("draws is for a model that has a sampler, and this one has none")
    rng, draws = np.random.default_rng(seed), draws or monte_carlo.default_draws(lik)
    derived = Derived(lik, draws, rng)
    hats, tildes = (scatter(lik, _POINTS, rng, near=near) for near in (True, False))
    thetas = np.concatenate([hats, tildes])
    entries = [
        *_by_differences(derived, "score", lik.loglik, thetas),
        *_by_differences(
            derived, "observed_information", lambda t: -np.asarray(lik.score(t)), thetas
        ),
    ]
    if not can_sample:
        note = (
            "The model has no sampler, so nothing was simulated: expected_logpdf was checked "
            "against the Bartlett identities, but not against logpdf."
        )
        return CheckReport("Self-check", (*entries, *_without_sampler(derived, thetas)), (note,))

    pairs = np.stack([hats, tildes], axis=1)
    simulated = [*_identities(derived, pairs), *_overlaps(derived, pairs, draws)]
    notes = []
    if isinstance(family, Custom) and family.simulated:
        if family.draws >= _FAMILY_DRAWS_FOR_Z:
            simulated += _expectations(derived, pairs, draws / family.draws)
            ending = "and their z-scores allow for that error too"
        else:
            ending = f"from fewer than {_FAMILY_DRAWS_FOR_Z} draws, and were not compared"
        notes.append(f"The model's own S, q and expected information are simulated, {ending}.")
    else:
        simulated += _expectations(derived, pairs, 0.0)

    count = sum(each.value.size for each in simulated)
    critical = monte_carlo.critical_z(count)
    for each in simulated:
        found = entries_of(
            each.quantity,
            lik.names,
            each.points,
            each.value,
            each.derived,
            critical * each.se,
            each.se,
        )
        for entry in found.values():
            entries.append(
                _explained(entry, each.cause if np.isfinite(entry.value) else _NOT_FINITE)
            )
    summary = (
        f"{count} z-scores, from {draws:,} data sets at each point. An entry fails beyond |z| = "
        f"{critical:.1f}, which a right model reaches in about one check of "
        f"{1 / monte_carlo.FALSE_ALARM:,.0f}."
    )
    return CheckReport("Self-check", tuple(entries), (summary, *notes))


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
        value, se = np.stack([derived.simulation(pair)[statistic] for pair in pairs], axis=1)
        se = se + _ROUNDING * derived.scale(statistic, hats)
        yield _Simulated(quantity, hats, value, np.zeros(value.shape), se, _SAMPLER)


def _overlaps(derived: Derived, pairs: np.ndarray, draws: int) -> Iterator[_Simulated]:
    """Integrals against fg / (f + g), by draws from the density f and again by draws from g.

    They see faults in a sampler's shape that leave the score's first two moments right.
    """
    for statistic, sign in [("overlap", 1), ("tilt", -1)]:
        (value, se), (other, other_se) = (
            np.stack([derived.simulation(pair)[statistic] for pair in ordered], axis=1)
            for ordered in (pairs, pairs[:, ::-1])
        )
        se = np.hypot(se, other_se) + 4 / draws  # where the densities barely meet, one draw counts
        yield _Simulated(statistic, pairs, value, sign * other, se, _SAMPLER)


def _expectations(derived: Derived, pairs: np.ndarray, excess: float) -> Iterator[_Simulated]:
    """`excess` is the engine's Monte Carlo variance as a multiple of ours."""
    for quantity in EXPECTATIONS:
        points = pairs if quantity in OF_TWO_POINTS else pairs[:, :1]
        value, se = np.stack([derived.simulation(pair)[quantity] for pair in pairs], axis=1)
        right = np.array([derived.from_engine(quantity, thetas) for thetas in points])
        se = se * np.sqrt(1 + excess) + _ROUNDING * derived.scale(quantity, points)
        yield _Simulated(quantity, points, value, right, se, _EXPECTATION)


def _without_sampler(derived: Derived, thetas: np.ndarray) -> Iterator[CheckEntry]:
    """Bartlett's identities, with the expected log-density's derivatives in place of draws."""
    lik, points = derived.lik, thetas[:, None]
    expected = functools.partial(lik._engine.objective.expected_loglik, data=lik._data)
    slope, bend = (jax.jit(derivative(expected, 1)) for derivative in (jax.grad, jax.hessian))
    information = derived.at("expected_information", points)
    for quantity, value, scale in [
        ("bartlett_1", [slope(t, t) for t in thetas], derived.scale("score", points)),
        ("bartlett_2", information.value + [bend(t, t) for t in thetas], information.scale),
    ]:
        tolerance = _DIFFERENCE_TOLERANCES[0] * scale
        found = entries_of(quantity, lik.names, points, np.array(value), 0 * scale, tolerance)
        yield from (_explained(entry, _NO_EXPECTATION) for entry in found.values())


def _explained(entry: CheckEntry, cause: str) -> CheckEntry:
    return entry if entry.ok else dataclasses.replace(entry, explanation=cause)
