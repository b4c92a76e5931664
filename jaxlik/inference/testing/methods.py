"""The methods of testing. Every test, interval, profile, batch, study and plot reads this list."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from jaxlik.inference.testing.flags import Flag, Flagged
from jaxlik.inference.testing.guard import Circumstances, guard
from jaxlik.numerics.shapes import namespace


class Evidence(NamedTuple):
    """What a method is made from, at one value of the interest."""

    wald: Flagged
    r: Flagged
    adjustment: Flagged  # log(u / r) / r
    boundary_adjustment: Flagged  # the same without the parameters estimated on a bound
    circumstances: Circumstances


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


def _adjusted(given: Evidence, adjustment: Flagged) -> Flagged:
    """A large adjustment is also flagged as irregular, unless the guard would trust it."""
    value, flags = adjustment
    doubtful = given.circumstances.on_bound | given.circumstances.curved
    doubtful = doubtful | Flag.EXPECTED_INFORMATION.among(flags)
    distrusted = Flag.LARGE_ADJUSTMENT.among(flags) & doubtful
    return Flagged(given.r.value + value, flags | Flag.IRREGULAR.where(distrusted))


def _corrected(given: Evidence) -> Flagged:
    xp = namespace(given.r.value)
    # The interest cannot be left out, so on its own bound the published adjustment stands in.
    stands_in = Flag.INTEREST_ON_BOUND.among(given.boundary_adjustment.flags)
    pairs = zip(given.adjustment, given.boundary_adjustment, strict=True)
    adjustment = Flagged(*(xp.where(stands_in, *pair) for pair in pairs))
    return Flagged(given.r.value + adjustment.value, adjustment.flags)


def _guarded(given: Evidence) -> Flagged:
    return guard(given.r, _corrected(given), given.circumstances)


METHODS = (
    Method("wald", lambda given: given.wald, uses_profile=False, joint_name="wald"),
    Method("r", lambda given: given.r, uses_expectations=False, joint_name="w"),
    Method("rstar", lambda given: _adjusted(given, given.adjustment)),
    Method("rstar_boundary", lambda given: _adjusted(given, given.boundary_adjustment)),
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
