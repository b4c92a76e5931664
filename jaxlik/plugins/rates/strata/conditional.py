"""The common odds ratio by the conditional likelihood, with exact mid-p limits.

Given its margins, a stratum's x₁ has the noncentral hypergeometric distribution, which depends on
the odds ratio alone. No stratum's own risk is estimated, so small strata bring no bias. The sum T
of the x₁ is sufficient, and its distribution is the convolution of the strata's.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxlik import InputError
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.toolkit import critical_value, find_roots

_MOST_TERMS = 500_000  # in the sums over the values that the strata's x₁ can take
_NEGLIGIBLE = 1e-25  # a probability, as a share of the largest
_SEARCH_RADIUS = 80.0  # of the log odds ratio; each unit divides a tail by e or more

# Of whole numbers: the first value, and the probabilities from there on.
_Distribution = tuple[float, np.ndarray]


def is_feasible(counts: CountTables) -> bool:
    """Whether the exact sums are short enough, for the strata of one data set."""
    tables = np.unique(np.vstack([counts.x, counts.n]), axis=1)
    down, up = _room(*tables)
    return bool((down + up + 1).sum() <= _MOST_TERMS)


def solve_conditional(
    counts: CountTables, level: float, cc: float, nulls: np.ndarray | None
) -> RateSolution:
    """For counts of shape (arms, data sets, strata)."""
    rows = np.empty((counts.shape[0], 4))
    for index, row in enumerate(rows):
        likelihood = ConditionalLikelihood(counts.take(index))
        if not likelihood.is_informative:
            row[:] = np.nan, 0.0, np.inf, 0.0
            continue
        row[:3] = np.exp([likelihood.estimate, *likelihood.limits(level, cc)])
        row[3] = np.nan if nulls is None else likelihood.statistic(np.log(nulls[index]), cc)
    estimate, lower, upper, statistic = rows.T
    flags = {"no_information": np.isnan(estimate)}
    return RateSolution(estimate, lower, upper, statistic, estimate, flags)


class ConditionalLikelihood:
    """Of the log odds ratio, from counts of shape (arms, strata).

    A stratum's outcome is held as its distance from the observed x₁, so the observed T is 0.
    Identical strata, such as matched pairs, are computed once.
    """

    def __init__(self, counts: CountTables) -> None:
        if not is_feasible(counts):
            raise InputError(
                "the counts are too large for the exact sums of method 'conditional'; 'scas' is"
                " accurate in such strata"
            )
        tables, which, self._copies = np.unique(
            np.vstack([counts.x, counts.n]), axis=1, return_inverse=True, return_counts=True
        )
        self._which = which.ravel()
        down, up = _room(*tables)
        self._least, self._most = -float(self._copies @ down), float(self._copies @ up)
        # The outcomes of all the tables lie end to end.
        self._lengths = (down + up + 1).astype(int)
        self._starts = np.cumsum(self._lengths) - self._lengths
        outcomes = [np.arange(-below, above + 1) for below, above in zip(down, up, strict=True)]
        self._outcomes = np.concatenate(outcomes)
        self._log_ways = np.concatenate(list(map(_log_ways, tables.T, outcomes)))

    @property
    def is_informative(self) -> bool:
        """Whether the margins leave T more than one value."""
        return self._least < self._most

    @property
    def estimate(self) -> float:
        """The maximum: where the mean of T is the observed T. Infinite at an end of T's range."""
        if self._most == 0:
            return np.inf
        return -np.inf if self._least == 0 else self._centre

    def residual_moments(self, log_odds_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """For each stratum, x₁ less its conditional mean, and its conditional variance."""
        probabilities = self._distributions(log_odds_ratio)[0]
        mean = self._by_table(probabilities * self._outcomes)
        variance = self._by_table(probabilities * (self._outcomes - self._spread_out(mean)) ** 2)
        return -mean[self._which], variance[self._which]

    def statistic(self, log_odds_ratio: float, cc: float = 0.0) -> float:
        """The normal deviate of the exact tail, which counts 0.5 + `cc` of the observed T."""
        from scipy.special import ndtri_exp

        values, log_probabilities, log_normaliser = self._total_at_centre
        shift = log_odds_ratio - self._centre
        tilted = log_probabilities + shift * values
        tilted += log_normaliser - self._distributions(log_odds_ratio)[1]
        # On the side that the tilt shrinks, what the convolution left out stays negligible.
        side = 1 if shift <= 0 else -1
        observed = tilted[values == 0][0]
        beyond = np.logaddexp.reduce(tilted[side * values > 0], initial=-np.inf)
        log_tail = np.logaddexp(beyond, observed + np.log(0.5 + cc))
        if log_tail < np.log(0.5):
            return float(-side * ndtri_exp(log_tail))
        other_tail = 1 - np.exp(beyond) - (0.5 - cc) * np.exp(observed)
        return float(side * ndtri_exp(np.log(min(other_tail, 0.5))))

    def limits(self, level: float, cc: float = 0.0) -> tuple[float, float]:
        """The log odds ratios at which each tail is (1 − `level`)/2."""
        z = critical_value(level)

        def crossing(target: float) -> float:
            return _root(lambda value: self.statistic(value, cc) - target, self._centre)

        lower = crossing(z) if self._least < 0 else -np.inf
        upper = crossing(-z) if self._most > 0 else np.inf
        return lower, upper

    @cached_property
    def _centre(self) -> float:
        """A finite log odds ratio under which the observed T is a likely value."""
        target = np.clip(0.0, self._least + 0.25, self._most - 0.25)

        def excess(value: float) -> float:
            mean = self._copies @ self._by_table(self._distributions(value)[0] * self._outcomes)
            return float(np.arcsinh(mean - target))  # nearer a straight line than the mean is

        return _root(excess, 0.0)

    @cached_property
    def _total_at_centre(self) -> tuple[np.ndarray, np.ndarray, float]:
        """T's likely values at the centre, their log probabilities, and the log normaliser."""
        probabilities, log_normaliser = self._distributions(self._centre)
        total = (0.0, np.ones(1))
        each = np.split(probabilities, self._starts[1:])
        for first, own, copies in zip(
            self._outcomes[self._starts], each, self._copies, strict=True
        ):
            total = _sum_of(total, _sum_of_copies(_trimmed(first, own), copies))
        first, probabilities = total
        return first + np.arange(len(probabilities)), np.log(probabilities), log_normaliser

    def _distributions(self, log_odds_ratio: float) -> tuple[np.ndarray, float]:
        """The outcomes' probabilities, and the log of the normaliser of all the strata."""
        terms = self._log_ways + log_odds_ratio * self._outcomes
        largest = np.maximum.reduceat(terms, self._starts)
        scaled = np.exp(terms - self._spread_out(largest))
        sums = self._by_table(scaled)
        return scaled / self._spread_out(sums), float(self._copies @ (largest + np.log(sums)))

    def _by_table(self, terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, self._starts)

    def _spread_out(self, by_table: np.ndarray) -> np.ndarray:
        return np.repeat(by_table, self._lengths)


def _room(
    x1: np.ndarray, x2: np.ndarray, n1: np.ndarray, n2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far x₁ can fall, and rise, within the table's margins."""
    return np.minimum(x1, n2 - x2), np.minimum(n1 - x1, x2)


def _log_ways(table: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """log C(n₁, x₁ + d) C(n₂, x₂ − d) at each outcome d, less its value at d = 0."""
    x1, x2, n1, n2 = table
    d = outcomes[:-1]
    # Ratios of neighbours keep their digits in large arms, where log factorials do not.
    ratios = (n1 - x1 - d) * (x2 - d) / ((x1 + d + 1) * (n2 - x2 + d + 1))
    ways = np.concatenate([[0.0], np.cumsum(np.log(ratios))])
    return ways - ways[outcomes == 0]


def _root(function: Callable[[float], float], middle: float) -> float:
    """The root of a monotone function of the log odds ratio."""

    def on_array(points: np.ndarray, _: np.ndarray | None = None) -> np.ndarray:
        return np.array([function(points[0])])

    a, b = np.array([[middle - _SEARCH_RADIUS], [middle + _SEARCH_RADIUS]])
    return float(
        find_roots(on_array, a, on_array(a), b, on_array(b), residual=1e-12, tolerance=1e-13)[0]
    )


def _trimmed(first: float, probabilities: np.ndarray) -> _Distribution:
    kept = np.flatnonzero(probabilities > _NEGLIGIBLE * probabilities.max())
    return first + kept[0], probabilities[kept[0] : kept[-1] + 1]


def _sum_of(one: _Distribution, other: _Distribution) -> _Distribution:
    return _trimmed(one[0] + other[0], np.convolve(one[1], other[1]))


def _sum_of_copies(one: _Distribution, copies: int) -> _Distribution:
    if copies == 1:
        return one
    half = _sum_of_copies(one, copies // 2)
    doubled = _sum_of(half, half)
    return _sum_of(doubled, one) if copies % 2 else doubled
