"""Runs the formulas of `rstar.py` for one interest, in NumPy, on the sums that the kernels give.

With `PaddedRows` for the data, every other argument has a leading axis of data sets.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.interpreter import Interpreted
from jaxlik.likelihood import rstar
from jaxlik.likelihood.constraints.interest import Constraint, Coordinate, Interest
from jaxlik.likelihood.constraints.ranges import Outline, Survey
from jaxlik.likelihood.covariances import Covariances
from jaxlik.likelihood.objective import Expansion
from jaxlik.likelihood.preconditioner import Preconditioner
from jaxlik.likelihood.rstar import Basis, Comparison, FitSummary, ReducedSums
from jaxlik.likelihood.unit_sums import Padded, PaddedRows
from jaxlik.models.parameters import ParameterSpace
from jaxlik.numerics.shapes import Mask, Matrix, Number, Truth, Vector

T = TypeVar("T")


class Comparer:
    """Compares constrained fits with the free one."""

    def __init__(self, space: ParameterSpace, covariances: Covariances, interest: Interest) -> None:
        self._space, self._covariances, self.interest = space, covariances, interest
        self._linearise = _InNumPy(self._value_and_gradient, interest)
        self._reduce = _InNumPy(self._reduced_sums, interest)
        self._basis = _InNumPy(self._nuisance_basis, interest)
        self._survey = Survey(
            lambda theta: interest.value(theta, np.zeros(space.size, bool)), space
        )

    def compare(
        self,
        fit: FitSummary,
        tilde: Vector,
        at_tilde: Expansion,
        constraint: Constraint,
        data: Padded | PaddedRows,
        wanted: Truth,
        diagnose: bool = False,
        ratio_matters: Callable[[Number], Truth] | None = None,
    ) -> Comparison:
        """The constrained fit `tilde` against the free `fit`. It means nothing unless `wanted`."""
        constraint = rstar.for_pivots(fit, constraint)
        reduce = functools.partial(self._reduce, tilde, constraint, fit.left_out)
        # At the estimate there is nothing new to compute for a fit that failed.
        S, q = self._skovgaard(fit, np.where(wanted[..., None], tilde, fit.theta), data, wanted)

        def expected(needed: Truth) -> Matrix | None:
            if not (needed & wanted).any():
                return None
            no_score: Any = np.zeros_like(q)
            information: Any = self._information(fit, tilde, data, needed & wanted)
            averaged = at_tilde._replace(score=no_score, information=information)
            return reduce(averaged, S, q).information

        basis = self._basis(fit.theta, constraint, fit.left_out) if diagnose else None
        held = reduce(at_tilde, S, q)
        found = rstar.compare(fit, held, expected, basis, ratio_matters)
        found = rstar.with_change(found, self._space.bounds, fit, tilde, held)
        return found._replace(support_moves=self._covariances.support_moves)

    def linearise(
        self, theta: Vector, selected: Mask, preconditioner: Preconditioner | None = None
    ) -> tuple[Number, Vector]:
        """The interest and its gradient. With a `preconditioner`, `theta` is one of its points."""
        if preconditioner is None or selected.any():
            return self._linearise(theta, selected)
        value, gradient = self._linearise(preconditioner.theta(theta), selected)
        return value, gradient @ preconditioner.axes

    def outline(self, selected: Mask, estimates: Vector, scales: Vector) -> Outline:
        """The values that the interest can take, as far as they are known, for these fits."""
        space = self._space
        if np.any(selected):
            return Outline((float(space.lower[selected].max()), float(space.upper[selected].min())))
        return self._survey.outline(np.atleast_2d(estimates), np.atleast_2d(scales))

    def _skovgaard(
        self, fit: FitSummary, tilde: Vector, data: Padded | PaddedRows, wanted: Truth
    ) -> tuple[Matrix, Vector]:
        if isinstance(data, Padded):
            return self._covariances.skovgaard(fit.theta, tilde, data, fit.draws)
        return self._covariances.skovgaard_each(fit.theta, tilde, data, fit.draws, wanted)

    def _information(
        self, fit: FitSummary, tilde: Vector, data: Padded | PaddedRows, wanted: Truth
    ) -> Matrix:
        if isinstance(data, Padded):
            return self._covariances.information(tilde, data, fit.draws, is_hat=False)
        return self._covariances.information_each(tilde, data, fit.draws, wanted)

    def _value_and_gradient(self, theta: Array, selected: Array) -> tuple[Array, Array]:
        value = self.interest.value(theta, selected)
        return value, self.interest.gradient(theta, selected).astype(float)

    def _reduced_sums(
        self, theta: Array, constraint: Constraint, avoid: Array, at: Expansion, S: Array, q: Array
    ) -> ReducedSums:
        return rstar.reduced_sums(self.interest.reduction(theta, constraint, avoid), at, S, q)

    def _nuisance_basis(self, theta: Array, constraint: Constraint, avoid: Array) -> Basis:
        return rstar.basis_of(self.interest.reduction(theta, constraint, avoid))


class _InNumPy(Generic[T]):
    """A function of theta and more, for one data set or a leading axis of them, uncompiled.

    A `Coordinate` takes NumPy's arrays as they are, and for one data set so does any interest that
    is not curved. The others are JAX code.
    """

    def __init__(self, function: Callable[..., T], interest: Interest) -> None:
        self._of_one = self._of_each = function
        if not isinstance(interest, Coordinate):
            self._of_each = Interpreted(jax.vmap(function))
        if interest.is_curved:
            self._of_one = Interpreted(function)

    def __call__(self, theta: Vector, *others: Any) -> T:
        return (self._of_one if np.ndim(theta) == 1 else self._of_each)(theta, *others)
