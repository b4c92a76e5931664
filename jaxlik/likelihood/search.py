"""The search for the global maximum: several climbs, one after another, as one repeated step.

The first climb leaves from the starting values. If there are closed bounds, the next comes down
from far inside them, and then one leaves from each bound. The rest leave from scattered points.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.batching import Batch, Single, choose
from jaxlik.likelihood.interest import Constraint, Interest
from jaxlik.likelihood.newton import SAME_HEIGHT, Climb, Newton, Rival, Status, begin
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.numerics.linalg import diagonal


class Peak(NamedTuple):
    theta: Any
    loglik: Any  # less the family's constant
    status: Any
    evaluations: Any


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
            (int(index), float(bound))
            for index in np.flatnonzero(space.closed)
            for bound in (space.lower[index], space.upper[index])
            if np.isfinite(bound)
        ]

    @property
    def systematic_climbs(self) -> int:
        return 2 + len(self.bounds) if self.bounds else 1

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
        settled = best.status == Status.CONVERGED
        rival = Rival(jnp.where(first, jnp.nan, best.theta), best.loglik, settled, search.width)
        climb = newton.advance(search.climb, trial, at, constraint, rival)

        ended = climb.status != Status.RUNNING
        better, doubt = self._judge(climb, best, first)
        found = Peak(climb.theta, climb.loglik, climb.status, search.evaluations)
        best = choose(better, found, best)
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

    def _judge(self, climb: Climb, best: Peak, first: Array) -> tuple[Array, Array]:
        """Whether a climb has ended as the best yet, and whether it gives cause for more."""
        ended, converged = climb.status != Status.RUNNING, climb.status == Status.CONVERGED
        clean, lead = converged & ~climb.singular, climb.loglik - best.loglik
        on_bound = self.objective.space.on_bound
        # At one height, convergence is better than none, and a bound better than a hair off it.
        wins_tie = converged & (best.status != Status.CONVERGED)
        wins_tie |= clean & jnp.any(on_bound(climb.theta) & ~on_bound(best.theta))
        better = ended & (lead > jnp.where(wins_tie, -SAME_HEIGHT, SAME_HEIGHT))
        other_mode = better | (clean & (lead < -SAME_HEIGHT))
        return better, jnp.where(first, ended & ~clean, other_mode)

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
        theta = within((6 * share - 3) * spread, spread * jnp.exp(16 * share - 9))
        pinned = jnp.zeros(space.size, bool)
        if self.bounds:
            theta = jnp.where(number == 1, within(best, 1e4 * size), theta)
        for turn, (index, bound) in enumerate(self.bounds, start=2):
            here = np.arange(space.size) == index
            pin = here & (number == turn)
            theta = jnp.where(pin, bound, jnp.where(number == turn, best, theta))
            pinned |= pin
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
