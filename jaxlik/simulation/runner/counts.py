"""The summed counts of a study."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from jaxlik.display import Result, Table
from jaxlik.errors import InputError
from jaxlik.simulation.runner.chunks import Chunk, ChunkCounts, Plan, digest
from jaxlik.simulation.runner.rules import PRESENT_RULE, rule_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class StudyCounts(Result):
    """What `run_chunks` and `read_counts` return.

    `cells`, `counts` and `finished` (the replicates behind the counts) have one entry a cell.
    `resumed` is the number of replicates that were read from a folder. `seconds` splits this
    call's wall time into "compile" and "run". `other_rules` lists those besides `rule` under which
    the folder has counts of this study.
    """

    cells: list[dict[str, Any]]
    counts: list[ChunkCounts]
    finished: list[int]
    reps: int
    seed: int
    settings: dict[str, Any]
    resumed: int
    seconds: dict[str, float]
    other_rules: list[int] = field(default_factory=list)

    @property
    def rule(self) -> int | None:
        """The rule of the default method behind a coverage study's counts; None for any other."""
        return rule_of(self.settings)

    @property
    def complete(self) -> bool:
        """Whether every cell has all its `reps` replicates."""
        return all(finished == self.reps for finished in self.finished)

    def blocks(self) -> Sequence[Table | str]:
        blocks: list[Table | str] = [self._table()]
        if not self.complete:
            blocks.append(f"Unfinished: the study asks for {self.reps:,} replicates a cell.")
        if self.other_rules or self.rule not in (None, PRESENT_RULE):
            blocks.append(
                f"These counts are from rule {self.rule} of the default method, and this release "
                f"follows rule {PRESENT_RULE}."
            )
        return blocks

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "complete": self.complete, "rule": self.rule}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        table = self._table()
        return pd.DataFrame(table.rows, columns=table.columns)

    def _table(self) -> Table:
        settings = list({name: None for cell in self.cells for name in cell})
        names = list(
            {
                name: None
                for counts in self.counts
                for name, count in counts.items()
                if not isinstance(count, dict)
            }
        )
        rows = [
            [*map(cell.get, settings), finished, *map(counts.get, names)]
            for cell, finished, counts in zip(self.cells, self.finished, self.counts, strict=True)
        ]
        return Table([*settings, "finished", *names], rows, f"Counts, seed {self.seed}")


class RunningTotals:
    """Running sums for each cell of a plan."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._counts: dict[str, ChunkCounts] = {}
        self._finished: Counter[str] = Counter()

    @property
    def total(self) -> int:
        """The replicates added so far."""
        return self._finished.total()

    def add(self, chunk: Chunk, counts: ChunkCounts) -> None:
        """Add one chunk's counts to its cell."""
        sums = self._counts.setdefault(chunk.cell_id, {n: type(c)() for n, c in counts.items()})
        if odd_names := sums.keys() ^ counts.keys():
            raise InputError(
                f"the chunks of a cell must all count the same things; {chunk} differs from "
                f"the others in {min(odd_names)!r}"
            )
        for name, count in counts.items():
            if isinstance(count, dict):
                sums[name] |= {place: n + sums[name].get(place, 0) for place, n in count.items()}
            else:
                sums[name] += count
        self._finished[chunk.cell_id] += chunk.count

    def result(self, resumed: int, compile_seconds: float, run_seconds: float) -> StudyCounts:
        """The sums, in the order in which the plan lists its cells."""
        plan = self._plan
        cell_ids = [digest(cell) for cell in plan.cells]
        return StudyCounts(
            cells=[dict(cell) for cell in plan.cells],
            counts=[dict(self._counts.get(cell_id, {})) for cell_id in cell_ids],
            finished=[self._finished[cell_id] for cell_id in cell_ids],
            reps=plan.reps,
            seed=plan.seed,
            settings=dict(plan.settings),
            resumed=resumed,
            seconds={"compile": compile_seconds, "run": run_seconds},
        )
