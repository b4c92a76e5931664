"""From constrained fits to statistics, for one data set or for a row of arrays for each of many."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxlik.inference import stages
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.evidence import (
    InterestEstimate,
    ProfilePoint,
    assemble,
    bridge,
    needs_bridge,
)
from jaxlik.inference.testing.guard import are_many
from jaxlik.likelihood.comparer import Comparer
from jaxlik.likelihood.objective import Objective
from jaxlik.likelihood.optimise.multistart import Maximum, Problem
from jaxlik.likelihood.optimise.starting_points import Starts
from jaxlik.likelihood.unit_sums import Padded, PaddedRows
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Mask, Number, Truth

# The constrained maximum at a value of the interest, for the data sets that are wanted.
Maximise = Callable[[Number, Truth], Maximum]


@dataclass(frozen=True)
class ProfileLikelihood:
    """A free fit, seen through one parameter of interest. The caller makes the constrained fits."""

    comparer: Comparer
    bounds: Bounds
    data: Padded | PaddedRows
    fitted: FreeFit
    selected: Mask
    free: InterestEstimate

    @staticmethod
    def of(
        comparer: Comparer,
        objective: Objective,
        data: Padded | PaddedRows,
        fitted: FreeFit,
        selected: Mask,
    ) -> "ProfileLikelihood":
        theta, bounds = fitted.summary.theta, objective.space.bounds
        selected = np.full(theta.shape, selected)
        linear = comparer.linearise(theta, selected, fitted.summary.preconditioner)
        free = stages.estimate_interest(bounds, fitted, *linear)
        free = free._replace(many_nuisance=are_many(objective.nuisance_parameters, data.outcomes))
        return ProfileLikelihood(comparer, bounds, data, fitted, selected, free)

    def problem(self, value: Number, wanted: Truth, thorough: bool) -> Problem:
        """The search with the interest held at `value`."""
        start, constraint, possible = stages.hold(
            self.bounds, self.fitted.summary, self.free, self.selected, value
        )
        return Problem(start, constraint, Starts.usual(self.bounds, wanted & possible, thorough))

    def at(self, value: Any, maximise: Maximise) -> ProfilePoint:
        """Every statistic for interest = `value`."""
        value = np.full(self.free.estimate.shape, value, float)
        return self.bridged(
            self.point(value, maximise(value, self.free.converged)), value, maximise
        )

    def point(self, value: Number, maximum: Maximum, diagnose: bool = False) -> ProfilePoint:
        """By the plain formulas, from the constrained `maximum` at `value`."""
        summary, reached = self.fitted.summary, np.asarray(maximum.is_reached)
        constraint = stages.constraint_at(self.bounds, summary, self.selected, value)
        matters = self.free.curvature_matters
        comparison = self.comparer.compare(
            summary, maximum.theta, maximum.at, constraint, self.data, reached, diagnose, matters
        )
        held = stages.constrained_fit(self.bounds, summary, value, maximum, comparison)
        return assemble(self.free, held)

    def bridged(
        self, point: ProfilePoint, value: Number, maximise: Maximise, diagnose: bool = False
    ) -> ProfilePoint:
        """`point`, with its adjustments interpolated where `value` is too near the estimate."""
        near = needs_bridge(self.free, point, value)
        if not near.any():
            return point
        *ends, share = map(np.asarray, stages.bridge_ends(self.free, value))
        below, above = (self.point(end, maximise(end, near), diagnose) for end in ends)
        return bridge(point, near, below, above, share)
