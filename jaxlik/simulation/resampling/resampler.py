"""Draws replicates of data under a null value, and gives a test statistic on each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxlik.inference.batch import pilot
from jaxlik.inference.batch.chunk import analyse_chunk, first_maxima, shape_of_one
from jaxlik.inference.batch.many_fits import Hypothesis, rows_of
from jaxlik.inference.batch.one_by_one import each_fit
from jaxlik.inference.batch.sizing import chunk_size
from jaxlik.inference.engine import InterestLike
from jaxlik.inference.routes import Job
from jaxlik.inference.testing.joint import JointHypothesis, JointInterest, is_joint
from jaxlik.likelihood.objective import Data
from jaxlik.notes import Note
from jaxlik.simulation.sampler import Sampler

# It decides the joint bootstrap's random streams.
_JOINT_CHUNK = 128


class Originals(NamedTuple):
    """The data sets to resample, and the constrained fit of each. Both have them first."""

    thetas: np.ndarray
    data: Data
    settings: Mapping[str, Any]  # for a user's generator

    @classmethod
    def one(cls, theta: Any, data: Data) -> "Originals":
        """One data set, of which every replicate is drawn."""
        thetas, stacked = jax.tree.map(lambda array: np.asarray(array)[None], (theta, data))
        return cls(thetas, stacked, {"units": len(data.y)})


@dataclass(frozen=True)
class Resampler:
    """Gives the statistic `method` of `interest`; for a list of interests that must be "w"."""

    sampler: Sampler
    interest: JointInterest
    method: str
    total: float  # about how many replicates the whole job will test
    thorough: bool

    def chunk_size(self, originals: Originals) -> int:
        """The replicates that one key gives."""
        if is_joint(self.interest):
            return _JOINT_CHUNK
        return chunk_size(self.sampler.engine, originals.data.y.shape[1:])

    def statistics(self, key: Array, originals: Originals, null: Any, count: int) -> np.ndarray:
        """On the first `count` replicates of a chunk; NaN where there is no statistic."""
        data, engine = self._draw(key, originals), self.sampler.engine
        if is_joint(self.interest):
            return self._joint_tests(data, null, count, self.thorough).w
        job = Job(shape_of_one(data), self.total)
        results = analyse_chunk(engine, job, data, count, self._hypothesis(null), self.thorough)
        return results.statistics[self.method]

    def after_pilot(
        self, key: Array, originals: Originals, null: Any
    ) -> tuple["Resampler", list[Note]]:
        """One that searches thoroughly, with a note, if the quick search misses a maximum."""
        engine = self.sampler.engine
        if engine.expectations.searches_thoroughly(self.thorough):
            return self, []
        data = self._draw(key, originals)
        count = min(pilot.SIMULATED_DATA_SETS, len(data.y))

        def search(thorough: bool) -> pilot.Maxima:
            if is_joint(self.interest):
                return self._joint_tests(data, null, count, thorough)
            job = Job(shape_of_one(data), self.total, in_turn=True)
            return first_maxima(engine, job, data, count, self._hypothesis(null), thorough)

        if not (missed := pilot.misses(search(False), search(True)).sum()):
            return self, []
        note = pilot.switched(f"in {missed} of {count} trial replicates", "all were")
        return replace(self, thorough=True), [note]

    def _draw(self, key: Array, originals: Originals) -> Data:
        thetas, data, settings = originals
        return self.sampler.replicates(settings, key, thetas, data, self.chunk_size(originals))

    def _hypothesis(self, null: float) -> Hypothesis:
        interest, selected, _ = self.sampler.engine.interest(cast(InterestLike, self.interest))
        return Hypothesis(interest, selected, null)

    def _joint_tests(self, data: Data, null: Any, count: int, thorough: bool) -> pilot.Maxima:
        engine, job = self.sampler.engine, Job(shape_of_one(data), self.total, in_turn=True)
        hypothesis = JointHypothesis(engine, self.interest, null)
        thorough = engine.expectations.searches_thoroughly(thorough)
        logliks, w = np.empty((2, count))
        fits = each_fit(engine, job, rows_of(data, slice(count)), thorough)
        for row, (fitted, padded) in enumerate(fits):
            test = hypothesis.test(job, fitted, padded, thorough, adjust=False)
            logliks[row], w[row] = fitted.summary.loglik, test.statistics["w"].value
        return pilot.Maxima(logliks, w, np.isnan(w))
