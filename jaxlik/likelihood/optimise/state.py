"""What a local search knows, and how it can end."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from jaxlik.likelihood.constraints.reduction import Reduction
from jaxlik.likelihood.objective import Expansion
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Mask, Number, Truth, Vector, namespace


class Status(IntEnum):
    """How a local search ended. `stopping.py` has the test for each."""

    CONVERGED = 0
    RUNNING = 1
    INVALID = 2  # the log-likelihood is not finite at the start
    STALLED = 3  # no step improves it, though the score is not zero
    EXHAUSTED = 4  # out of steps
    DIVERGED = 5  # rising without limit, as a distribution collapses; or run off
    ABANDONED = 6  # cannot beat a maximum found before
    ASYMPTOTE = 7  # at its finite supremum, which lies at infinity or on an open bound
    OUT_OF_DIGITS = 8  # rounding error in the model hides where the maximum is


class LocalSearch(NamedTuple):
    """The state of the search from one starting point."""

    theta: Vector  # the last point that was accepted
    loglik: Number
    trial: Vector  # the next point to try
    second_order: Vector  # the part of the way there that goes with the square of the length
    length: Number  # the share of the full step that leads there
    slope: Number  # the derivative along the full step
    radius: Number  # of the trust region; infinite if there is none
    scoring: Truth  # whether the next curvature is the expected information
    pinned: Mask  # coordinates kept on their bound until the others have settled
    decrement: Number  # at theta; infinite unless it came from the observed information
    receding_steps: Number  # successive long steps that gained ever less
    steps: Number
    singular: Truth  # the information at theta
    near_overflow: Truth  # that information is huge
    status: Number

    @staticmethod
    def starting_at(theta: Vector, pinned: Mask, radius: Number) -> "LocalSearch":
        zero: Any = np.float64(0)
        return LocalSearch(
            theta=theta,
            loglik=zero - np.inf,
            trial=theta,
            second_order=np.zeros(theta.shape),
            length=zero + 1,
            slope=zero,
            radius=radius,
            scoring=np.array(True),
            pinned=pinned,
            decrement=zero + np.inf,
            receding_steps=zero,
            steps=zero,
            singular=np.array(False),
            near_overflow=np.array(False),
            status=zero + Status.RUNNING.value,
        )


class Incumbent(NamedTuple):
    """The best point that the earlier starts led to."""

    theta: Vector
    loglik: Number  # minus infinity if there is none to beat
    converged: Truth
    width: Vector  # of the log-likelihood there, along each coordinate


class Iterate(NamedTuple):
    """A point that has been evaluated, and what limits a step from it."""

    theta: Vector
    at: Expansion
    reduction: Reduction
    bounds: Bounds
    scale: Vector  # a rough standard error of each coordinate
    size: Vector  # the unit in which a trust region measures each coordinate
    initial_width: Vector  # of the log-likelihood around the start
    is_scoring: Truth | bool = False  # the information was asked for as the expected one


class Step(NamedTuple):
    """A full step from an iterate."""

    target: Vector
    slope: Number  # the derivative of the log-likelihood along the whole step
    decrement: Number  # Newton's: the squared distance to the maximum, in standard errors
    concave: Truth
    singular: Truth
    damped: Truth  # the trust region had a say in it
    second_order: Vector | float = 0.0  # the part that goes with the square of the step's length
    # The maximum is at the target, where a variance is 0 and a held correlation has no value.
    ends_at_zero_variance: Truth | bool = False


def first_status(*endings: tuple[Truth, Status]) -> Number:
    """The status of the first condition that holds, or `RUNNING` if none does."""
    xp = namespace(*(holds for holds, _ in endings))
    status: Any = float(Status.RUNNING)
    for holds, ending in reversed(endings):
        status = xp.where(holds, float(ending), status)
    return status
