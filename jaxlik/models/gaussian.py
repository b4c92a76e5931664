"""The Gaussian family, from a mean and a covariance."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.errors import InputError
from jaxlik.models.family import (
    Family,
    Unit,
    UnitFunction,
    Values,
    evaluate,
    evaluate_like_outcome,
    plain,
    refuse_first,
)
from jaxlik.numerics.linalg import factor
from jaxlik.numerics.precision import deviance, inverse_and_logdet


@dataclass(frozen=True)
class Gaussian(Family):
    mean: UnitFunction
    cov: UnitFunction
    mask: str | None = None

    def loglik(self, p: Values, unit: Unit) -> Array:
        return self._average_loglik(p, unit, unit.outcomes, None)

    def expected_loglik(self, truth: Values, p: Values, unit: Unit) -> Array:
        return self._average_loglik(p, unit, *self._moments(truth, unit))

    def working_loglik(self, truth: Values, p: Values, unit: Unit, expected: Array) -> Array:
        mean, cov = self._moments(truth, unit)
        centre = jnp.where(expected, mean, unit.outcomes)
        return self._average_loglik(p, unit, centre, jnp.where(expected, cov, 0.0))

    def moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        return self._moments(p, unit)

    def normal_part(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        """Mean and covariance of the outcomes that carry the mean, which lead the unit's y.

        An absent outcome has the mean 0, and is an independent standard normal.
        """
        return self._moments(p, unit)

    def times_covariance(self, p: Values, unit: Unit, columns: Array) -> Array:
        """The covariance of the `normal_part`, times `columns` that are 0 where y is unseen."""
        return self.normal_part(p, unit)[1] @ columns

    def solve_covariance(self, p: Values, unit: Unit, columns: Array) -> Array:
        """Its inverse, likewise."""
        return inverse_and_logdet(self.normal_part(p, unit)[1])[0] @ columns

    def outcome(self, p: Values, x: Values) -> Array:
        mean, cov = evaluate("mean(p, x)", self.mean, p, x), evaluate("cov(p, x)", self.cov, p, x)
        return cov[0] if mean.ndim == 0 and cov.ndim == 2 and cov.size > 1 else mean

    def constant(self, p: Values, unit: Unit) -> Array:
        count = unit.y.size if unit.observed is None else jnp.sum(unit.observed, dtype=float)
        return jnp.asarray(-0.5 * count * math.log(2 * math.pi))

    def sample(self, key: Array, p: Values, unit: Unit) -> Array:
        mean, cov = self._moments(p, unit)
        upper, pivots, _ = factor(cov)
        noise = jnp.sqrt(pivots) * jax.random.normal(key, mean.shape)
        return (mean + noise + jnp.sum(noise[:, None] * upper, axis=0)).reshape(unit.y.shape)

    def describe(self, p: Values, unit: Unit) -> Mapping[str, Array]:
        return dict(zip(("mean", "cov"), self._moments(p, unit), strict=True))

    @np.errstate(all="ignore")
    def without_rounding(
        self, described: Mapping[str, np.ndarray], rounding_error: Callable[[str], np.ndarray]
    ) -> Mapping[str, np.ndarray]:
        """The two triangles of Z G Z' round differently, and a large Z magnifies that."""
        cov = described["cov"]
        if cov.shape[-1] == 1 or not _is_asymmetric(cov).any():
            return described
        is_rounding = abs(cov - cov.mT) <= 16 * rounding_error("cov")
        return {**described, "cov": np.where(is_rounding, (cov + cov.mT) / 2, cov)}

    def check(self, described: Mapping[str, np.ndarray], y: np.ndarray, where: str) -> None:
        def refuse(name: str, bad: np.ndarray, fault: str, advice: str = "") -> None:
            refuse_first(
                bad,
                lambda i: (
                    f"{name}(p, x) is {fault} for unit {i} (counting from 0) {where}: "
                    f"{plain(described[name][i])}{advice}"
                ),
            )

        for name, values in described.items():
            refuse(name, ~np.isfinite(values), "not finite")
        cov = described["cov"]
        variances = np.diagonal(cov, axis1=1, axis2=2)
        refuse("cov", variances <= 0, "not positive definite")
        if variances.shape[1] == 1:
            return
        scale = np.sqrt(variances)
        correlation = cov / scale[:, :, None] / scale[:, None, :]
        refuse("cov", _is_asymmetric(cov), "not symmetric")
        # By Gershgorin's theorem, no eigenvalue is then near 0.
        if abs(correlation).sum(axis=2).max() < 2 - 1e-9:
            return
        least = np.linalg.eigvalsh(correlation)[:, 0]
        refuse("cov", least < -1e-13, "not positive definite")
        advice = ". It is singular to working precision; if a covariate is huge, centre or scale it"
        refuse("cov", least <= 1e-15, "not positive definite", advice)

    def _moments(self, p: Values, unit: Unit) -> tuple[Array, Array]:
        """An outcome that is not observed becomes an independent standard normal that is 0."""
        mean = evaluate_like_outcome("mean", self.mean, p, unit)
        cov, size = evaluate("cov(p, x)", self.cov, p, unit.x), unit.y.size
        if cov.ndim == 0 and size > 1 and self.outcome(p, unit.x).ndim == 0:
            raise InputError(
                f"mean(p, x) returned shape () and so did cov(p, x), but each unit of y is a "
                f"vector of length {size}, which needs a {size} x {size} covariance"
            )
        if cov.shape != (size, size) and not cov.size == size == 1:
            wanted = "a scalar" if size == 1 else f"a {size} x {size} matrix"
            raise InputError(
                f"cov(p, x) returned shape {cov.shape}, but each unit of y needs {wanted}; "
                "p and x describe one unit"
            )
        cov = cov.reshape(size, size)
        if unit.observed is not None:
            seen = unit.observed.reshape(-1)
            cov = jnp.where(seen[:, None] & seen, cov, np.eye(size))
        return mean, cov

    def _average_loglik(self, p: Values, unit: Unit, centre: Array, spread: Any) -> Array:
        """The log-density at `p`, averaged over outcomes with this mean and covariance."""
        mean, cov = self._moments(p, unit)
        return -0.5 * deviance(cov, centre - mean, spread)


def _is_asymmetric(cov: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    return abs(cov - cov.mT) > 1e-10 * scale[:, :, None] * scale[:, None, :]
