"""What the runner asks of a study, and the launches in which it asks."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxlik.simulation.runner.chunks import Chunk, GridCell, Task


class Provenance(NamedTuple):
    """A digest of the code and the constants behind a cell's counts."""

    digest: str
    complete: bool  # false if some of that code is Python that cannot be traced


class GridTask(ABC):
    """Counts the replicates of chunks. Several threads use it at once, and Dask pickles it."""

    on_host = False
    shares_launches = False
    has_changed_method = False  # it counts one whose meaning an earlier rule gave otherwise

    @abstractmethod
    def run(self, chunks: Sequence[Chunk], width: int) -> Sequence[Mapping[str, Any]]:
        """The counts of each of these chunks, whose cells have one provenance.

        `width` is the same in all launches of such cells, and at least the number of chunks.
        """

    def provenance(self, cell: GridCell) -> Provenance | None:
        """None if nothing is known of the code."""
        return None

    def is_same_under_any_rule(self, count: str) -> bool:
        """Whether this count, of the data sets that were fitted, can show a change of the model."""
        return True

    def chunks_in_a_launch(self, cell: GridCell, memory: int) -> int:
        """How many chunks to run together, in `memory` bytes of an accelerator or 0 on a CPU."""
        return 1


@dataclass(frozen=True)
class FunctionTask(GridTask):
    """A user's `task(cell, key, count)`."""

    function: Task
    on_host: bool = False

    def run(self, chunks: Sequence[Chunk], width: int) -> Sequence[Mapping[str, Any]]:
        return [self.function(copy.deepcopy(c.cell), c.key(), c.count) for c in chunks]


@dataclass(frozen=True)
class Launch:
    """Chunks that run together, and the digest of their provenance."""

    chunks: tuple[Chunk, ...]
    fingerprint: str | None
    width: int  # a power of 2; a shorter last launch then compiles nothing new

    def __str__(self) -> str:
        others = len(self.chunks) - 1
        return f"{self.chunks[0]} or the {others} after it" if others else str(self.chunks[0])


def fingerprint_of(task: GridTask, cell: GridCell) -> str | None:
    provenance = task.provenance(cell)
    return provenance.digest if provenance else None


def launches(
    task: GridTask,
    chunks_of: Callable[[str], Iterable[Chunk]],
    cells: Mapping[str, GridCell],
    memory: int,
    slots: int,
) -> Iterator[Launch]:
    """The chunks of the `cells`, in launches as wide as `memory` allows that keep `slots` busy."""
    alike: dict[str | None, list[str]] = {}
    for cell_id, cell in cells.items():
        alike.setdefault(fingerprint_of(task, cell), []).append(cell_id)
    for fingerprint, cell_ids in alike.items():
        width = task.chunks_in_a_launch(cells[cell_ids[0]], memory)
        waiting = itertools.chain.from_iterable(map(chunks_of, cell_ids))
        first = list(itertools.islice(waiting, width * slots))
        width, waiting = math.ceil(len(first) / slots), itertools.chain(first, waiting)
        while chunks := tuple(itertools.islice(waiting, width)):
            yield Launch(chunks, fingerprint, 2 ** (width - 1).bit_length())
