"""Takes up a folder that was counted under an earlier rule, so that no sum mixes two rules."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxlik.errors import InputError, warn
from jaxlik.simulation.runner.chunks import Plan, describe_software, software
from jaxlik.simulation.runner.folder import Folder, StoredChunk
from jaxlik.simulation.runner.resuming import RunAgain, borderline, describe_releases, gap
from jaxlik.simulation.runner.rules import PRESENT_RULE, place_of, rule_of
from jaxlik.simulation.runner.tasks import GridTask


def is_affected(
    folder: Folder, stored: Sequence[StoredChunk], task: GridTask, run_again: RunAgain
) -> bool:
    """Whether the present rule would count otherwise. A folder of other code is refused.

    A later rule may fit data sets that had failed, so of each cell's chunks the one with most
    failures is run again.
    """
    chosen: dict[Any, StoredChunk] = {}
    for each in sorted(stored, key=lambda each: -_failures(each.counts)):
        origin = (each.chunk.cell_id, json.dumps(each.software), each.fingerprint)
        chosen.setdefault(origin, each)
    by_place = {(each.chunk.cell_id, each.chunk.index): each.counts for each in chosen.values()}
    affected = task.has_changed_method
    for chunk, fresh in run_again([each.chunk for each in chosen.values()]):
        old = by_place[chunk.cell_id, chunk.index]
        names = [name for name in {**old, **fresh} if task.is_same_under_any_rule(name)]
        if odd := [name for name in names if not _may_become(name, old, fresh, borderline(chunk))]:
            raise folder.other_counts(chunk, *({odd[0]: each.get(odd[0])} for each in (old, fresh)))
        affected |= gap(old, fresh) > borderline(chunk)
    return affected


def begin_again(earlier: Folder, first: Path, plan: Plan) -> Folder:
    """The folder for the present rule, in the study's `first` one."""
    rule, path = rule_of(earlier.plan.settings), place_of(PRESENT_RULE, first)
    try:
        folder = Folder.for_plan(path, plan)
    except InputError as error:
        raise InputError(
            f"{first} was counted under rule {rule}, and can go on only if it is counted again "
            f"under rule {PRESENT_RULE}, but {error}. Nothing was changed; copy the study to a "
            "place that can be written to"
        ) from error
    if earlier.releases:
        warn(
            f"{first} holds chunks from {describe_releases(earlier.releases)}, counted under rule "
            f"{rule}; this run continues them with {describe_software(software())}, whose default "
            f"method follows rule {PRESENT_RULE}. So every replicate is counted again, in {path}, "
            "and the earlier counts stay where they are"
        )
    return folder


def _may_become(name: str, old: Mapping[str, Any], fresh: Mapping[str, Any], slack: int) -> bool:
    """Whether a count differs by no more than the data sets that failed then, and are fitted."""
    if name not in old or name not in fresh:
        return False
    growth = fresh[name] - old[name]
    if _is_of_failures(name):
        return bool(growth <= slack)
    recovered = max(old[each] - fresh.get(each, 0) for each in old if _is_of_failures(each))
    return bool(-slack <= growth <= slack + max(recovered, 0))


def _is_of_failures(name: str) -> bool:
    """At the truth, or at a false null."""
    return name.rpartition("/")[2] == "failed"


def _failures(counts: Mapping[str, Any]) -> int:
    return sum(count for name, count in counts.items() if _is_of_failures(name))
