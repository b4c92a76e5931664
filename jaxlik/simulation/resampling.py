"""Data sets drawn under a null value, and where an observed statistic falls among theirs."""

import functools
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlik.compiler.kernel import Kernel
from jaxlik.errors import InputError, check_count
from jaxlik.inference.batch.chunk import analyse_chunk, pilot_misses, shape_of_one
from jaxlik.inference.batch.many_fits import Hypothesis
from jaxlik.inference.batch.pilot import switched
from jaxlik.inference.batch.sizing import chunk_size
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.routes import Job
from jaxlik.likelihood.objective import Data
from jaxlik.models.parameters import Named
from jaxlik.notes import Note
from jaxlik.simulation.generation import Generate, call_generator

# With counts a replicate can repeat the data, and must then fall in both tails.
TIE = 1e-6

_PILOT = 64


class Resampler:
    """Draws replicates of observed data, from the model or from `generate`, and tests each.

    `total` is about how many the whole job will test, which decides the kernels.
    """

    def __init__(
        self,
        engine: Engine,
        interest: InterestLike,
        generate: Generate | None = None,
        thorough: bool = False,
        total: int = 0,
    ) -> None:
        if not (generate is None or callable(generate)):
            raise InputError(f"generate must be a function of (key, p, settings); got {generate!r}")
        self.engine, self._interest = engine, interest
        self._generate, self._thorough, self._total = generate, thorough, total
        self._sampler = functools.cache(lambda named: Kernel(functools.partial(self._draw, named)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Resampler, (self.engine, self._interest, self._generate, self._thorough, self._total)

    def run_pilot(self, key: Array, theta: np.ndarray, observed: Data, null: float) -> list[Note]:
        """Search thoroughly from now on, and say so, if the quick search misses a maximum."""
        if self._thorough:
            return []
        data = self._like_one(key, theta, observed)
        count = min(_PILOT, len(data.y))
        job = self._job(data)._replace(in_turn=True)
        if not (misses := pilot_misses(self.engine, job, data, count, self._hypothesis(null))):
            return []
        self._thorough = True
        return [switched(f"in {misses} of {count} trial replicates", "all were")]

    def of_one(
        self, key: Array, theta: np.ndarray, observed: Data, null: float, count: int
    ) -> dict[str, np.ndarray]:
        """Each method's statistic on `count` replicates of one data set, at most a chunk."""
        return self._test(self._like_one(key, theta, observed), null, count)

    def of_each(
        self,
        key: Array,
        thetas: np.ndarray,
        observed: Data,
        null: float,
        count: int,
        settings: Mapping[str, Any],
    ) -> dict[str, np.ndarray]:
        """The same on one replicate of each of the first `count` data sets of a chunk."""
        return self._test(self._like_each(key, thetas, observed, settings), null, count)

    def _like_one(self, key: Array, theta: np.ndarray, observed: Data) -> Data:
        size = chunk_size(self.engine, observed.y.shape)
        if self._generate is None:
            return self.engine.sample_chunk(key, theta, observed, size)
        thetas, copies = jax.tree.map(
            lambda array: np.broadcast_to(array, (size, *array.shape)), (theta, observed)
        )
        return self._like_each(key, thetas, copies, {"units": len(observed.y)})

    def _like_each(
        self, key: Array, thetas: np.ndarray, observed: Data, settings: Mapping[str, Any]
    ) -> Data:
        return self._sampler(json.dumps(settings, sort_keys=True))(key, thetas, observed)

    def _hypothesis(self, null: float) -> Hypothesis:
        return Hypothesis(*self.engine.interest(self._interest)[:2], null)

    def _test(self, data: Data, null: float, count: int) -> dict[str, np.ndarray]:
        job, hypothesis = self._job(data), self._hypothesis(null)
        return analyse_chunk(self.engine, job, data, count, hypothesis, self._thorough).statistics

    def _job(self, data: Data) -> Job:
        return Job(shape_of_one(data), self._total)

    def _draw(self, settings: str, key: Array, thetas: Array, observed: Data) -> Data:
        def one(key: Array, theta: Array, like: Data) -> Data:
            if self._generate is None:
                return like._replace(y=self.engine.objective.sample(key, theta, like))
            pair = (like.y, Named("covariate", like.x))
            given = Named("setting", json.loads(settings) | {"observed": pair})
            y, x, seen = call_generator(self.engine, self._generate, key, theta, given)
            _check_shape("y", y, like.y)
            for name in like.x.keys() & {name for name in x if x[name].ndim}:
                _check_shape(f"the covariate {name!r}", x[name], like.x[name])
            return self.engine.intake.generated(like, y, {**like.x, **x}, seen)

        return jax.vmap(one)(jax.random.split(key, len(thetas)), thetas, observed)


def _check_shape(name: str, drawn: Array, observed: Array) -> None:
    if drawn.shape != observed.shape:
        raise InputError(
            f"generate returned {name} with shape {drawn.shape}, but the data's is {observed.shape}"
        )


class TailCounts(NamedTuple):
    """How many replicates were at most the observed statistic, at least it, and undefined."""

    less: int
    greater: int
    failed: int

    @classmethod
    def of(cls, replicates: np.ndarray, observed: float) -> "TailCounts":
        sides = replicates <= observed + TIE, replicates >= observed - TIE, np.isnan(replicates)
        return cls(*(int(side.sum()) for side in sides))

    def pvalue(self, reps: int, alternative: str) -> tuple[float, float]:
        """The p-value, which is never 0, and its Monte Carlo standard error."""
        used, tails = reps - self.failed, 2 if alternative == "two-sided" else 1
        if not used:
            return math.nan, math.nan
        count = min(self.less, self.greater) if tails == 2 else getattr(self, alternative)
        tail = (count + 1) / (used + 1)
        return min(1.0, tails * tail), tails * math.sqrt(tail * (1 - tail) / used)


def rejecting_ranks(replicates: Any, level: float) -> Any:
    """A tail rejects if fewer than this many of the `replicates` are as extreme as the data."""
    return np.floor((1 - level) / 2 * (replicates + 1) + 1e-9).astype(int)


def check_replicates(name: str, replicates: int, level: float) -> None:
    """Raise `InputError` if so few replicates could never reject at `level`."""
    check_count(name, replicates)
    if not rejecting_ranks(replicates, level):
        least = math.ceil(2 / (1 - level) - 1e-6) - 1
        raise InputError(
            f"{name} must be {least} or more at the level {level:g}, or no value could be "
            f"rejected; got {replicates}"
        )
