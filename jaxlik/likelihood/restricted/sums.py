"""The sums over the units that the restricted likelihood needs, beyond those of the full one.

W is V⁻¹X, and V_k is the derivative of V in the k-th variance parameter. JAX takes that from the
family's covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.likelihood.directions import reaching_matrices
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.models.family import Unit
from jaxlik.models.gaussian import Gaussian
from jaxlik.models.parameters import Named
from jaxlik.numerics.linalg import symmetric
from jaxlik.numerics.shapes import Matrix, Vector, interleave, take

# The covariates that a unit gains: its rows of X, and 1 for each column that is removed.
DESIGN, REMOVED = "(design)", "(removed)"
_COLUMNS = "(columns)"


class PenaltySums(NamedTuple):
    """For the expansion of -log|M| / 2."""

    removed: Vector  # positive for a removed column
    M: Matrix  # X'W
    D: Array  # (k, ., .): W'V_k W, which is minus M's derivative
    E: Array  # (k, ., l, .): its trace with M⁻¹ is a term of the information


class CovarianceSums(NamedTuple):
    """For S and q. W is that of tilde, except in `M_hat` and `D_hat`."""

    removed: Vector
    M_hat: Matrix
    M_tilde: Matrix
    D_hat: Array
    D_tilde: Array
    D_across: Array  # W'V_k W, with V_k taken at hat
    Q: Array  # (k, ., l, .): W'V_k V⁻¹ V_l W, with V_k taken at hat


@dataclass(frozen=True)
class Weighted:
    """The design of some units, and what their covariances make of it.

    An array of columns has the units first, then a unit's outcomes, and the coefficients last.
    """

    objective: Objective
    coefficients: np.ndarray  # their places in theta
    variances: np.ndarray
    data: Data

    def removed(self) -> Array:
        return jnp.sum(self.data.x[REMOVED], axis=0)

    def M(self, theta: Array) -> Array:
        design = self._design()
        return symmetric(_cross(design, self._solve(theta, design)))

    def penalty_sums(self, theta: Array, expected: Array | None) -> PenaltySums:
        design = self._design()
        W = self._solve(theta, design)
        slopes = self._slopes(theta, W)
        Q = self._pairs(slopes, self._solve(theta, slopes))
        E = Q if self._is_linear(theta) else Q - self._second_derivatives(theta, W) / 2
        E = E if expected is None else jnp.where(expected, -Q, E)
        return PenaltySums(
            self.removed(), symmetric(_cross(design, W)), symmetric(_cross(slopes, W)), E
        )

    def covariance_sums(self, hat: Array, tilde: Array) -> CovarianceSums:
        design = self._design()
        W_hat, W = self._solve(hat, design), self._solve(tilde, design)
        across, at_tilde = self._slopes(hat, W), self._slopes(tilde, W)
        return CovarianceSums(
            removed=self.removed(),
            M_hat=symmetric(_cross(design, W_hat)),
            M_tilde=symmetric(_cross(design, W)),
            D_hat=symmetric(_cross(self._slopes(hat, W_hat), W_hat)),
            D_tilde=symmetric(_cross(at_tilde, W)),
            D_across=symmetric(_cross(across, W)),
            Q=self._pairs(across, self._solve(tilde, at_tilde)),
        )

    def _pairs(self, left: Array, right: Array) -> Array:
        """(k, ., l, .); or where a first pass has found M⁻¹, only the traces with that."""
        if (inverse := self.data.overall) is None:
            return _cross(left, right)
        return jnp.tensordot(left @ inverse, right, ([0, 1, 3], [0, 1, 3]))

    def _design(self) -> Array:
        """X, along a preconditioner's axes; 0 for a unit that is padding."""
        design, data = jnp.asarray(self.data.x[DESIGN]), self.data
        if data.preconditioner is not None:
            axes = take(take(data.preconditioner.axes, self.coefficients).T, self.coefficients).T
            design = design @ axes
        return design if data.present is None else jnp.where(data.present[:, None, None], design, 0)

    def _solve(self, theta: Array, columns: Array) -> Array:
        return self._act(theta, columns, is_inverse=True)

    def _slopes(self, theta: Array, columns: Array) -> Array:
        """V_k times the `columns`, with k on a new axis before the last."""

        def times(variances: Array) -> Array:
            return self._act(self._with(theta, variances), columns, is_inverse=False)

        return jax.jacfwd(times)(take(theta, self.variances)).mT

    def _second_derivatives(self, theta: Array, W: Array) -> Array:
        """W'V_kl W, in the form of `_pairs`."""
        slopes = jax.jacfwd(lambda variances: self._slopes(self._with(theta, variances), W))
        second = slopes(take(theta, self.variances))
        if (inverse := self.data.overall) is None:
            return jnp.einsum("udkal,udb->kalb", second, W)
        return jnp.einsum("udkal,uda->kl", second, W @ inverse)

    def _is_linear(self, theta: Array) -> bool:
        """Whether the trace shows that V has no second derivative."""
        space, design = self.objective.space, self._design()

        def slopes(p: Named) -> Array:
            return self._slopes(space.pack(p), design)

        return not reaching_matrices(slopes, space.unpack(theta))

    def _with(self, theta: Array, variances: Array) -> Array:
        coefficients = take(theta, self.coefficients)
        return jnp.asarray(interleave(coefficients, variances, self.coefficients))

    def _act(self, theta: Array, columns: Array, is_inverse: bool) -> Array:
        family = cast(Gaussian, self.objective.family)

        def of_unit(p: Named, unit: Unit) -> Array:
            own = unit.x[_COLUMNS]
            act = family.solve_covariance if is_inverse else family.times_covariance
            return act(p, unit, own.reshape(len(own), -1)).reshape(own.shape)

        data = self.data._replace(x={**self.data.x, _COLUMNS: columns})
        return self.objective.each_unit(of_unit, data, self.objective.space.bounds.off_cusp(theta))


def _cross(left: Array, right: Array) -> Array:
    """The cross-products, summed over the units and their outcomes."""
    return jnp.tensordot(left, right, ([0, 1], [0, 1]))
