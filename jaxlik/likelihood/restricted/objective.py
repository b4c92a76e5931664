"""The likelihood of a linear Gaussian model once some of the coefficients are removed exactly.

It is that of the contrasts of y which are free of the removed columns of X. No contrast is formed:
with M = X'V⁻¹X for those columns, it is the maximum of l - log|M| / 2 over their coefficients.

So those coefficients stay in theta, and which they are is only data. One compiled search then
serves REML itself, every coefficient and every joint test. In S and q they get the rows and
columns of an independent normal sample, which cancel from r* and w*.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.unrolling import across_units
from jaxlik.likelihood.directions import Theta
from jaxlik.likelihood.objective import Data, Expansion, FirstPass, Objective
from jaxlik.likelihood.restricted.sums import CovarianceSums, PenaltySums, Weighted
from jaxlik.models.cost import UnitCost
from jaxlik.numerics.linalg import diagonal, factor, inverse, product, submatrix, symmetric
from jaxlik.numerics.shapes import Matrix, Number, Truth, Vector, interleave, namespace, take

# About how much longer a unit takes than it does in the full likelihood.
_TIMES_THE_FULL = 3

# Up to this many coefficients times variance parameters, one pass over the units is the quicker.
_FEW_SLOPES = 200


class SkovgaardSums(NamedTuple):
    S: Matrix  # with nothing removed
    q: Vector
    own: CovarianceSums


class Removal(NamedTuple):
    """Of M's rows and columns that are removed."""

    inverse: Matrix  # with zeros for the others
    log_size: Number  # NaN unless it is positive definite

    @staticmethod
    def of(M: Matrix, removed: Vector) -> "Removal":
        xp, chosen = namespace(M), removed > 0
        factors = factor(submatrix(M, chosen))
        pivots = xp.where(factors.singular, np.nan, factors.pivots)
        both = chosen[..., None] & chosen[..., None, :]
        return Removal(xp.where(both, symmetric(inverse(factors)), 0.0), xp.log(pivots).sum(-1))

    def times_each(self, matrices: Matrix) -> Matrix:
        return product(self.inverse[..., None, :, :], matrices)

    def traces_with(self, blocks: Matrix) -> Matrix:
        """For (k, ., l, .), the matrix over k and l, which after a first pass they are already."""
        if blocks.ndim == self.inverse.ndim:
            return blocks
        return (self.inverse[..., None, :, None, :] * blocks).sum(axis=(-3, -1))


@dataclass(frozen=True, eq=False)
class RestrictedObjective(Objective):
    """The family's mean must be the covariate `DESIGN` times the `coefficients`, and an offset.

    The columns that are not removed must come last, so that a preconditioner leaves them apart.
    """

    coefficients: np.ndarray  # their places in theta

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """The places of all other parameters."""
        return np.setdiff1d(np.arange(self.space.size), self.coefficients)

    def cost(self, data: Data) -> UnitCost:
        full = self._full.cost(data)
        return dataclasses.replace(full, operations=_TIMES_THE_FULL * full.operations)

    @property
    def nuisance_parameters(self) -> int:
        """Coefficients that are removed exactly cannot."""
        return len(self.variances)

    @property
    def suits_scalars(self) -> bool:
        """Even with six parameters that takes minutes."""
        return False

    @property
    def first_pass(self) -> FirstPass | None:
        """With M⁻¹ known, a unit need not form a matrix for each pair of variance parameters."""
        if len(self.coefficients) * len(self.variances) <= _FEW_SLOPES:
            return None

        def sums(theta: Array, data: Data) -> tuple[Array, Array]:
            weighted = self._weighted(data)
            return weighted.M(theta), weighted.removed()

        return FirstPass(sums, lambda found: Removal.of(*found).inverse)

    def loglik(self, theta: Theta, data: Data) -> Array:
        weighted = self._weighted(data)
        removal = Removal.of(weighted.M(cast(Array, theta)), weighted.removed())
        return self._full.loglik(theta, data) - removal.log_size / 2

    def expanded(self, theta: Array, data: Data) -> Array:
        return self._full.expanded(theta, data) + self._weighted(data).M(theta).sum()

    def unit_sums(
        self, theta: Array, data: Data, expected: Array | None = None
    ) -> tuple[Expansion, PenaltySums]:
        own = across_units(self._weighted(data).penalty_sums(theta, expected))
        return self._full.unit_sums(theta, data, expected), own

    def expansion_from(
        self, sums: tuple[Expansion, PenaltySums], theta: Array, expected: Truth | None
    ) -> Expansion:
        full, own = sums
        removal, count = Removal.of(own.M, own.removed), len(self.coefficients)
        shares = removal.times_each(own.D)
        pairs = _traces_of_pairs(shares, shares) / 2
        pairs = -pairs if expected is None else jnp.where(expected, pairs, -pairs)
        information = symmetric(removal.traces_with(own.E) + pairs)
        zeros = np.zeros((count, count)), np.zeros((count, len(self.variances)))
        return Expansion(
            full.loglik - removal.log_size / 2,
            full.score + interleave(np.zeros(count), _trace(shares) / 2, self.coefficients),
            full.information + self._matrix(*zeros, information),
        )

    def skovgaard_sums(self, hat: Array, tilde: Array, data: Data) -> SkovgaardSums:
        own = across_units(self._weighted(data).covariance_sums(hat, tilde))
        return SkovgaardSums(*self._full.skovgaard(hat, tilde, data), own)

    @np.errstate(all="ignore")
    def skovgaard_from(
        self, sums: SkovgaardSums, hat: Vector, tilde: Vector
    ) -> tuple[Matrix, Vector]:
        """The usual normal formulas, with P = V⁻¹ - W M⁻¹ W' in place of V⁻¹. P X is W J."""
        xp, own, M = namespace(sums.S), sums.own, sums.own.M_tilde
        at_hat, at_tilde = Removal.of(own.M_hat, own.removed), Removal.of(M, own.removed)
        J = np.eye(M.shape[-1]) - product(at_tilde.inverse, M)
        shift = product(J, take(hat - tilde, self.coefficients)[..., None])

        # The block of the removed coefficients gets the determinant |M_hat M_tilde|^(1/2).
        count = xp.maximum((own.removed > 0).sum(axis=-1), 1)
        scale = xp.exp((at_hat.log_size - at_tilde.log_size) / (2 * count))[..., None, None]
        of_removed = scale * product(product(own.M_hat, at_hat.inverse), M)
        mixed = product(J.mT, product(own.D_tilde, shift[..., None, :, :])[..., 0].mT)

        across = at_tilde.times_each(own.D_across)
        pairs = _traces_of_pairs(across, at_tilde.times_each(own.D_tilde))
        S = self.of_variances(sums.S) - at_tilde.traces_with(own.Q) + pairs / 2
        q = take(sums.q, self.variances) + _trace(at_hat.times_each(own.D_hat) - across) / 2
        return (
            self._matrix(product(M, J) + of_removed, mixed, S),
            interleave(product(M, shift)[..., 0], q, self.coefficients),
        )

    def expected_information(self, theta: Array, data: Data) -> Array:
        return symmetric(self.skovgaard(theta, theta, data)[0])

    def numbers_in_sums(self, data: Data) -> int:
        """About how many are in memory while those of one data set are taken."""
        pairs, units = len(self.coefficients) * len(self.variances), len(data.y)
        return pairs**2 + data.y.size * pairs + units * self.cost(data).numbers * self.space.size

    def of_variances(self, matrix: Matrix) -> Matrix:
        """That block of a matrix over theta."""
        return take(take(matrix, self.variances).mT, self.variances).mT

    @functools.cached_property
    def _full(self) -> Objective:
        return Objective(self.family, self.space)

    def _weighted(self, data: Data) -> Weighted:
        return Weighted(self._full, self.coefficients, self.variances, data)

    def _matrix(self, of_coefficients: Matrix, mixed: Matrix, of_variances: Matrix) -> Matrix:
        """From its blocks. A variance's row has zeros in the coefficients' columns."""
        upper = interleave(of_coefficients, mixed, self.coefficients)
        lower = interleave(np.zeros(mixed.mT.shape), of_variances, self.coefficients)
        return interleave(upper.mT, lower.mT, self.coefficients).mT


def _trace(matrices: Matrix) -> Vector:
    return diagonal(matrices).sum(axis=-1)


def _traces_of_pairs(left: Matrix, right: Matrix) -> Matrix:
    """tr(left[k] right[l]), over k and l."""
    rows, columns = (each.reshape(*each.shape[:-2], -1) for each in (left, right.mT))
    return product(rows, columns.mT)
