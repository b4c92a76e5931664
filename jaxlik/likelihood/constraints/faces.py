"""Leaving a covariance matrix's boundary out of r*, as one leaves out a variance estimated at 0.

At a singular estimate some variables determine the rest. What is 0 is then the covariance of the
rest given those, so it takes the place of their own elements, and is what is left out.
The functions take NumPy's arrays or traced ones, with any leading axes.
"""

from typing import Any

import numpy as np

from jaxlik.likelihood.constraints.reduction import Reparameterisation
from jaxlik.models.bounds import Bounds
from jaxlik.models.matrices import EXPLAINED, Block, Square, Variables, both, outer, pivoted, rank
from jaxlik.numerics.linalg import diagonal
from jaxlik.numerics.shapes import Mask, Matrix, Vector, namespace


def on_face(theta: Vector, bounds: Bounds, precision: Vector) -> Mask:
    """The parameters on a bound; of a matrix, the elements among the variables that add nothing."""
    marks = bounds.on_edge(theta)
    for block in bounds.matrices:
        matrix = block.matrix(theta)
        order, variances, _ = pivoted(matrix, block.variances(precision) ** 0.5, rank(matrix))
        marks = block.put(marks, both(~(order & (variances > 0)[..., None]).any(axis=-2)))
    return marks


def along_face(theta: Vector, bounds: Bounds, left_out: Mask) -> Reparameterisation:
    """To coordinates with conditional covariances at the elements that are `left_out`."""
    xp, identity = namespace(theta), np.eye(theta.shape[-1])
    jacobian, parts = identity + np.zeros((*theta.shape, 1)), []
    for block in bounds.matrices:
        rest = block.variances(left_out)
        residuals, inverse = _regression(block.matrix(theta), ~rest)
        moves = residuals[..., None, :, :] @ block.matrix(identity[block.span])
        conditional = block.elements(moves @ residuals.mT[..., None, :, :]).mT
        kept = ~left_out[..., None, block.span]
        jacobian = jacobian - _placed(block, xp.where(kept, conditional, 0.0), identity)
        parts.append((block, moves, inverse))

    def curvature(covector: Vector) -> Matrix:
        total: Any = 0.0
        for block, moves, inverse in parts:
            weighted = block.weights(covector)[..., None, :, :] @ moves @ inverse[..., None, :, :]
            second = (weighted[..., None, :, :] * moves[..., None, :, :, :]).sum(axis=(-2, -1))
            total = total + _placed(block, 2 * second, identity)
        return total

    return Reparameterisation(jacobian, curvature)


def _placed(block: Block, matrix: Any, identity: np.ndarray) -> Matrix:
    return identity[:, block.span] @ matrix @ identity[block.span]


def _regression(matrix: Square, given: Variables) -> tuple[Square, Square]:
    """Rows that form the other variables' residuals on those `given`, and the latter's precision.

    Both are NaN if the given variables are collinear, since the regression is then ambiguous.
    """
    xp, variances = namespace(matrix), diagonal(matrix)
    rest, residuals, inverse = matrix, np.eye(matrix.shape[-1]) + 0 * matrix, 0 * matrix
    for j in range(matrix.shape[-1]):
        left, used = rest[..., j, j], given[..., j] & (variances[..., j] > 0)
        left = xp.where(used, xp.where(left > EXPLAINED * variances[..., j], left, np.nan), np.inf)
        row, slopes = residuals[..., j, :], rest[..., j] / left[..., None]
        inverse = inverse + outer(row) / left[..., None, None]
        residuals = residuals - slopes[..., None] * row[..., None, :]
        rest = rest - slopes[..., None] * rest[..., j, None, :]
    # With nothing left out there is no regression to be ambiguous.
    needed = ~given.all(axis=-1)[..., None, None]
    return xp.where(given[..., None], 0.0, residuals), xp.where(needed, inverse, 0.0)
