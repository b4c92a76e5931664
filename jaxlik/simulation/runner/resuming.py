"""Takes up a folder's chunks, once it is clear that the present code would count the same."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from jaxlik.errors import InputError, warn
from jaxlik.simulation.runner.chunks import Chunk, ChunkCounts, Plan, describe_software, software
from jaxlik.simulation.runner.counts import RunningTotals
from jaxlik.simulation.runner.folder import Folder, StoredChunk
from jaxlik.simulation.runner.tasks import GridTask, fingerprint_of

RunAgain = Callable[[list[Chunk]], Iterator[tuple[Chunk, ChunkCounts]]]

# Another release's search or rounding may settle this share of a chunk's replicates differently.
_BORDERLINE = 0.001


def resume(
    folder: Folder,
    chunks: Iterable[StoredChunk],
    plan: Plan,
    task: GridTask,
    totals: RunningTotals,
    run_again: RunAgain,
) -> dict[str, set[int]]:
    """Add the folder's `chunks` of `plan` to `totals`, and return their indices for each cell."""
    usable: dict[str, set[int]] = defaultdict(set)
    to_check: dict[Any, StoredChunk] = {}
    for stored in chunks:
        chunk = stored.chunk
        origin = (chunk.cell_id, json.dumps(stored.software), stored.fingerprint)
        if origin not in to_check and _must_run_again(folder, stored, task):
            to_check[origin] = stored
        if chunk.count == plan.count(chunk.cell_id, chunk.index):
            usable[chunk.cell_id].add(chunk.index)
            totals.add(chunk, stored.counts)

    if others := [release for release in folder.releases if release != software()]:
        held = f"{folder.path} holds chunks from {describe_releases(others)}"
        if totals.total < plan.total:
            warn(f"{held}; this run continues them with {describe_software(software())}")
        elif task.provenance(plan.cells[0]) is None:
            warn(f"{held}; the counts are returned as stored, and not checked against this run")
            return usable
    _compare(folder, list(to_check.values()), task, run_again)
    return usable


def describe_releases(releases: Iterable[Mapping[str, str]]) -> str:
    return " and ".join(map(describe_software, releases))


def _must_run_again(folder: Folder, stored: StoredChunk, task: GridTask) -> bool:
    """Whether only running the chunk again can tell. A fingerprint holds within one release."""
    provenance = task.provenance(stored.chunk.cell)
    if provenance is None or stored.fingerprint is None or stored.software != software():
        return True
    if stored.fingerprint != provenance.digest:
        raise InputError(
            f"{folder.path} holds other counts than this run would give: the model, the generator "
            f"or one of their constants has changed for the cell {json.dumps(stored.chunk.cell)}; "
            "use another folder"
        )
    return not provenance.complete


def _compare(
    folder: Folder, to_check: list[StoredChunk], task: GridTask, run_again: RunAgain
) -> None:
    by_place = {(each.chunk.cell_id, each.chunk.index): each for each in to_check}
    largest = 0
    for chunk, counts in run_again([each.chunk for each in to_check]):
        stored = by_place[chunk.cell_id, chunk.index]
        same_release = stored.software == software()
        same_release &= stored.fingerprint == fingerprint_of(task, chunk.cell)
        apart = gap(stored.counts, counts)
        if apart > (0 if same_release else borderline(chunk)):
            raise folder.other_counts(chunk, stored.counts, counts)
        largest = max(largest, int(apart))
    if largest:
        warn(
            f"{folder.path} holds chunks from another release. Run again, their counts differ by "
            f"up to {largest}, as borderline fits may; the stored counts are kept"
        )


def borderline(chunk: Chunk) -> int:
    """By how much another release's counts may differ."""
    return math.ceil(_BORDERLINE * chunk.count)


def gap(stored: Mapping[str, Any], fresh: Mapping[str, Any]) -> float:
    """The largest difference between two counts; for histograms, between their running sums."""
    if stored.keys() != fresh.keys():
        return math.inf
    gaps = [0]
    for name, old in stored.items():
        if not isinstance(old, Mapping):
            gaps.append(abs(old - fresh[name]))
            continue
        ahead = 0
        for place in sorted({*old, *fresh[name]}, key=int):
            ahead += old.get(place, 0) - fresh[name].get(place, 0)
            gaps.append(abs(ahead))
    return max(gaps)
