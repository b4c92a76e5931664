"""Finds the axes of a preconditioner, by Gram and Schmidt's process in the information's metric.

The parameters fall into groups that change apart: the scalars, and each covariance matrix, whose
variables are made orthogonal. One pass can only use the digits that the information has, so the
information is taken again along the new axes, and the pass repeated.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxlik.likelihood.preconditioner import EPSILON, WELL_CONDITIONED, Preconditioner
from jaxlik.models.bounds import Bounds
from jaxlik.models.matrices import Block
from jaxlik.numerics.linalg import factor, inverse

_MOST_PASSES = 4

# An axis that keeps less than this share of its information is rounding error until the next pass.
_LEAST_SHARE = 1e-12

# Beyond this, the information along an axis cannot be told from rounding error, which is all that
# there is along a ridge of parameters that are not identified.
_MOST_AMPLIFICATION = 1e13


@np.errstate(all="ignore")
def find_preconditioner(
    information_along: Callable[[Preconditioner | None], np.ndarray],
    bounds: Bounds,
    last: np.ndarray,
) -> Preconditioner | None:
    """None if no change helps. As far as they can, the parameters marked `last` keep to themselves.

    `information_along(None)` is the information on theta.
    """
    information, found = information_along(None), Preconditioner.identity(len(last))
    identity, lengths = np.asarray(found.axes), np.sqrt(np.abs(np.diag(information)))
    axes = identity
    for _ in range(_MOST_PASSES):
        if np.array_equal(update := orthogonal_axes(information, bounds, last), identity):
            break
        axes = axes @ update
        information = information_along(found._replace(axes=axes))

    parts = np.where(axes == 0, 0.0, np.abs(axes) * lengths[:, None]).sum(axis=0)
    amplification = np.fmin(parts / np.sqrt(np.diag(information)), 1 / EPSILON)
    is_changed = (axes != identity).any(axis=0)
    is_lost = is_changed & (amplification > _MOST_AMPLIFICATION)
    # A variable's covariances lose half as many digits as its variance. If only that is lost, the
    # variable is no combination of the others, and the amplification tells what has happened.
    ridges = [is_lost[~bounds.marks()].any()]
    ridges += [block.matrix(is_lost).all(axis=1).any() for block in bounds.matrices]
    for group in itertools.compress(_groups(bounds), ridges):
        is_changed &= ~group
    if not is_changed.any():
        return None
    return Preconditioner(
        np.where(is_changed, axes, identity), np.where(is_changed, amplification, 1.0)
    )


@np.errstate(all="ignore")
def orthogonal_axes(information: np.ndarray, bounds: Bounds, last: np.ndarray) -> np.ndarray:
    """One pass, over the groups that are not well-conditioned."""
    information, axes = _finite_part(information), np.eye(len(last))
    scalars, *matrices = _groups(bounds)
    if largest_inflation(information, scalars) > WELL_CONDITIONED:
        axes = _of_scalars(information, scalars, bounds.has_bound, last)
    for block, group in zip(bounds.matrices, matrices, strict=True):
        if largest_inflation(information, group) > WELL_CONDITIONED:
            axes[block.span, block.span] = _of_matrix(information, block, block.variances(last))
    return axes


@np.errstate(all="ignore")
def largest_inflation(information: np.ndarray, among: np.ndarray) -> float:
    """The largest variance inflation factor `among` these parameters, with the others held."""
    usable = among & (np.diag(_finite_part(information)) != 0)
    if not usable.any():
        return 1.0
    block = information[np.ix_(usable, usable)]
    return float(np.max(np.diag(inverse(factor(block))) * np.abs(np.diag(block))))


def _groups(bounds: Bounds) -> list[np.ndarray]:
    index = np.arange(len(bounds.lower))
    return [~bounds.marks(), *(np.isin(index, block.places) for block in bounds.matrices)]


def _finite_part(information: np.ndarray) -> np.ndarray:
    finite = np.isfinite(np.diag(information))
    return np.where(finite[:, None] & finite, information, 0.0)


def _of_scalars(
    information: np.ndarray, scalars: np.ndarray, has_bound: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """A parameter that has a bound is part of no other's axis, so that the bound stays one."""
    axes, precision = np.eye(len(last)), np.abs(np.diag(information))
    order = [k for k in np.lexsort((has_bound, last)) if scalars[k] and precision[k] > 0]
    for place, k in enumerate(order):
        later, products = order[place + 1 :], axes[:, k] @ information @ axes
        if not has_bound[k] and abs(products[k]) > _LEAST_SHARE * precision[k]:
            axes[:, later] -= np.outer(axes[:, k], products[later] / products[k])
    return axes


def _of_matrix(information: np.ndarray, block: Block, last: np.ndarray) -> np.ndarray:
    """The map from the elements of H to those of A H A'.

    For V = Z G Z' + R, the information between the changes a a' and (a b' + b a') / 2 of G is
    the sum of (a'W a)(a'W b) / 2, with W = Z'V^-1 Z. So b is regressed on a in the metric of W.
    """
    information, columns = information[block.span, block.span], np.eye(block.variables)
    precision, order = np.abs(np.diag(information)), np.argsort(last, kind="stable")

    def change(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return block.elements(np.outer(a, b) + np.outer(b, a)) / 2

    for place, k in enumerate(order):
        own = change(columns[:, k], columns[:, k])
        if abs(size := own @ information @ own) > _LEAST_SHARE * (own**2 @ precision):
            for j in order[place + 1 :]:
                slope = own @ information @ change(columns[:, k], columns[:, j]) / size
                columns[:, j] -= slope * columns[:, k]
    images = [(1 if i == j else 2) * change(columns[:, i], columns[:, j]) for i, j in block.pairs]
    return np.column_stack(images)
