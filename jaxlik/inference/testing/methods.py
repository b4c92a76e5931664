"""The methods of testing. Every test, interval, profile, batch, study and plot reads this list."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from jaxlik.inference.testing.flags import Flag
from jaxlik.numerics.shapes import Number, Truth, namespace


class Flagged(NamedTuple):
    """A number, NaN where undefined, and the `Flag`s raised on the way to it."""

    value: Number
    flags: Number


class Evidence(NamedTuple):
    """What a method is made from, at one value of the interest."""

    wald: Flagged
    r: Flagged
    adjustment: Flagged  # log(u / r) / r
    boundary_adjustment: Flagged  # the same without the parameters estimated on a bound
    curved: Truth  # the interest involves no bounded parameter, and |j| is far from |i|


class Method(NamedTuple):
    """A standard normal statistic that is positive when the estimate exceeds the null.

    `compute` must work on NumPy's arrays and on JAX's, of any shape.
    """

    name: str
    compute: Callable[[Evidence], Flagged]
    uses_profile: bool = True
    uses_expectations: bool = True
    unguarded: Callable[[Evidence], Flagged] | None = None  # the statistic before the guard
    joint_name: str | None = None  # of its square, if that also tests several values at once


def _adjusted(r: Flagged, adjustment: Flagged) -> Flagged:
    return Flagged(r.value + adjustment.value, adjustment.flags)


# Where r* has lost its justification, or is no longer a refinement of r.
_IRREGULAR = (
    Flag.ESTIMATE_ON_BOUND
    | Flag.CONSTRAINED_ON_BOUND
    | Flag.EXPECTED_INFORMATION
    | Flag.LARGE_ADJUSTMENT
)


# A large adjustment is right where it removes a bias, as of a variance. Where the interest is
# unbounded and |log(|j| / |i|)| exceeds the first, it comes from the likelihood's odd shape, and
# is irregular already if it adds more than the second to the evidence.
CURVED = math.log(1.5)
_MOST_ADDED = 1.0


def guard(plain: Flagged, corrected: Flagged) -> Flagged:
    """Let an irregular correction weaken the evidence of the `plain` statistic, never add to it."""
    xp = namespace(plain.value, corrected.value)
    undefined = xp.isnan(corrected.value)
    irregular = ~xp.isnan(plain.value) & (undefined | _IRREGULAR.among(corrected.flags))
    median = _towards_zero(plain.value, corrected.value)
    value = xp.where(undefined, plain.value, xp.where(irregular, median, corrected.value))
    flags = plain.flags | (corrected.flags & int(Flag.BRIDGED | Flag.NO_EXPECTATIONS))
    flags |= Flag.IRREGULAR.where(irregular)
    acted = irregular & (value != corrected.value) & (plain.value != 0)
    acted &= ~Flag.NO_EXPECTATIONS.among(flags)
    return Flagged(value, flags | Flag.GUARDED.where(acted))


def _towards_zero(plain: Number, corrected: Number) -> Number:
    """The median of 0 and the two statistics."""
    xp = namespace(plain, corrected)
    return xp.clip(corrected, xp.minimum(plain, 0.0), xp.maximum(plain, 0.0))


def _corrected(given: Evidence) -> Flagged:
    xp = namespace(given.r.value)
    # The interest cannot be left out, so on its own bound the published adjustment stands in.
    stands_in = Flag.INTEREST_ON_BOUND.among(given.boundary_adjustment.flags)
    pairs = zip(given.adjustment, given.boundary_adjustment, strict=True)
    adjustment = Flagged(*(xp.where(stands_in, *pair) for pair in pairs))
    return _adjusted(given.r, adjustment)


def _guarded(given: Evidence) -> Flagged:
    value, flags = _corrected(given)
    added = namespace(value).abs(value - _towards_zero(given.r.value, value))
    flags = flags | Flag.LARGE_ADJUSTMENT.where(given.curved & (added > _MOST_ADDED))
    return guard(given.r, Flagged(value, flags))


METHODS = (
    Method("wald", lambda given: given.wald, uses_profile=False, joint_name="wald"),
    Method("r", lambda given: given.r, uses_expectations=False, joint_name="w"),
    Method("rstar", lambda given: _adjusted(given.r, given.adjustment)),
    Method("rstar_boundary", lambda given: _adjusted(given.r, given.boundary_adjustment)),
    Method("rstar_guarded", _guarded, unguarded=_corrected, joint_name="wstar"),
)
METHOD_NAMES = tuple(method.name for method in METHODS)
JOINT_METHOD_NAMES = tuple(method.joint_name for method in METHODS if method.joint_name)
DEFAULT_METHOD = "rstar_guarded"

T = TypeVar("T")


class ByMethod(Generic[T]):
    """Gives a result with `statistics` an attribute for each method."""

    statistics: Mapping[str, T]

    if TYPE_CHECKING:

        def __getattr__(self, method: str) -> T: ...


for _name in METHOD_NAMES:
    _get = property(lambda self, name=_name: self.statistics[name], doc=f"By {_name}.")  # type: ignore[misc]
    setattr(ByMethod, _name, _get)
