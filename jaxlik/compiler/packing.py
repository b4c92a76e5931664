"""Trees of small arrays as rows of floats, so that a batch of them moves as one array."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxlik.numerics.shapes import namespace


@dataclass(frozen=True)
class Layout:
    """One problem's tree of small arrays as a row of floats."""

    tree: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # the shape and the type of each

    @staticmethod
    def of(batch: Any, batch_axes: int = 1) -> "Layout":
        arrays, tree = jax.tree.flatten(batch)
        return Layout(tree, tuple((a.shape[batch_axes:], np.dtype(a.dtype).name) for a in arrays))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def stacked(self, *axes: int) -> Any:
        """The tree's shapes, with these `axes` in front."""
        shapes = (jax.ShapeDtypeStruct((*axes, *shape), kind) for shape, kind in self.leaves)
        return self.tree.unflatten(shapes)

    def pack(self, batch: Any, batch_axes: int = 1) -> Any:
        arrays = jax.tree.leaves(batch)
        columns = [a.reshape(*a.shape[:batch_axes], -1).astype(float) for a in arrays]
        return namespace(*arrays).concatenate(columns, axis=-1)

    def unpack(self, rows: Any) -> Any:
        ends = np.cumsum([math.prod(shape) for shape, _ in self.leaves])[:-1]
        parts = zip(namespace(rows).split(rows, ends, axis=-1), self.leaves, strict=True)
        return self.tree.unflatten(
            part.reshape(rows.shape[:-1] + shape).astype(kind) for part, (shape, kind) in parts
        )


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

    def unpack(self) -> Any:
        return self.layout.unpack(self.rows)
