"""The fixed effects: their design without aliased columns, and what each term's test tests."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlik import InputError, Note
from jaxlik.plugins.mixed.rows import listed
from jaxlik.toolkit.formulas import ModelFormula

if TYPE_CHECKING:
    import pandas as pd

# A column this close to the span of others, against its own length, has lost its last digits.
_ALIASED = 1e-10


class Orthogonalised(NamedTuple):
    """columns = basis @ triangle, where the basis has orthogonal columns of mean square 1.

    Each of the `kept` columns adds one to the basis. The others lie in the span of earlier ones.
    """

    basis: np.ndarray
    triangle: np.ndarray
    kept: list[int]


def orthogonalise(columns: np.ndarray) -> Orthogonalised:
    """By Gram and Schmidt, so that after an intercept the second column is centred and scaled."""
    count, width = columns.shape
    basis, triangle, kept = np.zeros((width, count)), np.zeros((width, width)), list[int]()
    for index, column in enumerate(columns.T):
        earlier, rest = basis[: len(kept)], column.astype(float)
        for _ in range(2):  # the second pass removes the rounding error of the first
            shares = earlier @ rest / count
            rest -= shares @ earlier
            triangle[: len(kept), index] += shares
        if (size := root_mean_square(rest)) > _ALIASED * root_mean_square(column):
            basis[len(kept)], triangle[len(kept), index] = rest / size, size
            kept.append(index)
    return Orthogonalised(basis[: len(kept)].T, triangle[: len(kept)], kept)


def root_mean_square(values: np.ndarray) -> float:
    largest = float(np.abs(values).max())
    return largest and largest * float(np.sqrt(np.mean((values / largest) ** 2)))


class FixedEffects:
    """The `design` with its named `columns`, which is `basis @ triangle`.

    A linear function of the coefficients is held as its weights on those of the `basis`.
    """

    def __init__(self, formula: ModelFormula, frame: "pd.DataFrame", labels: Sequence[str]) -> None:
        self.formula = formula
        whole, self.written, self._places = formula.design(frame, labels)
        for name in (name for name in self.written if self.written.count(name) > 1):
            raise InputError(f"two coefficients would be named {name!r}; rename the covariate")
        self.basis, self._coordinates, self._kept = orthogonalise(whole)
        if not self._kept:
            raise InputError(f"the column {self.written[0]} is always 0")
        self.design, self.triangle = whole[:, self._kept], self._coordinates[:, self._kept]
        self.columns = tuple(self.written[index] for index in self._kept)
        self.aliased = tuple(name for name in self.written if name not in self.columns)
        self._inverse = np.linalg.inv(self.triangle)

    @property
    def coefficients(self) -> dict[str, np.ndarray]:
        """The weights of each coefficient."""
        return dict(zip(self.columns, self._inverse, strict=True))

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """The coefficients of each term but the intercept."""
        return {
            term: tuple(self.written[index] for index in places if index in self._kept)
            for term, places in self._places.items()
            if term != "1"
        }

    def weights_of(self, row: np.ndarray) -> np.ndarray | None:
        """The weights of a row of the design as `written`; None if it cannot be estimated."""
        weights = row[self._kept] @ self._inverse
        lengths = np.linalg.norm(self._coordinates, axis=0)
        size = np.abs(row) + np.linalg.norm(weights) * lengths
        is_estimable = np.abs(weights @ self._coordinates - row) <= 1e-7 * size
        return weights if is_estimable.all() else None

    def hypothesis(self, term: str) -> np.ndarray:
        """Orthonormal rows of weights for what the term adds to those that do not contain it.

        This is the type II hypothesis. It is made of spans alone, so neither the coding of a factor
        nor the origin of a covariate enters it. It has no rows if the term adds nothing.
        """
        containing = [term, *self.containing(term)]
        others = [k for name, ks in self._places.items() if name not in containing for k in ks]
        given = self._coordinates[:, others]
        # Without an intercept a factor's columns hold the constant, which is not under test.
        constant = self.basis.mean(axis=0)
        if "1" not in self._places and np.allclose(self.basis @ constant, 1, rtol=0, atol=1e-8):
            given = np.column_stack([constant, given])
        both = np.column_stack([given, self._coordinates[:, list(self._places[term])]])
        basis, _, kept = orthogonalise(both)
        return basis[:, np.array(kept, dtype=int) >= given.shape[1]].T / np.sqrt(len(basis))

    def containing(self, term: str) -> list[str]:
        """The interactions that the term is part of."""
        parts: Mapping[str, tuple[str, ...]] = self.formula.terms
        return [other for other in parts if {*parts[term]} < {*parts[other]}]

    def terms_along(self, weights: np.ndarray) -> list[str]:
        """The terms that are needed to make these combinations of the basis, one in each column."""
        shares = np.abs(self._inverse @ weights).max(axis=1) * np.linalg.norm(self.triangle, axis=0)
        needed = {self.columns[index] for index in np.flatnonzero(shares > 1e-6 * shares.max())}
        return [term for term, columns in self.terms.items() if needed & {*columns}]

    def notes(self) -> list[Note]:
        """On the aliased columns."""
        if not self.aliased:
            return []
        reasons = [self._aliasing(self.written.index(name)) for name in self.aliased]
        text = (
            f"Aliased columns were left out: {'; '.join(reasons[:4])}"
            f"{f'; and {listed(self.aliased[4:])}' * (len(reasons) > 4)}. The data cannot estimate "
            "their coefficients, and the others are those of the model without them."
        )
        return [Note("aliased", (), text)]

    def _aliasing(self, index: int) -> str:
        shares = np.abs(self._inverse @ self._coordinates[:, index])
        shares *= np.linalg.norm(self.triangle, axis=0)
        if not shares.any():
            return f"{self.written[index]} is always 0"
        others = [self.columns[k] for k in np.flatnonzero(shares > 1e-6 * shares.max())]
        return f"{self.written[index]} is collinear with {listed(others, 4)}"
