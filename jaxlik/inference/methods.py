"""The methods of testing. Every test, interval, profile, batch, study and plot reads this list."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from jaxlik.numerics.shapes import Number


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


METHODS = (
    Method("wald", lambda given: given.wald, uses_profile=False),
    Method("r", lambda given: given.r, uses_expectations=False),
    Method("rstar", lambda given: _adjusted(given.r, given.adjustment)),
    Method("rstar_boundary", lambda given: _adjusted(given.r, given.boundary_adjustment)),
)
METHOD_NAMES = tuple(method.name for method in METHODS)
DEFAULT_METHOD = "rstar_boundary"

T = TypeVar("T")


class ByMethod(Generic[T]):
    """Gives a result with `statistics` an attribute for each method."""

    statistics: Mapping[str, T]

    if TYPE_CHECKING:

        def __getattr__(self, method: str) -> T: ...


for _name in METHOD_NAMES:
    _get = property(lambda self, name=_name: self.statistics[name], doc=f"By {_name}.")  # type: ignore[misc]
    setattr(ByMethod, _name, _get)
