"""Which strata a stratified method drops, and to which it adds 0.5."""

import numpy as np

from jaxlik.plugins.rates.contrasts import Comparison
from jaxlik.plugins.rates.counts import Counts
from jaxlik.plugins.rates.moments import crude


def informative(comparison: Comparison, counts: Counts) -> np.ndarray:
    """False for a stratum that says nothing on the contrast: its crude estimate is 0/0."""
    return ~np.isnan(crude(comparison, counts).estimate)


def needs_half_for_score(comparison: Comparison, counts: Counts) -> np.ndarray:
    """Strata whose score has no variance at some θ, and would there take all the weight."""
    no_events = (counts.x == 0).all(0)
    only_events = (counts.x == counts.n).all(0) & comparison.family.has_trials
    return (no_events | only_events) & (comparison.arms == 2)


def needs_half_for_wald(comparison: Comparison, counts: Counts) -> np.ndarray:
    """For a ratio, strata with a zero cell; otherwise those with no crude variance."""
    if comparison.is_ratio:
        return counts.smallest_cell(comparison.family) == 0
    variance = crude(comparison, counts).variance
    return ~((variance > 0) & np.isfinite(variance))
