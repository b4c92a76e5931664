"""A covariance matrix that is given, or read, as its factors L D L'."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.models.matrices import EXPLAINED, Block, Square, outer
from jaxlik.numerics.shapes import namespace


class NamedFactors(NamedTuple):
    matrix: str
    variables: int
    diagonal: str  # of D
    below: str  # the entries below the unit diagonal of L, by row

    def multiplied_out(self, given: Mapping[str, Any], xp: Any) -> Mapping[str, Any]:
        """`given`, with the matrix in place of its factors."""
        if self.diagonal not in given and self.below not in given:
            return given
        if self.matrix in given or self.diagonal not in given:
            raise InputError(
                f"give either {self.matrix!r}, or {self.diagonal!r} with {self.below!r}"
            )
        values, identity = dict(given), np.eye(self.variables)
        rows, columns = np.tril_indices(self.variables, -1)
        variances = xp.asarray(values.pop(self.diagonal), dtype=float)
        loadings = xp.asarray(values.pop(self.below, np.zeros(len(rows))), dtype=float)
        if (variances.shape, loadings.shape) != ((self.variables,), rows.shape):
            raise InputError(
                f"{self.diagonal!r} and {self.below!r} must have {self.variables} and "
                f"{len(rows)} elements"
            )
        factor = identity + (identity[rows].T * loadings) @ identity[columns]
        return values | {self.matrix: (factor * variances) @ factor.T}

    def of(self, matrix: Square) -> dict[str, Any]:
        """The factors by name. Under a conditional variance of 0 the loadings are 0."""
        xp, rest, variances, columns = namespace(matrix), matrix, [], []
        for k in range(self.variables):
            spent = rest[..., k, k] <= EXPLAINED * matrix[..., k, k]
            variances.append(xp.where(spent, 0.0, rest[..., k, k]))
            columns.append(rest[..., k] / xp.where(spent, np.inf, rest[..., k, k])[..., None])
            rest = rest - variances[k][..., None, None] * outer(columns[k])
        rows, places = np.tril_indices(self.variables, -1)
        loadings = xp.stack(columns, axis=-1)[..., rows, places]
        return {self.diagonal: xp.stack(variances, axis=-1), self.below: loadings}

    def errors(self, theta: np.ndarray, covariance: np.ndarray, block: Block) -> dict[str, Any]:
        """The factors' standard errors by the delta method; NaN where the matrix is singular."""
        matrix, identity = block.matrix(theta), np.eye(self.variables)
        factors, (rows, columns) = self.of(matrix), np.tril_indices(self.variables, -1)
        lower = identity + (identity[rows].T * factors[self.below]) @ identity[columns]
        variances = np.where(factors[self.diagonal] > 0, factors[self.diagonal], np.nan)
        # For a change C of the matrix, L⁻¹ C L⁻ᵀ holds the change of D, and below it L⁻¹ dL D.
        inverse = np.linalg.inv(lower)
        changes = inverse @ block.matrix(np.eye(len(theta))[block.span]) @ inverse.T
        slopes = {
            self.diagonal: np.diagonal(changes, axis1=1, axis2=2) + 0 * variances,
            self.below: (lower @ (np.tril(changes, -1) / variances))[:, rows, columns],
        }
        spread = covariance[block.span, block.span]
        return {
            name: np.sqrt(np.sum(each * (spread @ each), axis=0)) for name, each in slopes.items()
        }

    def element(self, label: str) -> tuple[str, int] | None:
        """The factor and the position that a label such as "loading[0]" names, if it does."""
        sizes = {self.diagonal: self.variables, self.below: math.comb(self.variables, 2)}
        known = {f"{name}[{i}]": (name, i) for name, size in sizes.items() for i in range(size)}
        return known.get(label)
