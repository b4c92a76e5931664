"""Cuts a design's rows into independent blocks, and finds the few axes that matter in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.mixed.terms import RandomEffects, RepeatedMeasures
from jaxlik.likelihood.optimise.starting_points import evenly_spread

# The most random effects that may be linked by shared rows, and the most outcomes that may then
# stay correlated. Time grows with the cube of the second.
MOST_LINKED_EFFECTS = 2000
WIDEST_UNIT = 400

# Rounding error, as a share of the largest: in a singular value, and in a covariance between axes.
_NO_RANK = 1e-13
_NO_LINK = 1e-12


class Block(NamedTuple):
    """Rows that are independent of all others."""

    rows: np.ndarray
    levels: list[np.ndarray]  # for each term, the levels that it has here
    axes: np.ndarray  # (rows, axes): orthonormal, but for a column of zeros at a missed visit
    loadings: list[np.ndarray]  # for each term, Z along the axes: (axes, levels, effects)
    widths: list[int]  # the axes form independent runs of these lengths


def find_blocks(
    count: int, terms: Sequence[RandomEffects], repeated: RepeatedMeasures | None
) -> list[Block]:
    """With independent residuals the axes span a block's Z; otherwise they are its visits."""
    groupings = [each.codes for each in (*terms, repeated) if each is not None]
    if not groupings:
        return []
    labels = _connected(count, groupings)
    order = np.argsort(labels, kind="stable")
    whitening = [_whitening(term) for term in terms]
    blocks = []
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        found = [_levels(term.codes[rows]) for term in terms]
        levels = [each for each, _ in found]
        _check_linked(terms, levels)
        Z = [_spread(term.Z[rows], *each) for term, each in zip(terms, found, strict=True)]
        if repeated is None:
            white = [each @ scale for each, scale in zip(Z, whitening, strict=True)]
            axes, widths = _principal_axes(terms, white)
        else:
            axes = _visit_axes(repeated, rows)
            widths = [axes.shape[1]]
        _check_width(max(widths, default=0))
        blocks.append(Block(rows, levels, axes, [_along(axes, each) for each in Z], widths))
    return blocks


def products(loadings: np.ndarray, correlated: bool) -> np.ndarray:
    """What each element of a term's G adds to the covariance: (q, q, d, d), or (q, d, d)."""
    by_effect = loadings.transpose(2, 0, 1)
    if not correlated:
        return by_effect @ by_effect.mT
    each = by_effect[:, None] @ by_effect.mT
    return (each + each.mT) / 2


def _connected(count: int, groupings: Sequence[np.ndarray]) -> np.ndarray:
    """For each row, the first row to which a chain of shared levels leads."""
    labels = np.arange(count)
    while True:
        before = labels
        for codes in groupings:
            least = np.full(codes.max() + 1, count)
            np.minimum.at(least, codes, labels)
            labels = labels[least[codes]]
        if np.array_equal(labels, before):
            return labels


def _levels(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (codes == codes[0]).all():
        return codes[:1], np.zeros(len(codes), int)
    return np.unique(codes, return_inverse=True)


def _spread(Z: np.ndarray, levels: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Z with columns of its own for each level: (rows, levels, effects)."""
    wide = np.zeros((len(Z), len(levels), Z.shape[1]))
    wide[np.arange(len(Z)), places] = Z
    return wide


def _along(axes: np.ndarray, Z: np.ndarray) -> np.ndarray:
    return (axes.T @ Z.reshape(len(Z), -1)).reshape(axes.shape[1], *Z.shape[1:])


def _whitening(term: RandomEffects) -> np.ndarray:
    """A basis for the effects in which what is small is rounding error, whatever Z's units."""
    if term.correlated:
        return np.linalg.inv(np.linalg.qr(term.Z, mode="r"))
    return np.diag(1 / np.linalg.norm(term.Z, axis=0))


def _principal_axes(
    terms: Sequence[RandomEffects], Z: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[int]]:
    """Axes that span Z, in independent runs that are as short as can be found."""
    columns = np.hstack([each.reshape(len(each), -1) for each in Z])
    axes, sizes, mixture = np.linalg.svd(columns, full_matrices=False)
    # With their signs fixed, like clusters get like covariances, and can be pooled.
    axes = axes * np.where(mixture @ (1 + evenly_spread(1, columns.shape[1])) < 0, -1.0, 1.0)
    axes = axes[:, sizes > _NO_RANK * sizes[0]]
    if axes.shape[1] < 2 or all(each.shape[1] == 1 for each in Z):
        return axes, [axes.shape[1]] * min(1, axes.shape[1])
    stacks = [
        products(_along(axes, each), term.correlated) for term, each in zip(terms, Z, strict=True)
    ]
    turn, widths = _independent_runs(
        np.concatenate([each.reshape(-1, *each.shape[-2:]) for each in stacks])
    )
    return axes @ turn, widths


def _independent_runs(matrices: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """A rotation that makes all the symmetric `matrices` block-diagonal, and the blocks' sizes.

    A subspace that all of them keep is spanned by eigenvectors of a generic mixture of them. So a
    balanced design falls apart into the single contrasts of its analysis of variance.
    """
    sizes = np.abs(matrices).sum(axis=2).max(axis=1)
    matrices = matrices[sizes > 0] / sizes[sizes > 0, None, None]
    turn = np.linalg.eigh(np.tensordot(1 + evenly_spread(1, len(matrices)), matrices, 1))[1]
    linked = (np.abs(turn.T @ matrices @ turn) > _NO_LINK).any(axis=0)
    linked |= linked.T | np.eye(len(turn), dtype=bool)
    labels = np.arange(len(turn))
    while not np.array_equal(least := np.where(linked, labels, len(turn)).min(axis=1), labels):
        labels = least[least]
    widths = np.unique(labels, return_counts=True)[1]
    return turn[:, np.argsort(labels, kind="stable")], widths.tolist()


def _visit_axes(repeated: RepeatedMeasures, rows: np.ndarray) -> np.ndarray:
    """One axis for each visit of each of the block's subjects."""
    (subjects, places), visits = _levels(repeated.codes[rows]), len(repeated.order)
    _check_width(len(subjects) * visits)
    axes = np.zeros((len(rows), len(subjects) * visits))
    axes[np.arange(len(rows)), places * visits + repeated.places[rows]] = 1.0
    return axes


def _check_linked(terms: Sequence[RandomEffects], levels: Sequence[np.ndarray]) -> None:
    counts = {t.name: t.size * len(each) for t, each in zip(terms, levels, strict=True)}
    if sum(counts.values()) > MOST_LINKED_EFFECTS:
        listed = ", ".join(f"{count} of {name!r}" for name, count in counts.items())
        raise InputError(
            f"the design is too large: crossed or nested groupings link {sum(counts.values())} "
            f"random effects ({listed}), and at most {MOST_LINKED_EFFECTS} may be linked"
        )


def _check_width(width: int) -> None:
    if width > WIDEST_UNIT:
        raise InputError(
            f"the design is too large: its groupings leave {width} outcomes that are correlated "
            f"with each other, and at most {WIDEST_UNIT} may be. A grouping with few levels can "
            "be made a fixed effect"
        )
