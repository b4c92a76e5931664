"""The free fits of many data sets, which can then be tested at any values of the interest."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.batching import Batch
from jaxlik.compiler.kernel import Kernel, compiling_ahead
from jaxlik.compiler.packing import Packed
from jaxlik.inference import procedure, stages
from jaxlik.inference.batch_kernels import Loaded
from jaxlik.inference.chunk_results import ChunkResults, collect, standard_errors
from jaxlik.inference.engine import Engine
from jaxlik.inference.flags import Flag
from jaxlik.inference.procedure import ProfileLikelihood
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.interest import Interest
from jaxlik.likelihood.objective import Data
from jaxlik.numerics.machine import host_device

T = TypeVar("T")

_rows_on_device: Kernel[Any] = Kernel(lambda tables, rows: rows_of(tables, rows))


class Hypothesis(NamedTuple):
    interest: Interest
    selected: np.ndarray
    null: Any  # one value, or one for each data set


def rows_of(tree: T, rows: Any) -> T:
    return jax.tree.map(lambda column: column[rows], tree)


def fetch_rows(tree: T, row: Any) -> T:
    """`rows_of`, which brings nothing else from the device."""
    return on_host(_rows_on_device(tree, np.asarray(row, np.int64)))


def data_in(engine: Engine, units: Packed, count: int) -> Data:
    """The data sets in a table that has been loaded, on the host."""
    data: Data = units.layout.unpack(np.asarray(units.rows)[..., :count].mT)
    return data._replace(streams=engine.expectations.streams((*units.rows.shape[:-2], count)))


class ManyFits(ABC):
    def __init__(self, engine: Engine, hypothesis: Hypothesis | None, count: int) -> None:
        self.engine, self.hypothesis, self.count = engine, hypothesis, count

    @abstractmethod
    def data_set(self, row: int) -> Data:
        """One of the data sets, on the host."""

    @abstractmethod
    def first_results(self, null: Any) -> ChunkResults:
        """On the host, before any refit."""

    def results(self, null: Any) -> ChunkResults:
        results = self.first_results(null)
        nulls = np.broadcast_to(null, results.loglik.shape)
        for row in np.flatnonzero(results.worth_retrying).tolist():
            again = self.refit(row, rows_of(results, row), nulls[row])
            for column, value in zip(*map(jax.tree.leaves, (results, again)), strict=True):
                column[row] = value
        return results

    def refit(self, row: int, first: ChunkResults, null: Any) -> ChunkResults:
        """All that a lone fit does for the few that failed: every climb, and the fall-back."""
        start = first.constrained if Flag.HIGHER_MAXIMUM.among(first.flags["r"]) else first.theta
        alone = QuickFits(self.engine, self.data_set(row), start, True, self.hypothesis)
        return alone.first_results(null)


class QuickFits(ManyFits):
    """On the CPU, by the kernels of a lone fit: for one data set, or for several in turn."""

    def __init__(
        self, engine: Engine, data: Data, start: Any, thorough: bool, hypothesis: Hypothesis | None
    ) -> None:
        wanted = np.ones(np.shape(start)[:-1], bool)
        super().__init__(engine, hypothesis, wanted.size)
        self._data, self._profile = data, None
        with jax.default_device(host_device()):
            self._fitted = procedure.fit(engine.kernels(), data, start, wanted, thorough)
            if hypothesis:
                kernels, selected = engine.kernels(hypothesis.interest), hypothesis.selected
                self._profile = ProfileLikelihood(kernels, self._fitted, selected, data, thorough)

    def data_set(self, row: int) -> Data:
        return rows_of(self._data, row)

    def first_results(self, null: Any) -> ChunkResults:
        profile = self._profile
        with jax.default_device(host_device()):
            tested = (profile.free, profile.at(null)) if profile else (None, None)
        results = collect(self._fitted, standard_errors(self._fitted.summary), *tested)
        return jax.tree.map(np.array, results)


class TunedFits(ManyFits):
    """On the device that holds the data. Nothing waits for it until a result is read."""

    def __init__(
        self,
        engine: Engine,
        run: Batch,
        loaded: Loaded,
        units: int,
        hypothesis: Hypothesis | None,
        count: int | None = None,
    ) -> None:
        super().__init__(engine, hypothesis, count or len(loaded.thorough))
        self._data, self._thorough = (loaded.units, units), loaded.thorough
        self._kernels = engine.tuned(run, hypothesis.interest if hypothesis else None)
        self.is_cheap = stages.is_cheap(
            engine.objective, loaded.units.layout.stacked(units).y.shape
        )
        if self._kernels.meets_first(loaded, units, hypothesis is None):
            with compiling_ahead():
                fits = self._fit(loaded)
                if hypothesis:  # the orders of the free fits have the shapes of any others
                    self._judge(fits, loaded.orders)
        self._fits = self._fit(loaded)

    def launch(self, null: Array | np.ndarray, wanted: Array | np.ndarray | None = None) -> Packed:
        """The `ChunkResults`, left on the device. Both arguments have an entry for each row."""
        kernels, fits = self._kernels, self._fits
        if self.hypothesis is None:
            return kernels.conclude(fits)
        thorough = self._thorough if self.is_cheap else None
        at_null = self._judge(fits, kernels.aim(fits, null, wanted, thorough))
        ends = kernels.aim_at_bridge(fits, at_null, thorough)
        return kernels.conclude(fits, at_null, *(self._judge(fits, end) for end in ends))

    def _fit(self, loaded: Loaded) -> Packed:
        kernels, nothing = self._kernels, np.zeros(self.engine.space.size, bool)
        selected = self.hypothesis.selected if self.hypothesis else nothing
        peaks, _ = self.engine.tuned(kernels.run).search(loaded.orders, *self._data)
        drawn = self._drawn(kernels.at_estimate, loaded.orders, peaks)
        return kernels.summarise(loaded.orders, peaks, selected, drawn, *self._data)

    def _judge(self, fits: Packed, orders: Packed) -> Packed:
        kernels = self._kernels
        given = (fits, orders, kernels.search(orders, *self._data)[0])
        drawn = self._drawn(kernels.across, *given)
        judged = kernels.judge(*given, drawn * 2, *self._data)
        # That shows which few need the expected information under the null, and draws there.
        if drawn := drawn + self._drawn(kernels.at_null, judged):
            judged = kernels.judge(*given, drawn, *self._data)
        return judged

    def _drawn(self, points: Callable[..., Any], *tables: Packed) -> list[Packed]:
        """The covariances between the `points`, if the family takes them by Monte Carlo."""
        if not self.engine.expectations.draws:
            return []
        return [self.engine.tuned(self._kernels.run).covariances(*points(*tables), *self._data)]

    def data_set(self, row: int) -> Data:
        return data_in(self.engine, fetch_rows(self._data[0], row), self._data[1])

    def first_results(self, null: Any, wanted: np.ndarray | None = None) -> ChunkResults:
        size = len(self._fits.rows)
        nulls, flags = np.zeros(size), np.zeros(size, bool)
        nulls[: self.count], flags[: self.count] = null, True if wanted is None else wanted
        table = self.launch(nulls, flags)
        return table.layout.unpack(np.asarray(table.rows)[: self.count])
