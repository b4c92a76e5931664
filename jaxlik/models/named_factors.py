"""A covariance matrix that is given, or read, as its factors L D L'."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.models.matrices import EXPLAINED, Block, Square, outer
from jaxlik.numerics.shapes import namespace


class NamedFactors(NamedTuple):
    matrix: str
    block: Block
    diagonal: str  # of D
    below: str  # the entries below the unit diagonal of L, by row

    @property
    def variables(self) -> int:
        return self.block.variables

    @property
    def names(self) -> tuple[str, str]:
        return self.diagonal, self.below

    def multiplied_out(
        self, given: Mapping[str, Any], defaults: np.ndarray | None, xp: Any
    ) -> Mapping[str, Any]:
        """`given`, with the matrix in place of its factors.

        A factor that is not given is that of the matrix before it in `given`, or in `defaults`.
        """
        named = [name for name in given if name in (self.matrix, *self.names)]
        if named in ([], [self.matrix]):
            return given
        default = None if defaults is None else self.block.matrix(defaults)
        values, identity = dict(given), np.eye(self.variables)
        if (base := values.pop(self.matrix, default)) is not None:
            if np.shape(base) != identity.shape:
                raise InputError(f"{self.matrix!r} must have shape {identity.shape}")
            values = self.of(xp.asarray(base, dtype=float)) | values
        if self.diagonal not in values or self.matrix in named[1:]:
            raise InputError(
                f"give either {self.matrix!r}, or {self.diagonal!r} with {self.below!r}"
            )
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

    def errors(self, theta: np.ndarray, covariance: np.ndarray) -> dict[str, np.ndarray]:
        """The factors' standard errors by the delta method; NaN where the matrix is singular."""
        block, identity = self.block, np.eye(self.variables)
        factors, (rows, columns) = self.of(block.matrix(theta)), np.tril_indices(self.variables, -1)
        lower = (
            identity + (identity[rows].T * factors[self.below][..., None, :]) @ identity[columns]
        )
        variances = np.where(factors[self.diagonal] > 0, factors[self.diagonal], np.nan)
        # An axis for the matrix's elements, each of which is changed in turn.
        lower, variances = lower[..., None, :, :], variances[..., None, :]
        # For a change C of the matrix, L⁻¹ C L⁻ᵀ holds the change of D, and below it L⁻¹ dL D.
        inverse = np.linalg.inv(np.where(np.isfinite(lower), lower, identity))
        changes = inverse @ block.matrix(np.eye(theta.shape[-1])[block.span]) @ inverse.mT
        slopes = {
            self.diagonal: np.diagonal(changes, axis1=-2, axis2=-1) + 0 * variances,
            self.below: (lower @ (np.tril(changes, -1) / variances[..., None, :]))[
                ..., rows, columns
            ],
        }
        spread = covariance[..., block.span, block.span]
        return {
            name: np.sqrt(np.sum(each * (spread @ each), axis=-2)) for name, each in slopes.items()
        }

    def on_bound(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """A conditional variance of 0 is on its bound. A loading has none."""
        factors = self.of(self.block.matrix(theta))
        return {
            self.diagonal: factors[self.diagonal] == 0,
            self.below: np.zeros(factors[self.below].shape, bool),
        }

    def unidentified(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        """From the `marks` on theta. A factor stands for the element that it adds to the rest."""
        elements, (rows, columns) = self.block.matrix(marks), np.tril_indices(self.variables, -1)
        return {
            self.diagonal: np.diagonal(elements, axis1=-2, axis2=-1),
            self.below: elements[..., rows, columns],
        }

    def element(self, label: str) -> tuple[str, int] | None:
        """The factor and the position that a label such as "loading[0]" names, if it does."""
        sizes = {self.diagonal: self.variables, self.below: math.comb(self.variables, 2)}
        known = {f"{name}[{i}]": (name, i) for name, size in sizes.items() for i in range(size)}
        return known.get(label)


def by_label(factors: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Each element of the `factors` under a label such as "loading[0]"."""
    return {
        f"{name}[{index}]": value
        for name, values in factors.items()
        for index, value in enumerate(np.asarray(values).tolist())
    }


class Labels(list[str]):
    """Labels of theta's elements. `in` also finds the `others`, which say the same."""

    def __init__(self, labels: Iterable[str] = (), others: Iterable[str] = ()) -> None:
        super().__init__(labels)
        self._others = frozenset(others)

    def __contains__(self, label: object) -> bool:
        return super().__contains__(label) or label in self._others
