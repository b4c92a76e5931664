"""The work of a coverage study: draw, fit, test and count the data sets of a launch."""

import functools
import hashlib
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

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
from jaxlik.inference.batch.pilot import disagreements
from jaxlik.inference.batch.sizing import chunks_in_a_launch
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.routes import VECTORISED, Job
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data
from jaxlik.simulation.chunks import Chunk, ChunkCounts, GridCell, digest
from jaxlik.simulation.counting import FittedLaunch, LaunchCounter
from jaxlik.simulation.drawing import (
    Comparator,
    Drawer,
    DrawnChunks,
    Slot,
    checked_statistics,
    is_jitted,
    outcomes_for_comparators,
)
from jaxlik.simulation.generation import DataSource
from jaxlik.simulation.nested import calibrated_verdicts
from jaxlik.simulation.pilots import Pilots
from jaxlik.simulation.resampling import Resampler
from jaxlik.simulation.tallies import AT_NULL
from jaxlik.simulation.tasks import GridTask, Provenance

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
    parameters = engine.space.names
    overrides = {name: value for name, value in cell.items() if name in parameters}
    settings = {name: value for name, value in cell.items() if name not in parameters}
    return np.asarray(engine.space.pack({**truth, **overrides}, xp=np)), settings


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
        self._hypothesis = Hypothesis(*design.engine.interest(design.interest)[:2], None)
        self._counter = LaunchCounter(design.engine, design.methods, design.level)
        # Most data sets are settled by a fifth of their replicates.
        replicates = design.total * (design.calibrate or 0) // 5
        self._resampler = functools.cache(
            functools.partial(
                Resampler, design.engine, design.interest, design.source.generate, total=replicates
            )
        )
        self._on_host = {n: each for n, each in design.comparators.items() if not is_jitted(each)}
        self._lock = threading.RLock()
        self._cells: dict[str, _CellSetup] = {}
        self._drawers: dict[str, Drawer] = {}
        self._pilots = Pilots()
        self._widths: Counter[Drawer] = Counter()
        self._widest = 2**30
        self._provenance = functools.cache(self._trace)

    def __reduce__(self) -> tuple[Any, ...]:
        return CoverageTask, (self.design,)

    def provenance(self, cell: GridCell) -> Provenance:
        known = self._cell(cell)
        return self._provenance(known.drawer, digest(known.settings))

    def chunks_in_a_launch(self, cell: GridCell, memory: int) -> int:
        return chunks_in_a_launch(self._engine, self._cell(cell).drawer.template, memory)

    def run(self, chunks: Sequence[Chunk]) -> list[ChunkCounts]:
        """If an accelerator lacks the memory, in halves: the counts are the same."""
        widest = self._widest
        if len(chunks) > widest:
            return self.run(chunks[:widest]) + self.run(chunks[widest:])
        drawer = self._cell(chunks[0].cell).drawer
        vectorised = len(chunks) > 1 or self._engine.route(self._job(drawer)).name == VECTORISED
        width = min(widest, max(self._widths[drawer], 2 ** (len(chunks) - 1).bit_length()))
        self._widths[drawer] = width
        try:
            # Another thread may be running a cell's pilot, which as a rule changes nothing.
            pilots = self._pilots.start(
                chunks, lambda firsts: self._run_pilots(firsts, width, vectorised)
            )
            guess = [pilot.done() and pilot.result() for pilot in pilots]
            counts = self._count(chunks, guess, width, vectorised)
            switched = [pilot.result() for pilot in pilots]
            return counts if switched == guess else self._count(chunks, switched, width, vectorised)
        except jax.errors.JaxRuntimeError:
            if width == 1:
                raise
            self._widest = min(self._widest, width // 2)
        return self.run(chunks)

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

    def _fit(
        self, drawer: Drawer, drawn: DrawnChunks, rows: slice, thorough: bool, vectorised: bool
    ) -> ManyFits:
        """The vectorised kernels fit all that was drawn, and the others these `rows` of it."""
        engine, loaded, units = self._engine, drawn.loaded, len(drawer.template.y)
        if vectorised:
            return VectorisedFits(engine, self._job(drawer), loaded, self._hypothesis)
        loaded = rows_of(on_host(loaded), rows)
        data, start = data_in(engine, loaded.units, units), loaded.orders.unpack().problem.start
        return FitsInTurn(engine, self._job(drawer), data, start, thorough, self._hypothesis)

    def _run_pilots(self, firsts: Sequence[Chunk], width: int, vectorised: bool) -> list[bool]:
        drawer = self._cell(firsts[0].cell).drawer
        if not (count := min(self.design.pilot, drawer.size // 2)):
            # A data set that fills a chunk leaves no room for a pilot.
            return [False] * len(firsts)
        twice: dict[str, Any] = {"count": 2 * count, "repeated_from": count}
        slots = [self._slot(chunk, False)._replace(**twice) for chunk in firsts]
        drawn, halves = drawer(slots, width), (slice(count), slice(count, 2 * count))
        fits = self._fit(drawer, drawn, halves[0], False, vectorised)
        if not isinstance(fits, VectorisedFits):
            both = (fits, self._fit(drawer, drawn, halves[0], True, vectorised))
            return [disagreements(*(each.first_results(slots[0].nulls[0]) for each in both)) > 0]
        rows = np.arange(width)[:, None] * drawer.size + np.arange(2 * count)
        results = fetch_rows(fits.launch(drawn.nulls[0]), rows).unpack()
        return [
            disagreements(*(rows_of(results, (slot, half)) for half in halves)) > 0
            for slot in range(len(slots))
        ]

    def _count(
        self, chunks: Sequence[Chunk], switched: list[bool], width: int, vectorised: bool
    ) -> list[ChunkCounts]:
        design, drawer = self.design, self._cell(chunks[0].cell).drawer
        slots = [self._slot(c, design.thorough or s) for c, s in zip(chunks, switched, strict=True)]
        drawn = drawer(slots, width)
        fits = self._fit(drawer, drawn, slice(chunks[0].count), slots[0].thorough, vectorised)
        launch = FittedLaunch(drawer, slots, drawn, fits)

        def more(slot: int, *given: Any) -> dict[str, np.ndarray]:
            return self._host_statistics(chunks[slot], slots[slot].thorough, *given)

        counts: list[ChunkCounts] = [
            {"thorough": by_pilot * chunk.count} if design.pilot else {}
            for chunk, by_pilot in zip(chunks, switched, strict=True)
        ]
        for place, prefix in enumerate(("", AT_NULL)[: len(drawn.nulls)]):
            intervals = () if place else design.intervals
            if vectorised and not (self._on_host or design.calibrate or intervals):
                found = self._counter.on_device(launch, place)
            else:
                found = self._counter.on_host(launch, place, more, intervals)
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
            statistics[CALIBRATED] = calibrated_verdicts(
                self._resampler(thorough),
                chunk.key(),
                data,
                results,
                null,
                draws=design.calibrate,
                level=design.level,
                settings=self._cell(chunk.cell).settings,
            )
        return statistics
