"""A linear change of the parameters, for a fit whose information is ill-conditioned.

A covariate far from 0 makes the parameters nearly collinear, and an information matrix in them has
lost its digits before anything can be done with it. So the change goes inside the model: every
derivative is taken along the new axes, and the search, r* and w* never see the old ones.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.numerics.shapes import Matrix, Number, Vector, namespace

EPSILON = float(np.finfo(float).eps)

# Variance inflation. Beyond the first, the information has too few digits left for r*. Up to the
# second, parameters are left as they are.
ILL_CONDITIONED = 1e9
WELL_CONDITIONED = 1e3


class Preconditioner(NamedTuple):
    """theta = `axes` @ point. In some order of the coordinates, `axes` is unit triangular.

    A point has the bounds that theta has: a bounded scalar stays itself, and a covariance matrix G
    becomes the H of G = A H A'.
    """

    axes: Matrix
    amplification: Vector  # of rounding error along each axis, as its parts cancel in the model

    @staticmethod
    def identity(size: int) -> "Preconditioner":
        return Preconditioner(np.eye(size), np.ones(size))

    def theta(self, point: Vector) -> Vector:
        """The model's own parameters."""
        xp = namespace(self.axes, point)
        # A product with 0 would spread the infinite derivative of a cusp to the other parameters.
        is_kept = xp.abs(self.axes).sum(axis=-1) == 1
        return xp.where(is_kept, point, (self.axes * point).sum(axis=-1))

    def point(self, theta: Vector | Matrix) -> np.ndarray:
        """The inverse of `theta`, by substitution. A matrix stands for its columns."""
        shears, point = np.asarray(self.axes) - np.eye(len(theta)), np.asarray(theta)
        for _ in range(len(theta) - 1):
            point = theta - shears @ point
        return point

    def covariance(self, of_point: Matrix) -> np.ndarray:
        """That of theta. It is NaN for the parameters that depend on a NaN variance."""
        axes, unknown = np.asarray(self.axes), self.depending_on(np.isnan(np.diag(of_point)))
        covariance = axes @ np.where(np.isnan(of_point), 0.0, of_point) @ axes.T
        return np.where(unknown[:, None] | unknown, np.nan, covariance)

    def depending_on(self, coordinates: Vector) -> np.ndarray:
        """The parameters that change with any of these `coordinates` of a point."""
        return (np.asarray(self.axes)[:, coordinates] != 0).any(axis=1)

    def keeps(self, held: Vector) -> bool:
        """Whether to hold these parameters is to hold the same coordinates of a point."""
        return not (self.depending_on(~held) & held).any()

    def rounding_error(self, point: Vector, precision: Vector) -> Number:
        """About that of the log-likelihood, given the diagonal of the information at `point`."""
        xp = namespace(self.axes, point, precision)
        squares = (self.amplification * point) ** 2 * xp.abs(precision)
        return EPSILON * xp.sqrt(xp.where(self.amplification > 1, squares, 0.0).sum())
