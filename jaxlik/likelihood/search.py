"""The search for the global maximum: several climbs, one after another, as one repeated step.

The first climb leaves from the starting values. If there are closed bounds, the next comes down
from far inside them, and then one leaves from each bound. The rest leave from scattered points.

The search sees neither the model nor the interest. It proposes a point, the interest moves that
onto the constraint, the model expands the log-likelihood there, and `advance` takes it in.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.batching import Batch, Single, choose
from jaxlik.likelihood.interest import Chart, Constraint, Interest, Proposal
from jaxlik.likelihood.newton import SAME_HEIGHT, Climb, Rival, Site, Status, begin, climb_on
from jaxlik.likelihood.objective import Data, Expansion, Objective
from jaxlik.models.parameters import Bounds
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


class Given(NamedTuple):
    """What stays the same throughout one search."""

    start: Any
    scale: Any  # a rough standard error of each coordinate
    most: Any  # climbs


class Search(NamedTuple):
    """The state between two evaluations of the log-likelihood."""

    climb: Climb
    best: Peak
    width: Array  # of the log-likelihood along each coordinate, around the best point
    first_width: Array  # the same around the start
    climbs: Array
    planned: Array
    evaluations: Array

    @property
    def proposal(self) -> Proposal:
        climb = self.climb
        return Proposal(climb.point, climb.pinned, climb.steps > 0, climb.scoring)


def systematic_climbs(bounds: Bounds) -> int:
    """How many climbs come before the scattered ones."""
    edges = np.sum(bounds.closed & bounds.has_lower) + np.sum(bounds.closed & bounds.has_upper)
    return 2 + int(edges) if edges else 1


def begin_search(start: Any, effort: Effort) -> Search:
    """The state before the first evaluation. Given NumPy arrays, it compiles nothing."""
    climb = begin(start, np.zeros(start.shape, bool))
    zero: Any = np.float64(0)
    ones: Any = np.ones(start.shape)
    nothing = Peak(start, climb.loglik, zero + Status.INVALID.value, zero)
    return Search(climb, nothing, ones, ones, zero, effort.least + zero, zero)


def running(search: Search) -> Array:
    return search.climbs < search.planned


def result(search: Search) -> Peak:
    return search.best._replace(evaluations=search.evaluations)


def advance(
    search: Search, trial: Array, chart: Chart, at: Expansion, given: Given, bounds: Bounds
) -> Search:
    """Take in the expansion `at` the trial point, and make the next proposal."""
    best, first = search.best, search.climbs == 0
    settled = best.status == Status.CONVERGED
    rival = Rival(jnp.where(first, jnp.nan, best.theta), best.loglik, settled, search.width)
    climb = climb_on(search.climb, Site(trial, at, chart, bounds, given.scale), rival)

    ended = climb.status != Status.RUNNING
    better, doubt = _judge(climb, best, first, bounds)
    found = Peak(climb.theta, climb.loglik, climb.status, search.evaluations)
    best = choose(better, found, best)
    curvature = jnp.abs(diagonal(at.information))
    here = jnp.where(curvature > 0, 1 / jnp.sqrt(curvature), search.width)
    width = jnp.where(better, here, search.width)
    first_width = jnp.where(search.evaluations == 0, here, search.first_width)
    climbs = search.climbs + jnp.where(ended, 1.0, 0.0)
    following = begin(*_departure(climbs, best.theta, width, given.start, first_width, bounds))
    return Search(
        climb=choose(ended, following, climb),
        best=best,
        width=width,
        first_width=first_width,
        climbs=climbs,
        planned=jnp.where(doubt, given.most, search.planned),
        evaluations=search.evaluations + 1,
    )


@dataclass(frozen=True)
class Maximiser:
    """The search, an interest and a model, composed into one loop."""

    objective: Objective
    interest: Interest

    @property
    def systematic_climbs(self) -> int:
        return systematic_climbs(self.objective.space.bounds)

    def maximise(
        self, run: Single | Batch, start: Array, constraint: Constraint, effort: Effort, data: Data
    ) -> Peak:
        """The highest point found under `constraint`. With no effort asked, nothing is run."""
        search = run.map(begin_search, start, effort)
        given = (start, constraint, effort.most)
        return result(run.iterate(self._step, running, search, given, data))

    def _step(self, search: Search, fixed: tuple[Array, Constraint, Array], data: Data) -> Search:
        start, constraint, most = fixed
        trial, chart = self.interest.locate(search.proposal, constraint)
        at = self.objective.expand(trial, data, search.proposal.expected)
        given = Given(start, constraint.scale, most)
        return advance(search, trial, chart, at, given, self.objective.space.bounds)


def _judge(climb: Climb, best: Peak, first: Array, bounds: Bounds) -> tuple[Array, Array]:
    """Whether a climb has ended as the best yet, and whether it gives cause for more."""
    ended, converged = climb.status != Status.RUNNING, climb.status == Status.CONVERGED
    clean, lead = converged & ~climb.singular, climb.loglik - best.loglik
    on_bound = bounds.on_bound
    # At one height, convergence is better than none, and a bound better than a hair off it.
    wins_tie = converged & (best.status != Status.CONVERGED)
    wins_tie |= clean & jnp.any(on_bound(climb.theta) & ~on_bound(best.theta))
    better = ended & (lead > jnp.where(wins_tie, -SAME_HEIGHT, SAME_HEIGHT))
    other_mode = better | (clean & (lead < -SAME_HEIGHT))
    return better, jnp.where(first, ended & ~clean, other_mode)


def _departure(
    number: Array, best: Array, width: Array, start: Array, first_width: Array, bounds: Bounds
) -> tuple[Array, Array]:
    """Where climb `number` starts, and which coordinates it pins to a bound at first."""
    # Successive multiples of irrational numbers fill the cube evenly.
    share = number * _irrationals(len(start))
    share -= jnp.floor(share)
    has_lower, has_upper = bounds.has_lower, bounds.has_upper
    lower, upper = jnp.where(has_lower, bounds.lower, 0.0), jnp.where(has_upper, bounds.upper, 0.0)
    anchor, inward = jnp.where(has_lower, lower, upper), 2.0 * has_lower - 1.0
    size = jnp.abs(best - anchor) + width
    between = lower + (upper - lower) * (0.02 + 0.96 * share)

    def within(unbounded: Array, from_bound: Array) -> Array:
        one_sided = jnp.where(bounds.has_bound, anchor + inward * from_bound, unbounded)
        return jnp.where(has_lower & has_upper, between, one_sided)

    # Every other climb ignores the best point, which may lie far out on a ridge.
    even = number == 2 * jnp.floor(number / 2)
    spread = jnp.where(even, size, jnp.abs(start - anchor) + first_width)
    theta = within((6 * share - 3) * spread, spread * jnp.exp(16 * share - 9))

    # From climb 2 on, the closed bounds take their turns in order.
    floor, ceiling = bounds.closed & has_lower, bounds.closed & has_upper
    edges = 1.0 * floor + 1.0 * ceiling
    turn = 2 + (np.tri(len(start), k=-1) * edges).sum(axis=1)
    on_floor, on_ceiling = floor & (number == turn), ceiling & (number == turn + floor)
    pinned = on_floor | on_ceiling
    theta = jnp.where((floor | ceiling).any() & (number == 1), within(best, 1e4 * size), theta)
    on_edge = jnp.where(on_floor, lower, jnp.where(on_ceiling, upper, best))
    return jnp.where(pinned.any(), on_edge, theta), pinned


def _irrationals(count: int) -> np.ndarray:
    """Square roots of the first primes."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < count:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes)
