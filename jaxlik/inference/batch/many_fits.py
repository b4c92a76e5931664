"""The free fits of many data sets, which can then be tested at any values of the interest."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel, compiling_ahead
from jaxlik.compiler.packing import Packed
from jaxlik.inference import fitting, preconditioning, stages
from jaxlik.inference.batch.chunk_results import ChunkResults, collect, standard_errors
from jaxlik.inference.batch.kernels import Loaded
from jaxlik.inference.batch.sizing import batch_here
from jaxlik.inference.engine import Engine
from jaxlik.inference.profile.constrained import ProfileLikelihood
from jaxlik.inference.profile.single import SingleProfile
from jaxlik.inference.routes import Job, affords_every_start
from jaxlik.inference.stages import FreeFit
from jaxlik.inference.testing.flags import Flag
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.constraints.interest import Interest
from jaxlik.likelihood.objective import Data
from jaxlik.likelihood.optimise.multistart import Maximum
from jaxlik.likelihood.optimise.restarts import converged_nearby
from jaxlik.likelihood.unit_sums import Padded, PaddedRows
from jaxlik.numerics.machine import host_device
from jaxlik.numerics.shapes import Number, Truth, Vector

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
    def __init__(self, engine: Engine, job: Job, hypothesis: Hypothesis | None, count: int) -> None:
        self.engine, self.job, self.hypothesis, self.count = engine, job, hypothesis, count
        self.is_cheap = affords_every_start(engine.objective, job.template)

    @abstractmethod
    def data_set(self, row: int) -> Padded:
        """One of the data sets, on the host."""

    @abstractmethod
    def first_results(self, null: Any) -> ChunkResults:
        """On the host, before any refit."""

    def results(self, null: Any) -> ChunkResults:
        results = self.first_results(null)
        nulls = np.broadcast_to(null, results.loglik.shape)
        for row in np.flatnonzero(results.worth_retrying | self._at_end(results, nulls)).tolist():
            again = self.refit(row, rows_of(results, row), nulls[row])
            for column, value in zip(*map(jax.tree.leaves, (results, again)), strict=True):
                column[row] = value
        return results

    def _at_end(self, results: ChunkResults, nulls: np.ndarray) -> np.ndarray:
        """Where a function could not be held at an end of its range, but a parameter can."""
        unattained = np.asarray(Flag.UNATTAINABLE.among(results.flags["r"]))
        if self.hypothesis is None or not unattained.any():
            return unattained
        interest, selected, _ = self.hypothesis
        outline = self.engine.comparer(interest).outline(selected, results.theta, results.se)
        return unattained & np.isin(nulls, [end for end, *_ in outline.bounds_at_ends])

    def refit(self, row: int, first: ChunkResults, null: Any) -> ChunkResults:
        """All that `model.fit` does, for the few that failed or are ill-conditioned."""
        start = first.constrained if Flag.HIGHER_MAXIMUM.among(first.flags["r"]) else first.theta
        with jax.default_device(host_device()):
            engine, padded = self.engine, self.data_set(row)
            start = self.usual_start(padded) if first.levelled else start
            fitted = preconditioning.refit(engine, self.job, padded, start, thorough=True)
            if fitted is None and first.failed:
                fitted = fitting.fit(engine, self.job, padded, start)
            if fitted is None:
                return first
            return self._tested(preconditioning.in_a_batch(fitted), padded, null, True)

    def usual_start(self, padded: Padded) -> np.ndarray:
        """For a fit that levelled off, since no search can set out from where that one ended."""
        return np.asarray(self.engine.start(padded.unpadded))

    def _tested(
        self, fitted: FreeFit, data: Padded | PaddedRows, null: Any, thorough: bool
    ) -> ChunkResults:
        """The results of data sets that are fitted in turn, or of one."""
        engine, errors = self.engine, standard_errors(self.engine.space, fitted.summary)
        if self.hypothesis is None:
            return jax.tree.map(np.array, collect(fitted, errors, None, None))
        (interest, selected, _), own, as_given = self.hypothesis, fitted, data
        if isinstance(data, Padded):
            data, own, interest, selected = preconditioning.holding(
                engine, self.job, data, fitted, interest, selected
            )
        maximiser, comparer = engine.maximiser(self.job, interest), engine.comparer(interest)
        profile = ProfileLikelihood.of(comparer, engine.objective, data, own, selected)

        def maximise(value: Number, wanted: Truth) -> Maximum:
            problem = profile.problem(value, wanted, thorough and self.is_cheap)
            if isinstance(data, Padded):
                return maximiser.maximise(problem, data)
            return maximiser.search_each(problem, data)

        point = profile.at(null, maximise)
        # A standard deviation cannot be held at 0, where it has no slope, but its variance can.
        if isinstance(as_given, Padded) and point.failed and not selected.any():
            single = SingleProfile(engine, self.job, as_given, fitted, *self.hypothesis[:2])
            point = single.at(float(null)).point if single.has_stand_in(float(null)) else point
        point = point._replace(theta=stages.in_theta(own.summary, point.theta))
        return jax.tree.map(np.array, collect(fitted, errors, profile.free, point))


class FitsInTurn(ManyFits):
    """On the CPU, by the kernels of `model.fit`, so that nothing more is compiled."""

    def __init__(
        self,
        engine: Engine,
        job: Job,
        data: Data,
        start: Vector,
        thorough: bool,
        hypothesis: Hypothesis | None,
    ) -> None:
        super().__init__(engine, job, hypothesis, len(start))
        self._rows, self._start = PaddedRows(engine.objective, data), np.asarray(start)
        self._thorough = thorough
        with jax.default_device(host_device()):
            self._fitted = fitting.fit_each(engine, job, self._rows, start, thorough)

    def data_set(self, row: int) -> Padded:
        return self._rows[row]

    def first_results(self, null: Any) -> ChunkResults:
        with jax.default_device(host_device()):
            return self._tested(self._fitted, self._rows, null, self._thorough)

    def each(self) -> Iterator[tuple[FreeFit, Padded]]:
        """Each data set with its free fit, as `model.fit` would make it from as many starts."""
        for row, start in enumerate(self._start):
            fitted, padded = rows_of(self._fitted, row), self._rows[row]
            is_nearby = converged_nearby(fitted.maximum, start, self.engine.space.bounds)
            if fitted.summary.is_ill_conditioned or not is_nearby:
                again = fitting.fit(self.engine, self.job, padded, start, self._thorough)
                fitted = preconditioning.in_a_batch(again)
            yield fitted, padded


class VectorisedFits(ManyFits):
    """On the device that holds the data. Nothing waits for it until a result is read."""

    def __init__(
        self,
        engine: Engine,
        job: Job,
        loaded: Loaded,
        hypothesis: Hypothesis | None,
        count: int | None = None,
    ) -> None:
        super().__init__(engine, job, hypothesis, count or len(loaded.thorough))
        units, run = len(job.template.y), batch_here()
        self._data, self._thorough = (loaded.units, units), loaded.thorough
        self._free_kernels = engine.vectorised(run)
        self._kernels = engine.vectorised(run, hypothesis.interest if hypothesis else None)
        if self._kernels.meets_first(loaded, units, hypothesis is None):
            with compiling_ahead():
                fits = self._fit(loaded)
                if hypothesis:  # the orders of the free fits have the shapes of any others
                    self._fit_constrained(fits, loaded.orders)
        self._fits = self._fit(loaded)

    def launch(self, null: Array | np.ndarray, wanted: Array | np.ndarray | None = None) -> Packed:
        """The `ChunkResults`, left on the device. Both arguments have an entry for each row."""
        kernels, fits = self._kernels, self._fits
        if self.hypothesis is None:
            return kernels.conclude(fits)
        thorough = self._thorough if self.is_cheap else None
        at_null = self._fit_constrained(fits, kernels.orders_at(fits, null, wanted, thorough))
        ends = kernels.orders_at_bridge(fits, at_null, thorough)
        return kernels.conclude(fits, at_null, *(self._fit_constrained(fits, end) for end in ends))

    def data_set(self, row: int) -> Padded:
        table, units = self._data
        return self.engine.model.pad(data_in(self.engine, fetch_rows(table, row), units))

    def first_results(self, null: Any, wanted: np.ndarray | None = None) -> ChunkResults:
        size = len(self._fits.rows)
        nulls, flags = np.zeros(size), np.zeros(size, bool)
        nulls[: self.count], flags[: self.count] = null, True if wanted is None else wanted
        table = self.launch(nulls, flags)
        return table.layout.unpack(np.asarray(table.rows)[: self.count])

    def _fit(self, loaded: Loaded) -> Packed:
        kernels, nothing = self._kernels, np.zeros(self.engine.space.size, bool)
        selected = self.hypothesis.selected if self.hypothesis else nothing
        maxima, _ = self._free_kernels.search(loaded.orders, *self._data)
        drawn = []
        if self.engine.expectations.draws:
            drawn = [self._covariances(kernels.at_estimate(loaded.orders, maxima))]
        return kernels.summarise(loaded.orders, maxima, selected, drawn, *self._data)

    def _fit_constrained(self, fits: Packed, orders: Packed) -> Packed:
        kernels = self._kernels
        maxima, _ = kernels.search(orders, *self._data)

        def compare(*drawn: Packed) -> Packed:
            return kernels.compare(fits, orders, maxima, list(drawn), *self._data)

        if not self.engine.expectations.draws:
            return compare()
        # Draws under the null are costly, and many tests need none. A first comparison, with
        # S and q standing in for the information that they would give, shows which do.
        S_and_q = self._covariances(kernels.across(fits, orders, maxima))
        provisional = compare(S_and_q, S_and_q)
        return compare(S_and_q, self._covariances(kernels.at_null(orders, provisional)))

    def _covariances(self, points: tuple[Array, Array, Array]) -> Packed:
        """By Monte Carlo, between two points for each data set that wants them."""
        return self._free_kernels.covariances(*points, *self._data)
