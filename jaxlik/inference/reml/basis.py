"""Coordinates for the coefficients, in which the linear combinations under test come last."""

from typing import NamedTuple

import numpy as np

from jaxlik.errors import InputError

# A column that keeps less than this share of its length is a combination of the others.
_ALIASED = 1e-13

# Likewise a constraint, which is given exactly.
_DEPENDENT = 1e-10


class Contrasts(NamedTuple):
    """The values `rows @ coefficients + constants`."""

    rows: np.ndarray
    constants: np.ndarray

    @staticmethod
    def none(coefficients: int) -> "Contrasts":
        return Contrasts(np.zeros((0, coefficients)), np.zeros(0))

    def of(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients @ self.rows.T + self.constants


class Basis(NamedTuple):
    """The coefficients are `origin + axes @ coordinates`. All but the last `kept` are removed."""

    places: np.ndarray  # of the coefficients in theta
    origin: np.ndarray
    axes: np.ndarray
    kept: int

    @staticmethod
    def keeping(contrasts: Contrasts, places: np.ndarray, design: np.ndarray) -> "Basis":
        """The removed columns of `design` become orthonormal, and orthogonal to the kept ones.

        So a covariate far from 0, such as a year, costs the restricted likelihood no digits.
        """
        design = design.reshape(-1, len(places))
        lengths = np.linalg.norm(design, axis=0)
        kept, removed = _eliminated(contrasts.rows, np.where(lengths > 0, lengths, 1.0))
        columns = design @ removed
        if 0 < removed.shape[1] <= len(columns):
            Q, R = np.linalg.qr(columns)
            if np.all(np.abs(np.diag(R)) > _ALIASED * np.linalg.norm(columns, axis=0)):
                removed = removed @ np.linalg.inv(R)
                kept = kept - removed @ (Q.T @ (design @ kept))
        return Basis(places, -kept @ contrasts.constants, np.hstack([removed, kept]), kept.shape[1])

    @property
    def removed(self) -> np.ndarray:
        return np.arange(len(self.axes)) < len(self.axes) - self.kept

    def theta(self, point: np.ndarray) -> np.ndarray:
        """The model's own parameters, for any leading axes."""
        theta = np.array(point, float)
        theta[..., self.places] = self.origin + theta[..., self.places] @ self.axes.T
        return theta

    def point(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `theta`."""
        point = np.array(theta, float)
        gaps = point[..., self.places] - self.origin
        point[..., self.places] = np.linalg.solve(self.axes, gaps.T).T
        return point


def _eliminated(rows: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions that change one of the `rows` by 1, and directions that change none.

    This is Gauss and Jordan's elimination on columns. Pivots go by the `lengths` of the design's
    columns, so that no choice depends on a covariate's units.
    """
    axes, free, pivots = np.diag(1 / lengths), list(range(len(lengths))), []
    for row in rows:
        slopes = row @ axes
        sizes = np.abs(slopes[free])
        if not free or sizes.max() <= _DEPENDENT * np.abs(row / lengths).max():
            raise InputError(
                f"the {len(rows)} constraints are not independent: leave out those that follow "
                "from the others"
            )
        pivots.append(free.pop(int(sizes.argmax())))
        own = axes[:, pivots[-1]] / slopes[pivots[-1]]
        axes = axes - np.outer(own, slopes)
        axes[:, pivots[-1]] = own
    return axes[:, pivots], axes[:, free]
