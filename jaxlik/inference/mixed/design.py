"""A linear mixed model's design, and the model and data that the engine takes for it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.errors import InputError
from jaxlik.inference.fit import Fit
from jaxlik.inference.mixed import prediction
from jaxlik.inference.mixed.blocks import find_blocks
from jaxlik.inference.mixed.prediction import MixedResiduals, PredictedEffects
from jaxlik.inference.mixed.rotation import Rotation
from jaxlik.inference.mixed.structure import Structure, Term, model_of
from jaxlik.inference.mixed.terms import (
    RandomEffects,
    RepeatedMeasures,
    checked_columns,
    checked_names,
)
from jaxlik.inference.model import Model
from jaxlik.inference.reml.ahead import compile_ahead
from jaxlik.inference.reml.estimates import mean_mask
from jaxlik.models.family import Values

_OWN_PARAMETERS = ("beta", "sigma2", "Sigma", "rho")

# A column is aliased if those before it leave less than this share of its length.
_ALIASED = 1e-12


class MixedDesign:
    """The linear mixed model y = Xβ + Zb + e, at a cost that does not grow with a cluster's size.

    The rows are rotated into a few small units, which have the same likelihood. `model`,
    `covariates` and `outcomes(y)` go wherever the engine takes a model and its data.

    Args:
        X: The columns of the fixed effects, one row for each outcome. They must have full rank.
        names: One for each column of `X`.
        random: The terms of random effects. Their groupings may be nested or crossed.
        repeated: The residuals' correlation. By default they are independent.

    Attributes:
        covariates: The rotated design, as `model` takes it.

    Example:
        >>> import jaxlik as jl
        >>> batches = jl.RandomEffects("tau2", ["a", "a", "b", "b", "c", "c"])
        >>> design = jl.MixedDesign([[1.0]] * 6, random=[batches])
        >>> fit = design.fit([1.0, 2.0, 4.0, 5.0, 7.0, 8.0])
        >>> round(fit.params["sigma2"], 6), round(fit.params["tau2"], 6)
        (0.5, 5.75)
    """

    def __init__(
        self,
        X: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        random: Sequence[RandomEffects] | RandomEffects = (),
        repeated: RepeatedMeasures | None = None,
    ) -> None:
        self.X = checked_columns("X", X)
        self.names = checked_names("X", names, self.X.shape[1])
        self.random = (random,) if isinstance(random, RandomEffects) else tuple(random)
        self.repeated = repeated
        self._check()
        self._blocks = find_blocks(len(self.X), self.random, repeated)
        correlated = [term.correlated for term in self.random]
        self._rotation = Rotation(self.X, self._blocks, correlated, has_squares=repeated is None)
        self._rotated_X = np.moveaxis(np.asarray(self._rotation.parts(self.X.T).vector), 0, -1)
        self.covariates = self._covariates()

    @property
    def model(self) -> Model:
        """The engine's model. Designs of the same structure share one, and so compile once.

        Its parameters are "beta", the residuals' ("sigma2", or as in `RepeatedMeasures`), and one
        for each term, all on the scale of the arrays given.
        """
        terms = tuple(Term(t.name, t.size, t.correlated, t.names) for t in self.random)
        residuals, visits = None, 0
        if self.repeated is not None:
            residuals, visits = self.repeated.structure, len(self.repeated.order)
        layout = self._rotation.layout
        return model_of(Structure(self.X.shape[1], self.names, terms, residuals, visits, layout))

    def outcomes(self, y: ArrayLike) -> np.ndarray:
        """The outcomes as `model` takes them.

        Args:
            y: One for each row; or a matrix with one data set in each row, for `fit_batch`.
        """
        return self._rotation.outcomes(self._checked_outcomes(y, batches=True))

    def fit(self, y: ArrayLike, *, start: Any = None) -> Fit:
        """Short for `model.fit(outcomes(y), covariates)`.

        Args:
            y: One outcome for each row.
            start: Starting values by name, in place of the model's.
        """
        outcomes = self.outcomes(self._checked_outcomes(y))
        return self.model.fit(outcomes, self.covariates, start=start)

    def prepare(self) -> None:
        """Start compiling what `fit` and its `reml(["beta"])` need, side by side.

        It changes no result. Each call would otherwise compile in its turn, on one core.
        """
        engine = self.model._engine
        data = engine.intake.design(self.covariates, len(self._rotated_X))
        compile_ahead(engine, data, mean_mask(engine.space, ["beta"]))

    def in_basis(self, basis: ArrayLike, *, names: Sequence[str] | None = None) -> Self:
        """The design with `X @ basis` for X. It keeps this one's rotation and `outcomes`.

        Args:
            basis: An invertible matrix. The old coefficients are `basis` times the new.
            names: One for each new column; by default the old names, and so the same model.
        """
        basis, size = checked_columns("basis", basis), self.X.shape[1]
        if basis.shape != (size, size):
            raise InputError(f"basis must be {size} x {size}; got shape {basis.shape}")
        other = copy.copy(self)
        other.X, other._rotated_X = self.X @ basis, self._rotated_X @ basis
        other.names = checked_names("X", names, size) or self.names
        _check_rank("X @ basis", other._rotated_X.reshape(-1, size), other.names)
        other.covariates = other._covariates()
        return other

    def predicted_effects(self, params: Values, y: ArrayLike) -> dict[str, PredictedEffects]:
        """Each term's random effects given the data, by the term's name.

        Args:
            params: All parameters by name, such as the `params` of a fit or of its REML result.
            y: One outcome for each row.
        """
        p = self._checked_parameters(params)
        marginal = self._checked_outcomes(y) - self.X @ p["beta"]
        found = prediction.predict(self._blocks, self.random, self.repeated, p, marginal)
        return {term.name: each for term, each in zip(self.random, found, strict=True)}

    def residuals(self, params: Values, y: ArrayLike) -> MixedResiduals:
        """The marginal, conditional and standardised residual of each row.

        Args:
            params, y: As in `predicted_effects`.
        """
        p, effects = self._checked_parameters(params), self.predicted_effects(params, y)
        marginal = self._checked_outcomes(y) - self.X @ p["beta"]
        conditional = marginal.copy()
        for term in self.random:
            conditional -= np.sum(term.Z * effects[term.name].mean[term.codes], axis=1)
        standardised = prediction.standardise(conditional, self.repeated, p)
        return MixedResiduals(marginal, conditional, standardised)

    def __repr__(self) -> str:
        units, width = self._rotation.present.shape
        return f"MixedDesign({len(self.X)} rows, as {units} units of width {width})"

    def _covariates(self) -> dict[str, np.ndarray]:
        rotation, X = self._rotation, self._rotated_X
        count, width, size = X.shape
        basis, triangle = np.linalg.qr(X.reshape(-1, size))
        to_beta = np.linalg.solve(triangle, basis.T).reshape(size, count, width)
        x = {"X": X, "present": rotation.present, "least_squares": to_beta.transpose(1, 0, 2)}
        if rotation.layout.has_squares:
            x["residual_df"] = np.where(np.arange(count) == 0, float(rotation.residual_df), 0.0)
        if rotation.layout.has_scatter:
            x["replicates"] = rotation.replicates
        for k, term in enumerate(self.random):
            unit = _unit_variance(term)
            x[f"products{k}"] = rotation.products[k]
            x[f"unit_variance{k}"] = np.broadcast_to(unit, (count, *unit.shape))
        return {name: np.ascontiguousarray(column) for name, column in x.items()}

    def _check(self) -> None:
        rows, size = self.X.shape
        if not isinstance(self.repeated, RepeatedMeasures | None):
            raise InputError(f"repeated must be made by RepeatedMeasures; got {self.repeated!r}")
        if self.repeated is not None and len(self.repeated.codes) != rows:
            raise InputError(f"X has {rows} rows, and the subjects {len(self.repeated.codes)}")
        taken = list(_OWN_PARAMETERS)
        for term in self.random:
            if not isinstance(term, RandomEffects):
                raise InputError(f"random must list terms made by RandomEffects; got {term!r}")
            if term.name in taken:
                raise InputError(f"the name {term.name!r} is taken; give the term another")
            taken.append(term.name)
            if len(term.codes) != rows:
                raise InputError(f"X has {rows} rows, and {term.name!r} has {len(term.codes)}")
            _check_rank(f"Z of {term.name!r}", term.Z, term.names)
        if rows <= size:
            raise InputError(f"too few rows: {rows} leave no variance beside {size} coefficients")
        _check_rank("X", self.X, self.names)

    def _checked_outcomes(self, y: ArrayLike, batches: bool = False) -> np.ndarray:
        try:
            y = np.asarray(y, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"y must be numbers: {error}") from None
        if y.shape[-1:] != (len(self.X),) or y.ndim > 1 + batches:
            raise InputError(f"y needs one outcome for each of {len(self.X)} rows; got {y.shape}")
        for place in np.argwhere(~np.isfinite(y)):
            raise InputError(
                f"y is {y[tuple(place)]} in row {place[-1]} (counting from 0); "
                "leave rows without an outcome out of the design"
            )
        return y

    def _checked_parameters(self, params: Values) -> Mapping[str, np.ndarray]:
        space = self.model._engine.space
        theta = np.asarray(space.pack(params, xp=np))
        space.check_inside(theta, "the parameter")
        return {name: np.asarray(value) for name, value in space.unpack(theta).items()}


def _unit_variance(term: RandomEffects) -> np.ndarray:
    """A value of the term's parameter that adds 1 to the variance of an average row."""
    if term.correlated:
        half = np.linalg.inv(np.linalg.qr(term.Z, mode="r"))
        return len(term.Z) / term.size * half @ half.T
    variances = 1 / (term.size * np.mean(term.Z**2, axis=0))
    return variances.reshape(()) if term.size == 1 else variances


def _check_rank(what: str, columns: np.ndarray, names: Sequence[str] | None) -> None:
    left = np.zeros(columns.shape[1])
    left[: len(columns)] = np.abs(np.diagonal(np.linalg.qr(columns, mode="r")))
    for k in np.flatnonzero(left <= _ALIASED * np.linalg.norm(columns, axis=0)).tolist():
        column = repr(names[k]) if names else f"{k} (counting from 0)"
        raise InputError(f"the column {column} of {what} is 0 or a combination of those before it")
