"""Every way in which a review may have turned its columns into each study's estimate.

These formulas serve only to recognise the analysis: a command computes its own effects from the
columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxlik.tables.cochrane.exports import COUNTS, EFFECTS, MEANS, O_MINUS_E

Estimates = tuple[np.ndarray, np.ndarray]  # each study's effect, and its standard error


@dataclass(frozen=True)
class Reading:
    """One type of data with one measure. A ratio's effects are logarithms.

    Attributes:
        conventions: The estimates under each convention that programs follow, as for zero cells.
        of_non_events: Whether the review swapped events and non-events.
        takes_log: Whether the column of effects holds ratios as they are.
    """

    data_type: str
    measure: str | None
    is_ratio: bool
    conventions: tuple[Estimates, ...]
    of_non_events: bool = False
    takes_log: bool = False


def readings_of(data_type: str, values: list[np.ndarray]) -> list[Reading]:
    """The readings of the columns `values`, the commonest first."""
    with np.errstate(all="ignore"):
        return list(_READERS[data_type](*values))


def _of_counts(x1: np.ndarray, n1: np.ndarray, x2: np.ndarray, n2: np.ndarray) -> Iterator[Reading]:
    sizes = np.array([n1, n2])
    for swapped, events in ((False, np.array([x1, x2])), (True, sizes - [x1, x2])):
        zero_cell = ((events == 0) | (events == sizes)).any(axis=0)
        tables = [(events + 0.5 * zero_cell, sizes + zero_cell), (events, sizes)]
        for measure, formula in _CONTRASTS.items():
            # RevMan corrects a risk difference's standard error, but not the difference itself.
            effects, errors = zip(*(formula(*table) for table in tables), strict=True)
            conventions = tuple(product(effects, errors))
            yield Reading(COUNTS, measure, measure.startswith("log"), conventions, swapped)


def _risk_ratio(x: np.ndarray, n: np.ndarray) -> Estimates:
    return np.log(x[0] / n[0]) - np.log(x[1] / n[1]), np.sqrt(np.sum(1 / x - 1 / n, axis=0))


def _odds_ratio(x: np.ndarray, n: np.ndarray) -> Estimates:
    log_odds = np.log(x / (n - x))
    return log_odds[0] - log_odds[1], np.sqrt(np.sum(1 / x + 1 / (n - x), axis=0))


def _risk_difference(x: np.ndarray, n: np.ndarray) -> Estimates:
    risk = x / n
    return risk[0] - risk[1], np.sqrt(np.sum(risk * (1 - risk) / n, axis=0))


def _peto_odds_ratio(x: np.ndarray, n: np.ndarray) -> Estimates:
    events, total = x.sum(axis=0), n.sum(axis=0)
    variance = n[0] * n[1] * events * (total - events) / (total**2 * (total - 1))
    return (x[0] - n[0] * events / total) / variance, variance**-0.5


_CONTRASTS = {
    "log risk ratio": _risk_ratio,
    "log odds ratio": _odds_ratio,
    "risk difference": _risk_difference,
    "log Peto odds ratio": _peto_odds_ratio,
}


def _of_means(*arms: np.ndarray) -> Iterator[Reading]:
    m, sd, n = (np.array(arms[part::3]) for part in range(3))
    difference, total = m[0] - m[1], n.sum(axis=0)
    se = np.sqrt(np.sum(sd**2 / n, axis=0))
    yield Reading(MEANS, "mean difference", False, ((difference, se),))

    pooled_sd = np.sqrt(np.sum((n - 1) * sd**2, axis=0) / (total - 2))
    g = difference / pooled_sd * (1 - 3 / (4 * total - 9))
    # RevMan's variance, and then Hedges and Olkin's large-sample one.
    errors = (np.sqrt(total / n.prod(axis=0) + g**2 / (2 * size)) for size in (total - 3.94, total))
    yield Reading(MEANS, "standardised mean difference", False, tuple((g, se) for se in errors))

    se = np.sqrt(np.sum((sd / m) ** 2 / n, axis=0))
    yield Reading(MEANS, "log ratio of means", True, ((np.log(m[0] / m[1]), se),))


def _of_effects(y: np.ndarray, se: np.ndarray) -> Iterator[Reading]:
    yield Reading(EFFECTS, None, False, ((y, se),))
    yield Reading(EFFECTS, "log ratio", True, ((y, se),))
    yield Reading(EFFECTS, "log ratio", True, ((np.log(y), se),), takes_log=True)


def _of_observed_minus_expected(excess: np.ndarray, variance: np.ndarray) -> Iterator[Reading]:
    yield Reading(O_MINUS_E, "log ratio", True, ((excess / variance, variance**-0.5),))


_READERS: dict[str, Callable[..., Iterator[Reading]]] = {
    COUNTS: _of_counts,
    MEANS: _of_means,
    EFFECTS: _of_effects,
    O_MINUS_E: _of_observed_minus_expected,
}
