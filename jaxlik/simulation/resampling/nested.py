"""The calibrated test on every data set of a coverage study."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.many_fits import rows_of
from jaxlik.inference.testing.flags import Flag
from jaxlik.likelihood.objective import Data
from jaxlik.numerics.normal import critical_value
from jaxlik.simulation.resampling.calibrated_test import STATISTIC
from jaxlik.simulation.resampling.resampler import Originals, Resampler
from jaxlik.simulation.resampling.tails import TIE, rejecting_ranks

# Folding in a small number would repeat the key of one of the chunk's own data sets.
_INNER_STREAM = 2**31


def expected_replicates(draws: int, has_false_null: bool) -> float:
    """About how many a data set takes: few at the truth, and most where the test may reject."""
    return draws * (0.2 + 0.7 * has_false_null)


def calibrated_verdicts(
    resampler: Resampler,
    key: Array,
    data: Data,
    results: ChunkResults,
    null: float,
    *,
    draws: int,
    level: float,
    settings: Mapping[str, Any],
) -> np.ndarray:
    """For each data set: inf or -inf if that tail rejects `null`, 0 if neither, NaN if undefined.

    A data set gets no more replicates once both tails hold too many for a rejection. That changes
    no verdict, and saves about four fifths of the work.
    """
    observed, size = results.statistics[STATISTIC], len(data.y)
    data = jax.tree.map(np.asarray, data)
    # An irregular test rejects only where the guarded statistic itself does.
    irregular, z = Flag.IRREGULAR.among(results.flags[STATISTIC]), critical_value(level)
    possible = np.stack([~irregular | (observed < -z), ~irregular | (observed > z)])
    possible &= ~np.isnan(observed)

    as_extreme = np.zeros(possible.shape, int)  # in the lower tail, and in the upper
    drawn, used = np.zeros((2, len(observed)), int)
    for turn in itertools.count():
        undecided = (possible & (as_extreme < rejecting_ranks(draws, level))).any(axis=0)
        waiting = np.flatnonzero(undecided & (drawn < draws))
        if not waiting.size:
            break
        # Twice as many as so far, since most data sets are settled by their first few.
        share = np.minimum(2 * drawn[waiting] + 2, size // waiting.size)
        parents = np.repeat(waiting, np.minimum(share, draws - drawn[waiting]))
        filled = np.resize(parents, size)
        originals = Originals(results.constrained[filled], rows_of(data, filled), settings)
        own_key = jax.random.fold_in(key, _INNER_STREAM + turn)
        replicates = resampler.statistics(own_key, originals, null, len(parents))
        np.add.at(as_extreme[0], parents, replicates <= observed[parents] + TIE)
        np.add.at(as_extreme[1], parents, replicates >= observed[parents] - TIE)
        np.add.at(used, parents, ~np.isnan(replicates))
        np.add.at(drawn, parents, 1)

    too_low, too_high = possible & (as_extreme < rejecting_ranks(used, level))
    undefined = np.isnan(observed) | ((drawn > 0) & (used == 0))
    return np.select([undefined, too_high, too_low], [np.nan, np.inf, -np.inf], 0.0)
