"""Predicted random effects, and residuals on a mixed design's own rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.inference.mixed.blocks import Block
from jaxlik.inference.mixed.structure import between_visits
from jaxlik.inference.mixed.terms import RandomEffects, RepeatedMeasures
from jaxlik.models.family import Values


class PredictedEffects(NamedTuple):
    """One term's random effects given the data, with the parameters taken as known.

    Attributes:
        levels: The grouping's levels, sorted.
        names: Those of the effects, if the term has names.
        mean: The conditional means, with a row for each level and a column for each effect.
        covariance: For each level, the conditional covariance matrix of its effects.
    """

    levels: np.ndarray
    names: tuple[str, ...] | None
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """The conditional standard deviations, shaped like `mean`."""
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0.0))


class MixedResiduals(NamedTuple):
    """Residuals, one for each row of a `MixedDesign`. The fitted values are y less these.

    Attributes:
        marginal: The outcome less the fixed effects.
        conditional: That less the predicted random effects.
        standardised: The conditional residual over the residual standard deviation. With repeated
            measures, each is first regressed on its subject's earlier visits.
    """

    marginal: np.ndarray
    conditional: np.ndarray
    standardised: np.ndarray


def predict(
    blocks: Sequence[Block],
    terms: Sequence[RandomEffects],
    repeated: RepeatedMeasures | None,
    p: Values,
    marginal: np.ndarray,
) -> list[PredictedEffects]:
    """GZ'V⁻¹(y - Xβ) and G - GZ'V⁻¹ZG, block by block."""
    matrices = [p[t.name] if t.correlated else np.diag(np.atleast_1d(p[t.name])) for t in terms]
    found = [
        PredictedEffects(
            term.levels,
            term.names,
            np.zeros((len(term.levels), term.size)),
            np.tile(G, (len(term.levels), 1, 1)),
        )
        for term, G in zip(terms, matrices, strict=True)
    ]
    for block in blocks:
        if not (width := block.axes.shape[1]) or not terms:
            continue
        with_effects = [Z @ G for Z, G in zip(block.loadings, matrices, strict=True)]
        cov = _residual_covariance(block, repeated, p)
        for Z, ZG in zip(block.loadings, with_effects, strict=True):
            cov += ZG.reshape(width, -1) @ Z.reshape(width, -1).T
        residual = marginal[block.rows] @ block.axes
        for effects, levels, ZG in zip(found, block.levels, with_effects, strict=True):
            gain = np.linalg.solve(cov, ZG.reshape(width, -1)).reshape(ZG.shape)
            effects.mean[levels] = np.einsum("d,dlq->lq", residual, gain)
            effects.covariance[levels] -= np.einsum("dlq,dlr->lqr", gain, ZG)
    return found


def standardise(residuals: np.ndarray, repeated: RepeatedMeasures | None, p: Values) -> np.ndarray:
    if repeated is None:
        return residuals / np.sqrt(p["sigma2"])
    cells, shape = (repeated.codes, repeated.places), (len(repeated.levels), len(repeated.order))
    table, seen = np.zeros(shape), np.zeros(shape, bool)
    table[cells], seen[cells] = residuals, True
    cov = between_visits(repeated.structure, shape[1], p)
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        own = np.ix_(which.reshape(-1) == k, pattern)
        try:
            root = np.linalg.cholesky(cov[np.ix_(pattern, pattern)])
            table[own] = np.linalg.solve(root, table[own].T).T
        except np.linalg.LinAlgError:  # the random effects carry what the residuals lack
            table[own] = np.nan
    return table[cells]


def _residual_covariance(block: Block, repeated: RepeatedMeasures | None, p: Values) -> np.ndarray:
    width = block.axes.shape[1]
    if repeated is None:
        return p["sigma2"] * np.eye(width)
    visits, present = len(repeated.order), block.axes.any(axis=0)
    cov = np.kron(np.eye(width // visits), between_visits(repeated.structure, visits, p))
    return np.where(np.outer(present, present), cov, np.eye(width))
