"""The search for the global maximum: several climbs, one after another, as one repeated step.

The first climb leaves from the starting values. Then each closed bound gets one: from on the
bound if the best point is off it, and from well inside if the best point is on it. The rest leave
from scattered points.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.likelihood.interest import Constraint, Interest
from jaxlik.likelihood.newton import Climb, Newton, Rival, Status, begin
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.numerics.batching import Batch, Single, choose
from jaxlik.numerics.linalg import diagonal

# Two climbs whose log-likelihoods differ by less than this have found the same height.
_SAME_HEIGHT = 1e-8


class Peak(NamedTuple):
    theta: Array
    loglik: Array  # less the family's constant
    status: Array
    evaluations: Array


class Effort(NamedTuple):
    """How many climbs to make: `least` always, and up to `most` once there is cause for doubt."""

    least: Any
    most: Any


class _Search(NamedTuple):
    climb: Climb
    best: Peak
    width: Array  # of the log-likelihood along each coordinate, around the best point
    first_width: Array  # the same around the start
    climbs: Array
    planned: Array
    evaluations: Array


@dataclass(frozen=True)
class Maximiser:
    objective: Objective
    interest: Interest

    @property
    def bounds(self) -> list[tuple[int, float]]:
        space = self.objective.space
        return [
            (index, float(bound))
            for index in np.flatnonzero(space.closed)
            for bound in (space.lower[index], space.upper[index])
            if np.isfinite(bound)
        ]

    def maximise(
        self, run: Single | Batch, start: Array, constraint: Constraint, effort: Effort, data: Data
    ) -> Peak:
        """The highest point found under `constraint`. With no effort asked, nothing is run."""
        search = run.map(_open, start, effort)
        search = run.iterate(
            self._step,
            lambda s: s.climbs < s.planned,
            search,
            (start, constraint, effort.most),
            data,
        )
        return search.best._replace(evaluations=search.evaluations)

    def _step(self, search: _Search, given: tuple[Array, Constraint, Array], data: Data) -> _Search:
        start, constraint, most = given
        newton, best = Newton(self.objective.space, self.interest), search.best
        first = search.climbs == 0
        trial = newton.trial(search.climb, constraint)
        at = self.objective.expand(trial, data, search.climb.scoring)
        rival = Rival(jnp.where(first, jnp.nan, best.theta), best.loglik, search.width)
        climb = newton.advance(search.climb, trial, at, constraint, rival)

        ended, converged = climb.status != Status.RUNNING, climb.status == Status.CONVERGED
        lead = climb.loglik - best.loglik
        settles_tie = converged & (best.status != Status.CONVERGED) & (lead > -_SAME_HEIGHT)
        better = ended & ((lead > _SAME_HEIGHT) | settles_tie)
        clean = converged & ~climb.singular
        other_mode = better | (clean & (lead < -_SAME_HEIGHT))
        doubt = jnp.where(first, ended & ~clean, other_mode)
        best = choose(
            better, Peak(climb.theta, climb.loglik, climb.status, search.evaluations), best
        )
        curvature = jnp.abs(diagonal(at.information))
        here = jnp.where(curvature > 0, 1 / jnp.sqrt(curvature), search.width)
        width = jnp.where(better, here, search.width)
        first_width = jnp.where(search.evaluations == 0, here, search.first_width)
        climbs = search.climbs + jnp.where(ended, 1.0, 0.0)
        following = begin(*self._departure(climbs, best.theta, width, start, first_width))
        return _Search(
            climb=choose(ended, following, climb),
            best=best,
            width=width,
            first_width=first_width,
            climbs=climbs,
            planned=jnp.where(doubt, most, search.planned),
            evaluations=search.evaluations + 1,
        )

    def _departure(
        self, number: Array, best: Array, width: Array, start: Array, first_width: Array
    ) -> tuple[Array, Array]:
        """Where climb `number` starts, and which coordinates it pins to a bound at first."""
        space = self.objective.space
        # Successive multiples of irrational numbers fill the cube evenly.
        share = number * _irrationals(space.size)
        share -= jnp.floor(share)
        lower, upper = (np.where(np.isfinite(b), b, 0.0) for b in (space.lower, space.upper))
        has_lower, has_upper = np.isfinite(space.lower), np.isfinite(space.upper)
        anchor, inward = np.where(has_lower, lower, upper), np.where(has_lower, 1.0, -1.0)
        size = jnp.abs(best - anchor) + width
        between = lower + (upper - lower) * (0.02 + 0.96 * share)

        def within(unbounded: Array, from_bound: Array) -> Array:
            one_sided = jnp.where(space.has_bound, anchor + inward * from_bound, unbounded)
            return jnp.where(has_lower & has_upper, between, one_sided)

        # Every other climb ignores the best point, which may lie far out on a ridge.
        even = number == 2 * jnp.floor(number / 2)
        spread = jnp.where(even, size, jnp.abs(start - anchor) + first_width)
        theta = within((6 * share - 3) * spread, spread * (0.03 + 3 * share**2) ** 3)
        inside = within(best, 1e4 * size)
        pinned = jnp.zeros(space.size, bool)
        for turn, (index, bound) in enumerate(self.bounds, start=1):
            here = np.arange(space.size) == index
            pin = here & (best != bound) & (number == turn)
            theta = jnp.where(number == turn, jnp.where(here, inside, best), theta)
            theta, pinned = jnp.where(pin, bound, theta), pinned | pin
        return theta, pinned


def _open(start: Array, effort: Effort) -> _Search:
    climb = begin(start, jnp.zeros(start.shape, bool))
    nothing = Peak(start, climb.loglik, jnp.asarray(float(Status.INVALID), float), jnp.zeros(()))
    zero, ones = jnp.zeros(()), jnp.ones(start.shape)
    return _Search(climb, nothing, ones, ones, zero, zero + effort.least, zero)


def _irrationals(count: int) -> np.ndarray:
    """Square roots of the first primes."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes)
