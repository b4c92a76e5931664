"""A free fit whose supremum lies at infinity. r is finite there all the same.

Arrays may have leading batch axes, and may be traced.
"""

from typing import NamedTuple

from jaxlik.likelihood.redundancy import Redundancy
from jaxlik.numerics.shapes import Number, Truth, Vector, namespace

# With no standard error to go by, a scan counts the way from the start as this many.
_STRIDES_ON_THE_WAY_OUT = 20


class Asymptote(NamedTuple):
    """The way from the starting values to the far point at which the search stopped."""

    levelled: Truth  # where this is false, the fit is an ordinary one and the rest means nothing
    runs_off: Truth  # the interest has no finite estimate, and so r has no correction
    start: Vector
    drift: Number  # how much of the interest's change on the way comes from what runs off
    width: Number  # of the log-likelihood along the interest, at the start

    @staticmethod
    def of(start: Vector, end: Vector, redundancy: Redundancy, gradient: Vector) -> "Asymptote":
        xp, (levelled, runaway, width) = namespace(end), redundancy.way_out
        is_unexplained = ((runaway != 0) & ~redundancy.involved).any(axis=-1)
        is_unexplained |= ~redundancy.dropped.any(axis=-1)
        runs_off = levelled & (redundancy.leaves_open(gradient) | is_unexplained)
        drift = xp.where(runaway == 0, 0.0, gradient * (end - start)).sum(axis=-1)
        along_interest = xp.sqrt(((gradient * width) ** 2).sum(axis=-1))
        return Asymptote(levelled, runs_off, start, xp.where(runs_off, drift, 0.0), along_interest)

    def scale(self, otherwise: Number) -> Number:
        """What stands in for the interest's standard error."""
        xp = namespace(self.drift)
        stride = xp.maximum(self.width, xp.abs(self.drift) / _STRIDES_ON_THE_WAY_OUT)
        return xp.where(self.drift == 0, otherwise, stride)

    def start_for(self, end: Vector, change: Number) -> Vector:
        """Where on the way the interest differs by `change` from its value at the `end`.

        A search cannot set out from the end itself, where any change may underflow.
        """
        xp = namespace(self.drift, change)
        share = xp.where(self.drift == 0, 0.0, xp.clip(1 + change / self.drift, 0, 1))
        return self.start + share[..., None] * (end - self.start)
