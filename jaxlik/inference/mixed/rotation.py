"""Rotates a mixed design's rows into a few independent units and some sums of squares.

The rotation is orthogonal and free of the parameters, so the likelihood stays what it was.

1. Each block's rows are turned onto its axes. With independent residuals, what is left of all
   blocks has the variance sigma2 alone. It is turned onto the at most p axes that X reaches, and
   the remainder has the mean 0 and becomes one sum of squares.
2. Pieces with the same covariance are turned among themselves in the same way, into the few that
   carry the mean and the scatter matrix of the rest.
3. The pieces are packed into units of one width, so that narrow ones cost less than the widest.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.inference.mixed.blocks import Block, products
from jaxlik.models.pooled import Parts, UnitLayout

# An orthonormal basis of X reaches less far than this only by rounding error.
_NO_REACH = 1e-11

# Covariances that agree to so many binary digits are the same.
_SAME_DIGITS = 42

# A scatter matrix makes another kind of model, so it must halve the units and save this many.
_FEWEST_SAVED = 8


class _Piece(NamedTuple):
    """Outcomes that are independent of all others."""

    places: np.ndarray  # among the coordinates
    present: np.ndarray
    products: list[np.ndarray]  # for each term; none for residuals alone
    pool: int | None = None  # whose scatter it carries


class _Pool(NamedTuple):
    places: np.ndarray  # (pieces, width)
    axes: np.ndarray  # (pieces, those that are kept)


class Rotation:
    def __init__(
        self, X: np.ndarray, blocks: Sequence[Block], correlated: Sequence[bool], has_squares: bool
    ) -> None:
        """`has_squares` says that the residuals are independent."""
        self._blocks, self._pools = blocks, list[_Pool]()
        basis = np.linalg.qr(X)[0]
        pieces = _pieces_of(blocks, correlated)
        first = sum(len(piece.places) for piece in pieces)
        left_over = len(X) - first if has_squares else 0
        self._residual_axes = self._reach_beyond_blocks(basis, left_over)
        reach = self._residual_axes.shape[1]
        self.residual_df = left_over - reach
        pieces += [_Piece(np.array([first + k]), np.ones(1), []) for k in range(reach)]
        width = max(len(piece.places) for piece in pieces)

        pooled, pools = _pooled(pieces, self._coordinates(basis.T)[0])
        before, after = (sum(len(each.places) for each in way) / width for way in (pieces, pooled))
        has_scatter = not has_squares or before - after >= max(after, _FEWEST_SAVED)
        if has_scatter:
            pieces, self._pools = pooled, pools
        self.layout = UnitLayout(width, has_squares, has_scatter)
        self._lay_out(_packed(pieces, width), blocks, correlated)

    def outcomes(self, y: np.ndarray) -> np.ndarray:
        """From (..., rows) to (..., units, outcomes)."""
        parts = self.parts(y)
        return np.asarray(self.layout.join(parts))

    def parts(self, y: np.ndarray) -> Parts:
        coordinates, remainder = self._coordinates(y)
        shape, width = (*y.shape[:-1], len(self._places)), self.layout.width
        squares = np.zeros(shape) if self.layout.has_squares else None
        if squares is not None and self.residual_df:
            squares[..., 0] = np.sum(remainder**2, axis=-1)
        scatter = np.zeros((*shape, width, width)) if self.layout.has_scatter else None
        kept = []
        for unit, pool in zip(self._unit_of_pool, self._pools, strict=True):
            assert scatter is not None
            members, size = coordinates[..., pool.places], pool.places.shape[1]
            turned = pool.axes.T @ members
            rest = members - pool.axes @ turned
            scatter[..., unit, :size, :size] = rest.mT @ rest
            kept.append(turned.reshape(*y.shape[:-1], -1))
        coordinates = np.concatenate([coordinates, *kept], axis=-1)
        return Parts(coordinates[..., self._places] * self.present, squares, scatter)

    def _coordinates(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along the blocks' axes and then the residual ones; and what is left of the rows."""
        along_blocks, rest = self._off_blocks(y)
        along_residual = rest @ self._residual_axes
        rest -= along_residual @ self._residual_axes.T
        return np.concatenate([*along_blocks, along_residual], axis=-1), rest

    def _off_blocks(self, y: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        along, rest = [], y.copy()
        for block in self._blocks:
            own = y[..., block.rows]
            along.append(own @ block.axes)
            rest[..., block.rows] = own - along[-1] @ block.axes.T
        return along, rest

    def _reach_beyond_blocks(self, basis: np.ndarray, most: int) -> np.ndarray:
        if not most:
            return basis[:, :0]
        axes, sizes, _ = np.linalg.svd(self._off_blocks(basis.T)[1].T, full_matrices=False)
        axes = axes[:, : min(most, np.sum(sizes > _NO_REACH))]
        # An axis that X barely reaches has lost some of its orthogonality to the blocks.
        return np.linalg.qr(self._off_blocks(axes.T)[1].T)[0]

    def _lay_out(
        self, units: Sequence[Sequence[_Piece]], blocks: Sequence[Block], correlated: Sequence[bool]
    ) -> None:
        count, width = len(units), self.layout.width
        self._places = np.zeros((count, width), int)
        self.present: np.ndarray = np.zeros((count, width))
        self._unit_of_pool = [0] * len(self._pools)
        self.replicates: np.ndarray = np.zeros(count)
        sizes = [each.shape[-1] for each in blocks[0].loadings] if blocks else []
        self.products: list[np.ndarray] = [
            np.zeros((count, *[size] * (1 + is_matrix), width, width))
            for size, is_matrix in zip(sizes, correlated, strict=True)
        ]
        for unit, pieces in enumerate(units):
            span = slice(0, 0)
            for piece in pieces:
                span = slice(span.stop, span.stop + len(piece.places))
                self._places[unit, span], self.present[unit, span] = piece.places, piece.present
                for of_all, own in zip(self.products, piece.products, strict=False):
                    of_all[unit, ..., span, span] = own
                if piece.pool is not None:
                    members, kept = self._pools[piece.pool].axes.shape
                    self._unit_of_pool[piece.pool], self.replicates[unit] = unit, members - kept


def _pieces_of(blocks: Sequence[Block], correlated: Sequence[bool]) -> list[_Piece]:
    pieces, first = [], 0
    for block in blocks:
        present, span = np.array(block.axes.any(axis=0), float), slice(0, 0)
        for width in block.widths:
            span = slice(span.stop, span.stop + width)
            own = [products(Z[span], c) for Z, c in zip(block.loadings, correlated, strict=True)]
            pieces.append(_Piece(np.arange(first, first + width), present[span], own))
            first += width
    return pieces


def _pooled(pieces: Sequence[_Piece], basis: np.ndarray) -> tuple[list[_Piece], list[_Pool]]:
    """`basis` is X in the coordinates. The kept pieces get new coordinates, after those."""
    alike: dict[bytes, list[_Piece]] = defaultdict(list)
    for piece in pieces:
        alike[piece.present.tobytes() + b"".join(map(_rounded, piece.products))].append(piece)
    kept, pools, first = list[_Piece](), list[_Pool](), basis.shape[1]
    for members in alike.values():
        if len(members) == 1:
            kept += members
            continue
        places = np.array([each.places for each in members])
        means = basis.T[places].reshape(len(members), -1)
        axes, sizes, _ = np.linalg.svd(means, full_matrices=False)
        rank = max(1, int(np.sum(sizes > _NO_REACH)))
        if rank == len(members):
            kept += members
            continue
        for k in range(rank):
            own = first + np.arange(places.shape[1])
            kept.append(members[0]._replace(places=own, pool=None if k else len(pools)))
            first += len(own)
        pools.append(_Pool(places, axes[:, :rank]))
    return kept, pools


def _rounded(matrices: np.ndarray) -> bytes:
    """Each matrix to `_SAME_DIGITS` of its largest entry."""
    exponent = np.frexp(1.1 * np.abs(matrices).max(axis=(-2, -1), keepdims=True))[1]
    digits = np.rint(np.ldexp(matrices, _SAME_DIGITS - exponent)).astype(np.int64)
    return exponent.tobytes() + digits.tobytes()


def _packed(pieces: Sequence[_Piece], width: int) -> list[list[_Piece]]:
    """From the widest piece down, each goes where it fits most tightly. A scatter stays alone."""
    units: list[list[_Piece]] = []
    with_room: dict[int, list[list[_Piece]]] = defaultdict(list)
    for piece in sorted(pieces, key=lambda piece: -len(piece.places)):
        size = len(piece.places)
        if piece.pool is not None:
            units.append([piece])
            continue
        room = next((room for room in range(size, width) if with_room[room]), width)
        if room == width:
            units.append([])
        unit = units[-1] if room == width else with_room[room].pop()
        unit.append(piece)
        with_room[room - size].append(unit)
    return units
