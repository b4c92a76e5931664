"""The fit in orthogonal columns and a standardised outcome, and the way back to the user's scale.

Likelihood inference does not depend on how the nuisance parameters are written. So whatever is of
interest is made a coordinate of a well-conditioned basis. The basis is data to the engine, so all
of these fits share one compiled model.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxlik as jl
from jaxlik.plugins.mixed.fixed import orthogonalise, root_mean_square
from jaxlik.plugins.mixed.problem import Problem

_SAME_HEIGHT = 1e-5

# Against the standardised outcome, a residual variance below this is rounding error.
_NO_RESIDUAL = 1e-13


class Rescaling(NamedTuple):
    """A value on the user's scale is shift + factor * the engine's."""

    shift: float
    factor: float

    def to_user(self, value: float) -> float:
        return self.shift + self.factor * value


class Fits:
    """The fits `ml` and `reml` of (y - least squares) / `scale`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, basis = problem, problem.fixed.basis
        self._least_squares = problem.y @ basis / len(basis)
        residuals = problem.y - basis @ self._least_squares
        self.scale = root_mean_square(residuals)
        self._y = residuals / self.scale
        # The engine's random effects are these matrices times the user's.
        self._mixtures = [orthogonalise(each.design).triangle for each in problem.random]
        try:
            self._design = self._design_with(self._mixtures)
        except jl.InputError:
            problem.design  # noqa: B018 - refuses a design that is too large in the user's names
            raise
        self._outcomes = self._design.outcomes(self._y)
        self.labels = self._design.model.names
        self._design.prepare()
        self.ml = self._design.model.fit(self._outcomes, self._design.covariates)
        self.reml = self.ml.reml(["beta"])

    @property
    def converged(self) -> bool:
        return self.reml.converged and not self.fits_exactly

    @property
    def fits_exactly(self) -> bool:
        """Whether the search ran towards a residual covariance that is singular."""
        params = self.reml.params if self.reml.converged else self.ml.params
        residual = np.atleast_2d(params["Sigma" if "Sigma" in params else "sigma2"])
        if (self.problem.repeated and self.problem.random) or not np.isfinite(residual).all():
            return False
        return np.linalg.eigvalsh(residual)[0] * (1 - abs(params.get("rho", 0))) < _NO_RESIDUAL

    @property
    def operations(self) -> float:
        """Roughly, the multiplications in a step of the search: those of the second derivatives."""
        units, width, coefficients = self._design.covariates["X"].shape
        variances = len(self.labels) - coefficients
        return (
            units * variances * width * (width + coefficients) * (width + coefficients + variances)
        )

    @property
    def loglik(self) -> float:
        found = self.ml.loglik - len(self._y) * math.log(self.scale)
        return found if self.ml.converged and not self.fits_exactly else math.nan

    @property
    def loglik_reml(self) -> float:
        """With lme4's constant, which depends on the scale of the fixed effects' columns."""
        sizes = np.diag(self.problem.fixed.triangle)
        change = (len(self._y) - len(sizes)) * math.log(self.scale) + np.log(sizes).sum()
        return float(self.reml.loglik - change) if self.converged else math.nan

    def along(self, weights: np.ndarray, constant: float = 0.0) -> tuple[np.ndarray, Rescaling]:
        """A linear function of the coefficients, as a unit vector on the engine's."""
        length = root_mean_square(weights) * math.sqrt(len(weights))
        shift = float(weights @ self._least_squares + constant)
        return weights / length, Rescaling(shift, self.scale * length)

    def null_of(self, directions: np.ndarray) -> np.ndarray:
        """The engine's values along these directions where the user's are 0."""
        return -directions @ self._least_squares / self.scale

    def estimate(self, direction: np.ndarray) -> tuple[float, float]:
        """The engine's REML estimate along a direction, and its standard error."""
        if not self.converged:
            return math.nan, math.nan
        covariance = self.reml.covariance[: len(direction), : len(direction)]
        variance = direction @ covariance @ direction
        return float(direction @ self.reml.params["beta"]), math.sqrt(variance)

    def ml_leading(self, directions: np.ndarray) -> jl.Fit | None:
        """The ML fit whose first coefficients lie along these orthonormal rows; None on failure."""
        if not self.ml.converged or not self.converged:
            return None
        rest = np.linalg.svd(directions).Vh[len(directions) :]
        turn = np.vstack([directions, rest])
        design = self._design.in_basis(turn.T)
        start = {**self.ml.params, "beta": turn @ self.ml.params["beta"]}
        fit = design.model.fit(self._outcomes, design.covariates, start=start)
        return fit if _is_same_maximum(fit, self.ml) else None

    def reml_ending(
        self, term: int, kept: Sequence[int], recoding: np.ndarray
    ) -> tuple[jl.Reml | None, np.ndarray]:
        """The REML fit in which a term's last effects are multiples of the `kept` ones.

        Those are among the effects that are `recoding` times the user's. The fit is None on
        failure, and the multiples come with it.
        """
        columns, first = self.problem.random[term].design @ np.linalg.inv(recoding), -len(kept)
        order = [*(k for k in range(columns.shape[1]) if k not in kept), *kept]
        triangle = orthogonalise(columns[:, order]).triangle
        multiples = np.linalg.norm(triangle[first:, first:], axis=0)
        triangle[first:, first:] = np.diag(multiples)
        mixture = triangle[:, np.argsort(order)] @ recoding
        if np.allclose(mixture @ np.linalg.inv(self._mixtures[term]), np.eye(len(order)), 0, 1e-10):
            return self.reml, multiples
        name, change = parameter_of(term), mixture @ np.linalg.inv(self._mixtures[term])
        mixtures = [mixture if k == term else each for k, each in enumerate(self._mixtures)]
        start = {name: _symmetric(change @ self.ml.params[name] @ change.T)}
        return self._refit(self._design_with(mixtures), start), multiples

    def reml_with_last_visits(self, kept: Sequence[int]) -> jl.Reml | None:
        """The REML fit in which the `kept` visits come last; None on failure."""
        covariance = self.ml.params["Sigma"]
        order = [*(k for k in range(len(covariance)) if k not in kept), *kept]
        if order == sorted(order):
            return self.reml
        start = {"Sigma": covariance[np.ix_(order, order)]}
        return self._refit(self._design_with(self._mixtures, order), start)

    def back(self, term: int) -> np.ndarray:
        """The matrix that takes the engine's effects of a term to the user's."""
        return self.scale * np.linalg.inv(self._mixtures[term])

    @functools.cached_property
    def predicted(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each term the effects' conditional means and standard deviations, a row a level."""
        found, predicted = self._design.predicted_effects(self.reml.params, self._y), []
        for term in range(len(self._mixtures)):
            back, each = self.back(term), found[parameter_of(term)]
            variances = np.einsum("ab,gbc,ac->ga", back, each.covariance, back)
            predicted.append((each.mean @ back.T, np.sqrt(np.maximum(variances, 0))))
        return predicted

    @functools.cached_property
    def residuals(self) -> dict[str, np.ndarray]:
        """The fitted values and the residuals of each row, by REML."""
        marginal, conditional, standardised = self._design.residuals(self.reml.params, self._y)
        return {
            "marginal": self.problem.y - self.scale * marginal,
            "fitted": self.problem.y - self.scale * conditional,
            "residual": self.scale * conditional,
            "standardised": standardised,
        }

    def parameters(self, fit: jl.Fit | jl.Reml) -> dict[str, Any]:
        """The estimates of `ml` or `reml` as the parameters of the design on the user's scale."""
        params, squared = fit.params, self.scale**2
        coordinates = self._least_squares + self.scale * params["beta"]
        found = {"beta": np.linalg.solve(self.problem.fixed.triangle, coordinates)}
        found |= {name: squared * params[name] for name in ("sigma2", "Sigma") if name in params}
        found |= {"rho": params["rho"]} if "rho" in params else {}
        for term, effects in enumerate(self.problem.design.random):
            back = self.back(term)
            matrix = _symmetric(back @ np.atleast_2d(params[parameter_of(term)]) @ back.T)
            found[effects.name] = matrix if len(matrix) > 1 else matrix.item()
        return found

    def _design_with(
        self, mixtures: Sequence[np.ndarray], visits: Sequence[int] | None = None
    ) -> jl.MixedDesign:
        problem = self.problem
        random = [
            jl.RandomEffects(parameter_of(k), each.groups.codes, each.design @ np.linalg.inv(mixed))
            for k, (each, mixed) in enumerate(zip(problem.random, mixtures, strict=True))
        ]
        return jl.MixedDesign(problem.fixed.basis, random=random, repeated=problem.measures(visits))

    def _refit(self, design: jl.MixedDesign, changes: dict[str, Any]) -> jl.Reml | None:
        start = {**self.ml.params, **changes} if self.ml.converged else None
        reml = design.fit(self._y, start=start).reml(["beta"])
        return reml if _is_same_maximum(reml, self.reml) else None


def parameter_of(term: int) -> str:
    """The engine's name for a random term's variance or covariance matrix."""
    return f"G{term}"


def _is_same_maximum(fit: jl.Fit | jl.Reml, other: jl.Fit | jl.Reml) -> bool:
    return fit.converged and abs(fit.loglik - other.loglik) < _SAME_HEIGHT


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
