"""Whether a model is Gaussian with a linear mean; and if so, its restricted likelihood's engine."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.compiler.interpreter import Interpreted
from jaxlik.compiler.kernel import Kernel
from jaxlik.errors import InputError
from jaxlik.inference.engine import Engine
from jaxlik.inference.reml.basis import Basis
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.restricted.objective import RestrictedObjective, SkovgaardSums
from jaxlik.likelihood.restricted.sums import DESIGN, REMOVED
from jaxlik.models.family import Unit, Values
from jaxlik.models.gaussian import Gaussian
from jaxlik.models.parameters import Named, ParameterSpace
from jaxlik.numerics.shapes import interleave, take

_OFFSET, _START = "(offset)", "(start)"

# As a share of the terms that make up a mean, or of a covariance.
_ROUNDING = 1e-10


class NotLinearError(InputError):
    """The model has no exact restricted likelihood."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "tests and intervals by REML need a Gaussian model whose mean is linear in the "
            f"parameters that were named, but {cause}. Use those of the maximum likelihood fit"
        )
        self.cause = cause

    def __reduce__(self) -> tuple[Any, ...]:
        return NotLinearError, (self.cause,)


class LinearMean(NamedTuple):
    """The mean is `offset + design @ coefficients`. The data sets are on the first axis."""

    offset: np.ndarray  # (data sets, units, outcomes)
    design: np.ndarray


class Restriction:
    """A model, and the parameters that were named as its mean's. `engine` is the restricted one."""

    @staticmethod
    def of(engine: Engine, mean: np.ndarray) -> "Restriction":
        """Made once for each model. Raises `NotLinearError` where no data could help."""
        if not isinstance(engine.objective.family, Gaussian):
            raise NotLinearError("the model is not Gaussian")
        if (bounded := mean & np.asarray(engine.space.has_bound)).any():
            raise NotLinearError(f"{engine.space.labels[int(bounded.argmax())]} has a bound")
        return engine.once(None, ("reml", mean.tobytes()), lambda _: Restriction(engine, mean))

    def __init__(self, full: Engine, mean: np.ndarray) -> None:
        self.full, self.space, self.mean = full, full.space, mean
        self.coefficients = np.flatnonzero(mean)
        family = dataclasses.replace(
            cast(Gaussian, full.objective.family),
            mean=functools.partial(_mean_from_design, self.space, self.coefficients),
        )
        self.objective = RestrictedObjective(family, self.space, self.coefficients)
        self.engine = Engine(self.objective, functools.partial(_given_start, self.space))
        self._moments: Interpreted[Any] = Interpreted(jax.vmap(self._moments_of_one))
        self._design: Interpreted[Any] = Interpreted(jax.vmap(self._design_of_one))
        self.at_estimates = Kernel(jax.vmap(self._at_estimate))

    def __reduce__(self) -> tuple[Any, ...]:
        return Restriction.of, (self.full, self.mean)

    def probes(self, theta: np.ndarray) -> list[np.ndarray]:
        """`theta`, and points with other coefficients: near it, and far to either side.

        A function that is linear between all of them is taken to be linear.
        """
        irregular = np.cos(1 + 2.3 * np.arange(self.space.size)) + 0.1
        step = np.where(self.mean, irregular * (np.abs(theta) + 1), 0.0)
        return [theta + reach * step for reach in (0.0, 0.37, -1e3, 1e3)]

    @np.errstate(all="ignore")
    def linear_mean(self, data: Data, theta: np.ndarray) -> LinearMean:
        """Of data sets with valid parameters `theta`. Raises `NotLinearError` if there is none."""
        origin = np.where(self.mean, 0.0, theta)
        (offset, cov), design = self._moments(origin, data), self._design(origin, data)
        if not np.isfinite(offset + design.sum(axis=-1)).all(axis=(1, 2)).any():
            raise NotLinearError("it is not")

        def is_linear(point: np.ndarray, mean: np.ndarray) -> bool:
            terms = design * point[:, None, None, self.coefficients]
            size = np.abs(offset) + np.abs(terms).sum(axis=-1)
            return not _differ(mean, offset + terms.sum(axis=-1), size)

        for point in self.probes(theta):
            mean, other_cov = self._moments(point, data)
            if not is_linear(point, mean):
                raise NotLinearError("it is not")
            if _differ(other_cov, cov, np.abs(cov)):
                raise NotLinearError("the covariance depends on them too")
        point = np.where(self.mean, self.probes(theta)[1], 0.7 * theta + 0.1)
        if not is_linear(point, self._moments(point, data)[0]):
            raise NotLinearError("the mean depends on others too")
        return LinearMean(offset, design)

    def data_along(self, basis: Basis, data: Data, linear: LinearMean, theta: np.ndarray) -> Data:
        """The data sets as `engine` takes them, each with the starting values `theta`."""
        units = data.y.shape[:2]
        gained = {
            _OFFSET: linear.offset + linear.design @ basis.origin,
            DESIGN: linear.design @ basis.axes,
            REMOVED: np.broadcast_to(1.0 * basis.removed, (*units, len(basis.axes))),
            _START: np.broadcast_to(basis.point(theta)[:, None], (*units, self.space.size)),
        }
        return data._replace(x={**data.x, **gained})

    def _at_estimate(self, theta: Array, data: Data) -> tuple[Array, SkovgaardSums]:
        """The observed information, and the sums that give the expected one."""
        observed = self.objective.expand(theta, data).information
        return observed, self.objective.skovgaard_sums(theta, theta, data)

    def _moments_of_one(self, theta: Array, data: Data) -> tuple[Array, Array]:
        objective = self.full.objective
        return objective.each_unit(cast(Gaussian, objective.family).normal_part, data, theta)

    def _design_of_one(self, theta: Array, data: Data) -> Array:
        objective, variances = self.full.objective, take(theta, self.objective.variances)

        def mean(p: Named, unit: Unit) -> Array:
            return cast(Gaussian, objective.family).normal_part(p, unit)[0]

        def means(coefficients: Array) -> Array:
            moved = interleave(coefficients, variances, self.coefficients)
            return objective.each_unit(mean, data, jnp.asarray(moved))

        return jax.jacfwd(means)(take(theta, self.coefficients))


def _differ(found: np.ndarray, expected: np.ndarray, size: np.ndarray) -> bool:
    """A data set with a covariate that is NaN proves nothing: it only fails its own fit."""
    agrees = np.abs(found - expected) <= _ROUNDING * size
    return bool((np.isfinite(expected) & ~agrees).any())


def _mean_from_design(space: ParameterSpace, places: np.ndarray, p: Values, x: Values) -> Array:
    """Reads only the mean's own parameters, so that JAX sees that the others leave it alone."""
    parts = []
    for name, place in space.places.items():
        own = np.flatnonzero(np.isin(np.ravel(np.arange(space.size)[place]), places))
        parts += [take(jnp.ravel(p[name]), own)] if len(own) else []
    return x[_OFFSET] + x[DESIGN] @ jnp.concatenate(parts)


def _given_start(space: ParameterSpace, y: Array, x: Values) -> Mapping[str, Array]:
    return space.unpack(x[_START][0])
