"""What a coverage study counts of its replicates, on the device or on the host."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.testing.flags import Flag
from jaxlik.models.bounds import Bounds
from jaxlik.numerics.shapes import Truth, namespace
from jaxlik.simulation.runner.chunks import Histogram

# The counts at a false null have this before their names.
AT_NULL = "null/"

# Stored folders depend on these bins.
_BINS_AN_OCTAVE = 256
_LAST_BIN = 2**20


def tally(
    bounds: Bounds, results: ChunkResults, statistics: Mapping[str, Any], counted: Truth, z: Any
) -> dict[str, Any]:
    """Whether each data set adds to each count.

    A statistic above z at the truth puts the lower limit above it; one below -z, the upper.
    """
    fitted = counted & ~results.failed
    marks = {
        "failed": counted & results.failed,
        "on_boundary": fitted & (bounds.on_bound(results.theta).any(axis=-1) | results.levelled),
        "unidentified": fitted & Flag.UNIDENTIFIED.among(results.flags["r"]),
    }
    for method, values in statistics.items():
        marks[f"{method}/lower"] = fitted & (values > z)
        marks[f"{method}/upper"] = fitted & (values < -z)
        marks[f"{method}/undefined"] = fitted & namespace(values).isnan(values)
    return marks


def length_histogram(lengths: np.ndarray) -> Histogram:
    """Of those that are defined. Unlike medians, histograms add up over chunks."""
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.floor(_BINS_AN_OCTAVE * np.log2(np.maximum(lengths[~np.isnan(lengths)], 0.0)))
    bins, counts = np.unique(places.clip(-_LAST_BIN, _LAST_BIN).astype(int), return_counts=True)
    return Histogram(zip(map(str, bins), counts.tolist(), strict=True))


def median_length(histogram: Mapping[str, int]) -> tuple[float, float]:
    """The median, and its Monte Carlo error from the quantiles one standard error to each side."""
    if not histogram:
        return math.nan, math.nan
    bins, counts = np.array(sorted((int(place), n) for place, n in histogram.items())).T
    ranks, total = np.cumsum(counts), counts.sum()

    def ordered(rank: int) -> float:
        place = int(np.searchsorted(ranks, rank))
        if abs(bins[place]) == _LAST_BIN:
            return math.inf if bins[place] > 0 else 0.0
        within = (rank - 0.5 - (ranks[place] - counts[place])) / counts[place]
        return float(2 ** ((bins[place] + within) / _BINS_AN_OCTAVE))

    def at(rank: float) -> float:
        rank = min(max(rank, 1), total)
        return (ordered(math.floor(rank)) + ordered(math.ceil(rank))) / 2

    middle, reach = (total + 1) / 2, math.sqrt(total) / 2
    return at(middle), (at(middle + reach) - at(middle - reach)) / 2
