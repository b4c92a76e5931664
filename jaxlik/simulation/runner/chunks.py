"""A study cut into chunks: what identifies each, and its random key."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np

from jaxlik.errors import InputError
from jaxlik.version import __version__

GridCell = Mapping[str, Any]
ChunkCounts = dict[str, Any]  # each a whole number or a histogram
Task = Callable[[Any, jax.Array, int], Mapping[str, Any]]


class Histogram(dict[str, int]):
    """Counts by the number of their bin, as text. Empty bins are left out."""


@dataclass(frozen=True)
class Chunk:
    """`count` replicates of one cell."""

    seed: int
    cell: GridCell
    cell_id: str
    index: int
    count: int

    def key_words(self) -> np.ndarray:
        """The two words of its key. Stored folders depend on this rule: it can never change."""
        hashed = hashlib.sha256(f"{self.seed}/{self.cell_id}/{self.index}".encode()).digest()
        return np.frombuffer(hashed[:8], ">u4").astype(np.uint32)

    def key(self) -> jax.Array:
        return as_key(jax.device_put(self.key_words()))

    def __str__(self) -> str:
        return f"chunk {self.index} of the cell {json.dumps(self.cell)}"


@dataclass(frozen=True)
class Plan:
    """All that decides a study's counts, apart from the task's code, as plain JSON values."""

    cells: Sequence[GridCell]
    reps: int
    seed: int
    chunk_size: int
    settings: Mapping[str, Any]
    chunk_sizes: Mapping[str, int] = field(default_factory=dict)  # of the cells that differ

    @cached_property
    def distinct_cells(self) -> dict[str, GridCell]:
        """The cells by their identifiers. A cell that is listed twice is run once."""
        return {digest(cell): cell for cell in self.cells}

    @property
    def total(self) -> int:
        """The replicates of all cells."""
        return self.reps * len(self.distinct_cells)

    def size(self, cell_id: str) -> int:
        """The replicates in a full chunk of this cell."""
        return self.chunk_sizes.get(cell_id, self.chunk_size)

    def count(self, cell_id: str, index: int) -> int:
        """The replicates in one chunk; 0 beyond the cell's last."""
        return max(0, min(self.size(cell_id), self.reps - index * self.size(cell_id)))

    def chunks(self, cell_id: str) -> Iterator[Chunk]:
        """Every chunk of one cell."""
        cell = self.distinct_cells[cell_id]
        for index in range(-(-self.reps // self.size(cell_id))):
            yield Chunk(self.seed, cell, cell_id, index, self.count(cell_id, index))


def as_key(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def plain(value: Any, name: str) -> Any:
    """A copy of `value` in JSON's own types, or an `InputError` that names what has none."""
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str):
                raise InputError(f"the names in {name} must be text; got {key!r}")
        return {key: plain(item, f"{name}[{key!r}]") for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item, f"{name}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{name} must be finite; got {value}")
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"{name} must be a number, text, or a list or mapping of them; got {value!r}")


def digest(value: Any) -> str:
    """An identifier of a plain value that ignores the order of names and takes 2.0 for 2."""
    text = json.dumps(_whole_floats_as_ints(value), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def software() -> dict[str, str]:
    """The releases whose kernels and random streams this process runs."""
    return {"jaxlik": __version__, "jax": jax.__version__}


def describe_software(versions: Mapping[str, str]) -> str:
    """As in "jaxlik 0.1.0 with jax 0.10.2"."""
    return " with ".join(f"{name} {release}" for name, release in versions.items())


def _whole_floats_as_ints(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _whole_floats_as_ints(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_whole_floats_as_ints(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
