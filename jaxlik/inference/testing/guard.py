"""When a correction to r is irregular, and what the default statistic then is.

In a full exponential family the observed informations equal the expected ones. There r* is at its
best, and a large adjustment removes a real bias, such as many nuisance parameters cause. Its absurd
values come from bounds, and from likelihoods that are far from such a family.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlik.inference.testing.flags import Flag, Flagged
from jaxlik.numerics.shapes import Number, Truth, namespace

# A likelihood is curved if an observed and an expected information's determinants differ by more.
_CURVED = math.log(1.5)

# An adjustment to r beyond this, and beyond half of r, is large.
_LARGE = 2.0

# What a correction may add to the evidence if the likelihood is curved.
_MOST_ADDED = 1.0

# Each nuisance parameter adds up to about 1 / sqrt(2 * outcomes) to the bias of r. There are many
# if they are at least the first number, and can add up to the second.
_MANY = 5
_NOTABLE_BIAS = 0.25

_NO = np.asarray(False)


class Circumstances(NamedTuple):
    """What decides whether a correction is trusted, apart from its own size.

    A null value on the interest's bound does no harm, since the score there need not be 0. An
    estimate on it does: the score is not 0 where the formula needs that, and r* has a pole.
    """

    on_bound: Truth = _NO  # any parameter in the free fit, or a nuisance one in the constrained fit
    curved: Truth = _NO  # at either fit; the constrained one counts only if `curvature_matters`
    bounded_interest: Truth = _NO  # it is a parameter with a bound, or a function of one
    many_nuisance: Truth = _NO  # which decides nothing, but makes r a poor thing to fall back on


def is_curved(log_ratio: Number) -> Truth:
    """From the logarithm of |j| / |i|."""
    return namespace(log_ratio).abs(log_ratio) > _CURVED


def is_large(adjustment: Number, r: Number) -> Truth:
    xp = namespace(r)
    return xp.abs(adjustment) > xp.maximum(_LARGE, xp.abs(r) / 2)


def are_many(nuisance_parameters: int, outcomes: Number | int) -> Truth:
    """Whether so many nuisance parameters can bias r, given this number of outcomes."""
    bias = nuisance_parameters / (2 * outcomes) ** 0.5
    return namespace(bias).asarray((nuisance_parameters >= _MANY) & (bias >= _NOTABLE_BIAS))


def curvature_matters(known: Circumstances, adjustment: Number) -> Truth:
    """Whether the constrained fit's curvature can change the verdict. It is costly to find."""
    undecided = ~known.on_bound & ~known.curved
    may_add_much = namespace(adjustment).abs(adjustment) > _MOST_ADDED
    return undecided & (known.bounded_interest | may_add_much)


def is_irregular(plain: Number, corrected: Flagged, given: Circumstances) -> Truth:
    xp, (value, flags) = namespace(plain, corrected.value), corrected
    adds_much = xp.abs(value - _towards_zero(plain, value)) > _MOST_ADDED
    at_risk = Flag.LARGE_ADJUSTMENT.among(flags) | adds_much | given.bounded_interest
    unfounded = xp.isnan(value) | given.on_bound | Flag.EXPECTED_INFORMATION.among(flags)
    return ~xp.isnan(plain) & (unfounded | (given.curved & at_risk))


def guard(plain: Flagged, corrected: Flagged, given: Circumstances) -> Flagged:
    """Let an irregular correction weaken the evidence of the `plain` statistic, never add to it."""
    xp = namespace(plain.value, corrected.value)
    undefined, irregular = xp.isnan(corrected.value), is_irregular(plain.value, corrected, given)
    median = _towards_zero(plain.value, corrected.value)
    value = xp.where(undefined, plain.value, xp.where(irregular, median, corrected.value))
    flags = plain.flags | (
        corrected.flags & int(Flag.BRIDGED | Flag.NO_EXPECTATIONS | Flag.MOVING_SUPPORT)
    )
    flags |= Flag.IRREGULAR.where(irregular)
    acted = irregular & (value != corrected.value) & (plain.value != 0)
    flags |= Flag.MANY_NUISANCE.where(acted & given.many_nuisance)
    acted &= ~Flag.NO_EXPECTATIONS.among(flags)
    return Flagged(value, flags | Flag.GUARDED.where(acted))


def _towards_zero(plain: Number, corrected: Number) -> Number:
    """The median of 0 and the two statistics."""
    xp = namespace(plain, corrected)
    return xp.clip(corrected, xp.minimum(plain, 0.0), xp.maximum(plain, 0.0))
