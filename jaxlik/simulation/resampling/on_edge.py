"""The calibrated test and interval of a fit whose maximum lies on the edge of its support.

There r is nothing like normal, so its resampled distribution alone decides.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxlik.inference.edge_maximum import EdgeFit, as_a_batch
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.likelihood.objective import Data
from jaxlik.numerics.roots import find_root
from jaxlik.numerics.shapes import Number
from jaxlik.simulation.resampling.resampler import Originals
from jaxlik.simulation.resampling.tails import TIE, rejecting_ranks
from jaxlik.simulation.sampler import Sampler

# It decides the random streams.
_CHUNK = 256

# A limit is looked for in steps that double, and then found to this share of the first.
_MOST_DOUBLINGS, _TOLERANCE = 20, 1e-3


class Resampled(NamedTuple):
    observed: float  # r; infinite if the value makes the data impossible, and NaN if a fit failed
    replicates: np.ndarray  # NaN where a fit failed


class EdgeTest:
    """Of the coordinate that is `selected`. Every value is tested with the same random numbers."""

    def __init__(
        self, fit: EdgeFit, data: Data, selected: np.ndarray, sampler: Sampler, reps: int, seed: int
    ) -> None:
        self._search, self._theta, self._selected = (
            fit.search,
            np.asarray(fit.maximum.theta),
            selected,
        )
        self._data, self._sampler, self._reps, self._seed = data, sampler, reps, seed
        self._loglik, self.estimate = fit.maximum.loglik, float(self._theta[selected][0])
        self._direction = float(fit.search.directions[selected][0])
        self.at = functools.cache(self._resample)

    def interval(self, level: float) -> tuple[float, float]:
        """The limits. That of an edge does not reach its estimate, which is always too far in."""
        data = self._draw(self._theta, 0)
        free = self._search.maximise(self._starts(self._theta), data, np.zeros_like(self._selected))
        errors = np.abs(free.maximum.theta[free.found][:, self._selected] - self.estimate)
        if not errors.size or not (step := float(errors.mean())):
            return math.nan, math.nan
        return self._limit(-1, step, level), self._limit(1, step, level)

    def _limit(self, side: int, step: float, level: float) -> float:
        def excess(value: float) -> float:
            """Positive where the test rejects the value as too far to this `side`."""
            observed, replicates = self.at(value)
            ordered = np.sort(-side * replicates[~np.isnan(replicates)])
            rank = rejecting_ranks(len(ordered), level)
            return -side * observed - float(ordered[-rank]) - TIE if rank else math.nan

        space, inner = self._search.engine.space, self.estimate
        if math.isnan(at_estimate := excess(inner)):
            return math.nan
        heading = -side if at_estimate > 0 else side
        bound = float((space.upper if heading > 0 else space.lower)[self._selected][0])
        if heading == self._direction:
            return inner
        for doubling in range(_MOST_DOUBLINGS):
            outer = inner + heading * min(step * 2**doubling, 0.75 * abs(bound - inner))
            if math.isnan(there := excess(outer)):
                return math.nan
            if (there > 0) != (at_estimate > 0):
                return find_root(excess, inner, outer, _TOLERANCE * step)
            inner = outer
        return bound

    def _resample(self, value: float) -> Resampled:
        if self._direction * (value - self.estimate) > 0:
            return Resampled(-self._direction * math.inf, np.zeros(self._reps))
        start = np.where(self._selected, value, self._theta)[None]
        held, found = self._search.maximise(start, as_a_batch(self._data), self._selected)
        if not found[0]:
            return Resampled(math.nan, np.full(self._reps, np.nan))
        theta, chunks = np.asarray(held.theta[0]), range(math.ceil(self._reps / _CHUNK))
        roots = np.concatenate([self._roots(theta, index, value) for index in chunks])
        observed = _signed_root(self.estimate - value, self._loglik - held.loglik[0])
        return Resampled(float(observed), roots[: self._reps])

    def _roots(self, theta: np.ndarray, index: int, value: float) -> np.ndarray:
        data, start = self._draw(theta, index), self._starts(theta)
        free, held = (
            self._search.maximise(start, data, marks)
            for marks in (np.zeros_like(self._selected), self._selected)
        )
        estimates = free.maximum.theta[:, self._selected][:, 0]
        with np.errstate(invalid="ignore"):
            roots = _signed_root(estimates - value, free.maximum.loglik - held.maximum.loglik)
        return np.where(free.found & held.found, roots, np.nan)

    def _draw(self, theta: np.ndarray, index: int) -> Data:
        thetas, data, settings = Originals.one(theta, self._data)
        key = jax.random.fold_in(jax.random.key(self._seed), index)
        return on_host(self._sampler.replicates(settings, key, thetas, data, _CHUNK))

    def _starts(self, theta: np.ndarray) -> np.ndarray:
        return np.tile(theta, (_CHUNK, 1))


def _signed_root(gap: Number | float, drop: Number) -> np.ndarray:
    return np.sign(gap) * np.sqrt(2 * np.maximum(drop, 0.0))
