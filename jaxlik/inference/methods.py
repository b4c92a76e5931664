"""The methods of testing. Every test, interval, profile, batch, study and plot reads this list."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from jaxlik.inference.flags import Flag
from jaxlik.numerics.shapes import Number, namespace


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


class Method(NamedTuple):
    """A standard normal statistic that is positive when the estimate exceeds the null.

    `compute` must work on NumPy's arrays and on JAX's, of any shape.
    """

    name: str
    compute: Callable[[Evidence], Flagged]
    uses_profile: bool = True
    uses_expectations: bool = True


def _adjusted(r: Flagged, adjustment: Flagged) -> Flagged:
    return Flagged(r.value + adjustment.value, adjustment.flags)


# Where r* has lost its justification, or is no longer a refinement of r.
_IRREGULAR = (
    Flag.ESTIMATE_ON_BOUND
    | Flag.CONSTRAINED_ON_BOUND
    | Flag.EXPECTED_INFORMATION
    | Flag.LARGE_ADJUSTMENT
)


def guard(plain: Flagged, corrected: Flagged) -> Flagged:
    """Let an irregular correction weaken the evidence of the `plain` statistic, never add to it."""
    xp = namespace(plain.value)
    undefined = xp.isnan(corrected.value)
    irregular = ~xp.isnan(plain.value) & (undefined | _IRREGULAR.among(corrected.flags))
    median = xp.clip(corrected.value, xp.minimum(plain.value, 0.0), xp.maximum(plain.value, 0.0))
    value = xp.where(undefined, plain.value, xp.where(irregular, median, corrected.value))
    flags = plain.flags | (corrected.flags & int(Flag.BRIDGED)) | Flag.IRREGULAR.where(irregular)
    acted = irregular & (value != corrected.value) & (plain.value != 0)
    return Flagged(value, flags | Flag.GUARDED.where(acted))


def _guarded(given: Evidence) -> Flagged:
    xp = namespace(given.r.value)
    # The interest cannot be left out, so on its own bound the published adjustment stands in.
    stands_in = Flag.INTEREST_ON_BOUND.among(given.boundary_adjustment.flags)
    pairs = zip(given.adjustment, given.boundary_adjustment, strict=True)
    adjustment = Flagged(*(xp.where(stands_in, *pair) for pair in pairs))
    return guard(given.r, _adjusted(given.r, adjustment))


METHODS = (
    Method("wald", lambda given: given.wald, uses_profile=False),
    Method("r", lambda given: given.r, uses_expectations=False),
    Method("rstar", lambda given: _adjusted(given.r, given.adjustment)),
    Method("rstar_boundary", lambda given: _adjusted(given.r, given.boundary_adjustment)),
    Method("rstar_guarded", _guarded),
)
METHOD_NAMES = tuple(method.name for method in METHODS)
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
