"""Trees of small arrays as rows of floats, so that a batch of them moves as one array."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.numerics.shapes import namespace

_REMEMBERED_LAYOUTS = 1024


@dataclass(frozen=True)
class Layout:
    """One problem's tree of small arrays as a row of floats."""

    tree: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # the shape and the type of each

    @staticmethod
    def of(batch: Any, batch_axes: int = 1) -> "Layout":
        arrays, tree = _flatten(batch)
        return _layout(tree, *[(array.shape[batch_axes:], array.dtype) for array in arrays])

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.tree, self.leaves)  # a hash holds in one process only

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def stacked(self, *axes: int) -> Any:
        """The tree's shapes, with these `axes` in front."""
        shapes = (jax.ShapeDtypeStruct((*axes, *shape), kind) for shape, kind in self.leaves)
        return self.tree.unflatten(shapes)

    def pack(self, batch: Any, batch_axes: int = 1) -> Any:
        arrays, _ = _flatten(batch)
        columns = [a.reshape(*a.shape[:batch_axes], -1).astype(float) for a in arrays]
        return namespace(*arrays).concatenate(columns, axis=-1)

    def unpack(self, rows: Any) -> Any:
        if isinstance(rows, np.ndarray) and rows.ndim == 1:
            return self.tree.unflatten([read(rows) for read in self._readers])
        parts: list[Any]
        if isinstance(rows, np.ndarray):
            parts = [rows[..., start:end] for start, end in itertools.pairwise(self._edges)]
        else:
            parts = jnp.split(rows, self._edges[1:-1], axis=-1)
        return self.tree.unflatten(
            part.reshape(rows.shape[:-1] + shape).astype(kind)
            for part, (shape, kind) in zip(parts, self.leaves, strict=True)
        )

    @functools.cached_property
    def _edges(self) -> list[int]:
        return [0, *itertools.accumulate(math.prod(shape) for shape, _ in self.leaves)]

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.tree, self.leaves))

    @functools.cached_property
    def _readers(self) -> list[Callable[[np.ndarray], Any]]:
        places = zip(self._edges, self.leaves, strict=False)
        return [_reader(start, *leaf) for start, leaf in places]


@functools.partial(jax.tree_util.register_dataclass, data_fields=["rows"], meta_fields=["layout"])
@dataclass(frozen=True)
class Packed:
    """A tree for each problem, in JAX's array or in NumPy's."""

    rows: Any
    layout: Layout

    @staticmethod
    def of(batch: Any, batch_axes: int = 1) -> "Packed":
        layout = Layout.of(batch, batch_axes)
        return Packed(layout.pack(batch, batch_axes), layout)

    @staticmethod
    def row(tree: Any) -> "Packed":
        """One problem on the host. A kernel's call costs more by the array than by the number."""
        arrays, structure = _flatten(tree)
        layout = _layout(structure, *[(array.shape, array.dtype) for array in arrays])
        return Packed(np.concatenate(arrays, axis=None, dtype=float), layout)

    def part(self, rows: Any) -> "Packed":
        """One problem, or several."""
        return Packed(self.rows[rows], self.layout)

    def unpack(self) -> Any:
        return self.layout.unpack(self.rows)

    def fetch(self) -> Any:
        """Unpacked on the host."""
        return self.layout.unpack(np.asarray(self.rows))


def _flatten(tree: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [each if hasattr(each, "shape") else np.asarray(each) for each in leaves], structure


@functools.lru_cache(_REMEMBERED_LAYOUTS)
def _layout(tree: Any, *leaves: tuple[tuple[int, ...], np.dtype]) -> Layout:
    return Layout(tree, tuple((shape, np.dtype(kind).name) for shape, kind in leaves))


def _reader(start: int, shape: tuple[int, ...], kind: str) -> Callable[[np.ndarray], Any]:
    """Takes one array, or one of NumPy's scalars, out of a row."""
    span, number = slice(start, start + math.prod(shape)), np.dtype(kind).type
    if kind == "float64" and len(shape) < 2:
        return operator.itemgetter(span if shape else start)
    if not shape:
        return lambda row: number(row[start])
    return lambda row: row[span].reshape(shape).astype(number, copy=False)
