"""Which intervals a model gets without being asked, so that a large one does not take minutes."""

from typing import NamedTuple

from jaxlik import Note
from jaxlik.plugins.mixed.fitting import Fits

# The flag of a row whose limits were not searched for.
LEFT_OUT = "limits_left_out"


class Workload(NamedTuple):
    """Whether to search for the limits of each kind. Tests are always made."""

    coefficients: bool = True
    variances: bool = True
    correlations: bool = True
    by_ml: bool = True

    def notes(self) -> list[Note]:
        return []


def affordable(fits: Fits) -> Workload:
    return Workload()
