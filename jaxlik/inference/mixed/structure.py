"""The engine's model for a mixed design. Designs of one structure share it, and its kernels."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlik.inference.model import Model
from jaxlik.models.family import Values
from jaxlik.models.parameters import Parameter, bounded, covariance, nonnegative, positive, real
from jaxlik.models.pooled import Pooled, UnitLayout
from jaxlik.numerics.shapes import namespace

_REMEMBERED_MODELS = 32

# Starting values keep this share of the variance, or of a correlation's range, from a bound.
_MARGIN = 0.05


class Term(NamedTuple):
    name: str
    size: int
    correlated: bool
    names: tuple[str, ...] | None


class Structure(NamedTuple):
    """All that a design's model depends on. The numbers are its covariates."""

    coefficients: int
    names: tuple[str, ...] | None
    terms: tuple[Term, ...]
    residuals: str | None  # as in `RepeatedMeasures`; None if they are independent
    visits: int
    layout: UnitLayout


class MixedModel(Model):
    """The model of a `MixedDesign`."""


@functools.lru_cache(_REMEMBERED_MODELS)
def model_of(structure: Structure) -> MixedModel:
    family = Pooled(
        _mean,
        functools.partial(_covariance, structure),
        layout=structure.layout,
        coefficients=structure.coefficients,
        residual="sigma2",
    )
    return MixedModel(_parameters(structure), family, functools.partial(_start, structure))


def between_visits(residuals: str, visits: int, p: Values) -> Any:
    """The covariance of one subject's residuals at all the visits."""
    if residuals == "us":
        return p["Sigma"]
    xp, lags = namespace(p["rho"]), np.abs(np.subtract.outer(*[np.arange(visits)] * 2))
    if residuals == "cs":
        return p["sigma2"] * xp.where(lags == 0, 1.0, p["rho"])
    # By repeated squaring, since a power has no derivatives at a correlation of 0.
    matrix, power = p["sigma2"], p["rho"]
    for digit in range((visits - 1).bit_length()):
        matrix, power = matrix * xp.where((lags >> digit) % 2 == 1, power, 1.0), power * power
    return matrix


def _parameters(structure: Structure) -> dict[str, Parameter]:
    params = {"beta": real(np.zeros(structure.coefficients), names=structure.names)}
    if structure.residuals == "us":
        params["Sigma"] = covariance(np.eye(structure.visits))
    else:
        params["sigma2"] = positive(1.0)
    if structure.residuals in ("cs", "ar1"):
        params["rho"] = bounded(0.0, _least_correlation(structure), 1.0)
    for term in structure.terms:
        if term.correlated:
            params[term.name] = covariance(np.eye(term.size), names=term.names)
        elif term.size > 1:
            params[term.name] = nonnegative(np.ones(term.size), names=term.names)
        else:
            params[term.name] = nonnegative(1.0)
    return params


def _least_correlation(structure: Structure) -> float:
    return -1 / (structure.visits - 1) if structure.residuals == "cs" else -1.0


def _mean(p: Values, x: Values) -> Array:
    return jnp.sum(x["X"] * p["beta"], axis=-1)


def _covariance(structure: Structure, p: Values, x: Values) -> Array:
    width = structure.layout.width
    if structure.residuals is None:
        cov = p["sigma2"] * np.eye(width)
    else:
        cov = between_visits(structure.residuals, structure.visits, p)
        if width > structure.visits:
            cov = jnp.kron(np.eye(width // structure.visits), cov)
    for k, term in enumerate(structure.terms):
        weights = jnp.reshape(p[term.name], (-1, 1, 1))
        cov += jnp.sum(weights * x[f"products{k}"].reshape(-1, width, width), axis=0)
    return cov


def _start(structure: Structure, y: Array, x: Values) -> dict[str, Array]:
    """Least squares, with the residuals' variance shared out among the terms."""
    vector, squares, scatter = structure.layout.split(y)
    beta = jnp.sum(x["least_squares"] * vector[:, None, :], axis=(0, 2))
    residual = vector - jnp.sum(x["X"] * beta, axis=-1)
    spread, counts = residual[:, :, None] * residual[:, None, :], x["present"]
    if scatter is not None:
        spread, counts = spread + scatter, counts * (1 + x["replicates"][:, None])
    spread, counts = jnp.sum(spread, axis=0), jnp.sum(counts, axis=0)
    own, rows = jnp.sum(spread * np.eye(len(spread))), jnp.sum(counts)
    if squares is None:
        total = own / rows
        share = 0.5 if structure.terms else 1.0
        start = _start_of_visits(structure, share * spread, counts, share * total)
        between = (1 - share) * total
    else:
        within, df = jnp.sum(squares), jnp.sum(x["residual_df"])
        total = (own + within) / (rows + df)
        is_known = (df > 0) & (within > 0)
        sigma2 = jnp.where(is_known, within / jnp.maximum(df, 1.0), total / 2)
        start, between = {"sigma2": sigma2}, jnp.maximum(total - sigma2, _MARGIN * total)
    for k, term in enumerate(structure.terms):
        start[term.name] = between / len(structure.terms) * x[f"unit_variance{k}"][0]
    return {"beta": beta, **start}


def _start_of_visits(
    structure: Structure, spread: Array, counts: Array, variance: Array
) -> dict[str, Array]:
    visits = structure.visits
    subjects, identity = len(spread) // visits, np.eye(visits)
    spread = spread.reshape(subjects, visits, subjects, visits)
    spread = jnp.sum(spread * np.eye(subjects)[:, None, :, None], axis=(0, 2))
    sizes = jnp.sqrt(jnp.maximum(jnp.sum(counts.reshape(subjects, visits), axis=0), 1.0))
    # Unlike the covariances of complete pairs, these always form a covariance matrix.
    matrix = spread / (sizes[:, None] * sizes)
    if structure.residuals == "us":
        return {"Sigma": matrix * (1 - _MARGIN * (1 - identity))}
    pairs = 1 - identity if structure.residuals == "cs" else np.eye(visits, k=1)
    rho = jnp.sum(matrix * pairs) / pairs.sum() / variance
    rho = jnp.clip(rho, (1 - _MARGIN) * _least_correlation(structure), 1 - _MARGIN)
    return {"sigma2": variance, "rho": rho}
