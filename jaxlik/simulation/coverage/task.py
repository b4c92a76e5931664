"""The work of a coverage study: draw, fit, test and count the data sets of a launch."""

import functools
import hashlib
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxlik.inference.batch import pilot
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.kernels import model_fingerprint
from jaxlik.inference.batch.many_fits import (
    FitsInTurn,
    Hypothesis,
    ManyFits,
    VectorisedFits,
    data_in,
    fetch_rows,
    rows_of,
)
from jaxlik.inference.batch.sizing import chunks_in_a_launch
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.routes import VECTORISED, Job
from jaxlik.inference.testing.methods import DEFAULT_METHOD
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data
from jaxlik.simulation.coverage.counting import FittedLaunch, LaunchCounter
from jaxlik.simulation.coverage.drawing import (
    Comparator,
    Drawer,
    Slot,
    checked_statistics,
    is_jitted,
    outcomes_for_comparators,
)
from jaxlik.simulation.coverage.source import DataSource
from jaxlik.simulation.coverage.tallies import AT_NULL
from jaxlik.simulation.resampling.calibrated_test import STATISTIC
from jaxlik.simulation.resampling.nested import calibrated_verdicts, expected_replicates
from jaxlik.simulation.resampling.resampler import Resampler
from jaxlik.simulation.runner.chunks import Chunk, ChunkCounts, GridCell, digest
from jaxlik.simulation.runner.tasks import GridTask, Provenance

CALIBRATED = "calibrated"


@dataclass(frozen=True)
class CoverageDesign:
    """All that decides a study's counts. It is pickled for a cluster, so nothing is compiled."""

    engine: Engine
    interest: InterestLike
    truth: dict[str, Any]
    source: DataSource
    methods: Sequence[str]
    comparators: dict[str, Comparator]
    calibrate: int | None
    level: float
    null: float | None  # a false one, for the power
    intervals: Sequence[str]
    thorough: bool
    pilot: int  # data sets of each cell that are searched both ways
    total: int  # data sets in the whole study


def split(
    engine: Engine, truth: Mapping[str, Any], cell: GridCell
) -> tuple[np.ndarray, dict[str, Any]]:
    """A cell's true parameters, and its other settings."""
    space = engine.space
    parameters = [*space.names, *space.elements]
    overrides = {name: value for name, value in cell.items() if name in parameters}
    settings = {name: value for name, value in cell.items() if name not in parameters}
    # A cell's value stands for the truth's, though one be a whole vector and the other an element.
    replaced = {space.shown(name) for name in overrides}
    kept = dict(truth)
    for name in truth.keys() & space.elements.keys():
        if {space.shown(name), space.elements[name].parameter} & replaced:
            del kept[name]
    return np.asarray(space.pack(kept | overrides, xp=np)), settings


class _CellSetup(NamedTuple):
    """What all chunks of a cell share."""

    theta: np.ndarray
    nulls: np.ndarray
    settings: dict[str, Any]
    drawer: Drawer


class CoverageTask(GridTask):
    def __init__(self, design: CoverageDesign) -> None:
        self.design, self._engine = design, design.engine
        self.shares_launches = design.calibrate is None
        self.has_changed_method = bool({DEFAULT_METHOD, CALIBRATED} & {*design.methods})
        self._hypothesis = Hypothesis(*design.engine.interest(design.interest)[:2], None)
        self._counter = LaunchCounter(design.engine, design.methods, design.level)
        self._on_host = {n: each for n, each in design.comparators.items() if not is_jitted(each)}
        self._lock = threading.RLock()
        self._cells: dict[str, _CellSetup] = {}
        self._drawers: dict[str, Drawer] = {}
        self._needs_thorough: dict[str, bool] = {}  # by cell, as its pilot found
        self._widest = 2**30  # lowered when an accelerator runs out of memory
        self._provenance = functools.cache(self._trace)

    def __reduce__(self) -> tuple[Any, ...]:
        return CoverageTask, (self.design,)

    def provenance(self, cell: GridCell) -> Provenance:
        known = self._cell(cell)
        with self._lock:  # so that no thread is still tracing it when another begins to compile
            return self._provenance(known.drawer, digest(known.settings))

    def is_same_under_any_rule(self, count: str) -> bool:
        method, _, what = count.removeprefix(AT_NULL).rpartition("/")
        if not method:
            return what in ("failed", "on_boundary")
        return what != "length" and (method == "r" or method in self.design.comparators)

    def chunks_in_a_launch(self, cell: GridCell, memory: int) -> int:
        return chunks_in_a_launch(self._engine, self._cell(cell).drawer.template, memory)

    def run(self, chunks: Sequence[Chunk], width: int) -> list[ChunkCounts]:
        """If an accelerator lacks the memory, in halves: the counts are the same."""
        drawer = self._cell(chunks[0].cell).drawer
        width = min(width, self._widest) if self._is_vectorised(drawer) else 1
        if len(chunks) > width:
            parts = (chunks[first : first + width] for first in range(0, len(chunks), width))
            return [counts for part in parts for counts in self.run(part, width)]
        try:
            return self._count_with_pilots(chunks, width)
        except jax.errors.JaxRuntimeError:
            if width == 1:
                raise
            self._widest = min(self._widest, width // 2)
        return self.run(chunks, width)

    def _is_vectorised(self, drawer: Drawer) -> bool:
        return self._engine.route(self._job(drawer)).name == VECTORISED

    def _job(self, drawer: Drawer) -> Job:
        return Job(drawer.template, self.design.total, bool(self.design.intervals))

    def _cell(self, cell: GridCell) -> _CellSetup:
        design, name = self.design, digest(cell)
        with self._lock:
            if name not in self._cells:
                theta, settings = split(self._engine, design.truth, cell)
                if (kind := digest(settings)) not in self._drawers:
                    parts = (design.source, settings, design.comparators)
                    self._drawers[kind] = Drawer(self._engine, *parts)
                interest, selected, _ = self._hypothesis
                true = float(self._engine.comparer(interest).linearise(theta, selected)[0])
                nulls = np.array([true] if design.null is None else [true, design.null], float)
                self._cells[name] = _CellSetup(theta, nulls, settings, self._drawers[kind])
            return self._cells[name]

    def _trace(self, drawer: Drawer, settings: str) -> Provenance:
        engine, template = self._engine, drawer.template
        model = model_fingerprint(engine.objective, self._hypothesis.interest, template)
        arrays = b"".join(np.asarray(each).tobytes() for each in jax.tree.leaves(template))
        parts = [settings, engine.model.settings, drawer.fingerprint.digest, model.digest]
        traced = drawer.fingerprint.complete and model.complete
        return Provenance(
            digest([*parts, hashlib.sha256(arrays).hexdigest()]),
            complete=traced and not (self._on_host or self.design.calibrate),
        )

    def _slot(self, chunk: Chunk, thorough: bool) -> Slot:
        theta, nulls, _, drawer = self._cell(chunk.cell)
        return Slot(chunk.key_words(), theta, nulls, chunk.count, thorough, drawer.size)

    def _fit(self, drawer: Drawer, slots: Sequence[Slot], width: int) -> FittedLaunch:
        """Draw the data sets and make their free fits. Only a vectorised launch is wider than 1."""
        engine, drawn, job = self._engine, drawer(slots, width), self._job(drawer)
        fits: ManyFits
        if self._is_vectorised(drawer):
            fits = VectorisedFits(engine, job, drawn.loaded, self._hypothesis)
        else:
            loaded = rows_of(on_host(drawn.loaded), slice(slots[0].count))
            data = data_in(engine, loaded.units, len(drawer.template.y))
            start = loaded.orders.unpack().problem.start
            fits = FitsInTurn(engine, job, data, start, slots[0].thorough, self._hypothesis)
        return FittedLaunch(drawer, slots, drawn, fits)

    def _count_with_pilots(self, chunks: Sequence[Chunk], width: int) -> list[ChunkCounts]:
        """A pilot seldom changes anything, so only a cell's first chunk waits for it."""

        def verdicts() -> list[bool]:
            return [self._needs_thorough.get(chunk.cell_id, False) for chunk in chunks]

        self._run_pilots([chunk for chunk in chunks if chunk.index == 0], width)
        assumed = verdicts()
        counts = self._count(chunks, assumed, width)
        self._run_pilots(chunks, width)
        return counts if verdicts() == assumed else self._count(chunks, verdicts(), width)

    def _run_pilots(self, chunks: Sequence[Chunk], width: int) -> None:
        """For those cells of the `chunks` that have had none.

        A cell's pilot takes the first data sets of its first chunk. So the verdict is the same on
        every thread and worker that works it out, in any order of work and for any `reps`.
        """
        untried = {c.cell_id: c for c in chunks if c.cell_id not in self._needs_thorough}
        if not untried:
            return
        drawer = self._cell(chunks[0].cell).drawer
        count = min(self.design.pilot, drawer.size // 2)  # a chunk must hold them twice
        if not count:
            return
        slots = [self._slot(replace(c, index=0, count=count), False) for c in untried.values()]
        quick, thorough = self._search_both_ways(drawer, slots, width)
        missed = pilot.misses(pilot.Maxima.of(quick), pilot.Maxima.of(thorough))
        for cell_id, in_cell in zip(untried, missed.reshape(-1, count), strict=False):
            self._needs_thorough[cell_id] = bool(in_cell.any())

    def _search_both_ways(
        self, drawer: Drawer, slots: Sequence[Slot], width: int
    ) -> tuple[ChunkResults, ChunkResults]:
        """The results of the quick search and of the thorough one, slot after slot."""
        count, null = slots[0].count, slots[0].nulls[0]
        if not self._is_vectorised(drawer):
            quick, thorough = (
                self._fit(drawer, [slots[0]._replace(thorough=each)], 1).fits.first_results(null)
                for each in (False, True)
            )
            return quick, thorough
        # Much of a launch's cost is fixed, so one launch takes each data set twice.
        twice = [slot._replace(count=2 * count, repeated_from=count) for slot in slots]
        launch = self._fit(drawer, twice, width)
        table = cast(VectorisedFits, launch.fits).launch(launch.drawn.nulls[0])
        rows = (np.arange(width)[:, None] * drawer.size + np.arange(count)).ravel()
        return fetch_rows(table, rows).unpack(), fetch_rows(table, rows + count).unpack()

    def _count(
        self, chunks: Sequence[Chunk], switched: list[bool], width: int
    ) -> list[ChunkCounts]:
        design, drawer = self.design, self._cell(chunks[0].cell).drawer
        slots = [self._slot(c, design.thorough or s) for c, s in zip(chunks, switched, strict=True)]
        launch = self._fit(drawer, slots, width)
        needs_host = self._on_host or design.calibrate or not self._is_vectorised(drawer)

        def more(slot: int, *given: Any) -> dict[str, np.ndarray]:
            return self._host_statistics(chunks[slot], slots[slot].thorough, *given)

        counts: list[ChunkCounts] = [
            {"thorough": by_pilot * chunk.count} if design.pilot else {}
            for chunk, by_pilot in zip(chunks, switched, strict=True)
        ]
        for place, prefix in enumerate(("", AT_NULL)[: len(launch.drawn.nulls)]):
            intervals = () if place else design.intervals
            if needs_host or intervals:
                found = self._counter.on_host(launch, place, more, intervals)
            else:
                found = self._counter.on_device(launch, place)
            for total, part in zip(counts, found, strict=True):
                total |= {prefix + name: count for name, count in part.items()}
        return counts

    def _host_statistics(
        self, chunk: Chunk, thorough: bool, data: Data, results: ChunkResults, null: float
    ) -> dict[str, np.ndarray]:
        statistics, design = {}, self.design
        for name, comparator in self._on_host.items():
            given = rows_of((outcomes_for_comparators(data, np), dict(data.x)), slice(chunk.count))
            y, x = jax.tree.map(np.copy, given)
            values = np.asarray(comparator(y, x, null), float)
            statistics[name] = checked_statistics(name, values, chunk.count)
        if design.calibrate:
            total = design.total * expected_replicates(design.calibrate, design.null is not None)
            statistics[CALIBRATED] = calibrated_verdicts(
                Resampler(design.source.sampler, design.interest, STATISTIC, total, thorough),
                chunk.key(),
                data,
                results,
                null,
                draws=design.calibrate,
                level=design.level,
                settings=self._cell(chunk.cell).settings,
            )
        return statistics
