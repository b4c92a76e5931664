"""What one unit of a family costs. The engine chooses its routes and its sizes by this."""

from dataclasses import dataclass

from jaxlik.numerics.linalg import LARGEST_SMALL


@dataclass(frozen=True)
class UnitCost:
    """Rough counts, for one evaluation of one unit's log-density.

    `numbers` decides the size of a study's chunks, and with it the random streams. So it must not
    change for a family that has been released.
    """

    operations: int
    numbers: int  # held in memory at once
    is_large: bool  # too large to be written out number by number; its matrices go to LAPACK

    @staticmethod
    def of_dense_matrix(rows: int) -> "UnitCost":
        """Factorising a covariance matrix."""
        return UnitCost(operations=rows**3, numbers=rows**2, is_large=rows > LARGEST_SMALL)
