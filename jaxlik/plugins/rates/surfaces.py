"""Exact non-coverage over the plane of true rates: sums over all outcomes, with no simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxlik import InputError
from jaxlik.plugins.rates.contrasts import Contrast, comparison_of
from jaxlik.plugins.rates.counts import CountTables, checked_counts
from jaxlik.plugins.rates.families import RateFamily
from jaxlik.plugins.rates.flags import MEANINGS, announce
from jaxlik.plugins.rates.methods.solving import solve_tables
from jaxlik.plugins.rates.moments import crude
from jaxlik.plugins.rates.options import SINGLE_METHODS, AnalysisPlan, checked_analysis
from jaxlik.plugins.rates.released_names import alias, with_released_names
from jaxlik.plugins.rates.results import RateResult, percent
from jaxlik.toolkit import Table, check_count

if TYPE_CHECKING:
    import pandas as pd

_MAX_TABLES = 5_000_000
_MAX_GRID = 2000
_POINTS_AT_ONCE = 256


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoverageSurface(RateResult):
    """The result of `coverage`. Arrays have one axis for each arm, p1's first.

    Attributes:
        rates: The true rates at each point: (p1, p2), or (p,) for a single rate.
        error_lower: The probability that the lower limit is above the true contrast.
        error_upper: The probability that the upper limit is below it.
        error_lower_average: The moving average of `error_lower`, from cell `window // 2` on. A
            margin that a whole window does not cover is dropped; Poisson rates have no upper
            one, as they go on beyond `max_rate`.
        error_upper_average: The same for `error_upper`.
    """

    rates: tuple[np.ndarray, ...]
    error_lower: np.ndarray
    error_upper: np.ndarray
    error_lower_average: np.ndarray
    error_upper_average: np.ndarray
    sizes: tuple[float, ...]
    max_rate: float
    window: int
    seed: int

    left, left_average = alias("error_lower"), alias("error_lower_average")
    right, right_average = alias("error_upper"), alias("error_upper_average")
    percent_proximate_left = alias("percent_proximate_lower")

    @property
    def percent_proximate(self) -> float:
        """The percentage of `error_upper_average` that is within a tenth of the nominal rate."""
        return self._summary("upper")["percent_proximate"]

    @property
    def percent_proximate_lower(self) -> float:
        """The same for `error_lower_average`."""
        return self._summary("lower")["percent_proximate"]

    @property
    def nominal(self) -> float:
        """The non-coverage that each side should have."""
        return (1 - self._analysis.level) / 2

    def blocks(self) -> Sequence[Table | str]:
        sizes = ", ".join(f"n{arm} = {n:.12g}" for arm, n in enumerate(self.sizes, 1))
        rows = [[side, *self._summary(side).values()] for side in ("upper", "lower")]
        return [
            Table(
                ["error", "% proximate", "mean", "largest", "largest average"],
                rows,
                f"{self._analysis.title}: {percent(self._analysis.level)} intervals at {sizes}",
            ),
            f"Exact at {' × '.join(map(str, self.error_upper.shape))} true rates from 0 to"
            f" {self.max_rate:g}. An upper error is an upper limit below the truth. Proximate"
            f" means a moving average, {self.window} points wide, of {self.nominal:.4g}"
            f" ± {self.nominal / 10:.4g}.",
            *(f"Warning: {sentence}" for sentence in self.warnings),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The settings and the summaries; `to_frame` has the points."""
        values: dict[str, Any] = {"percent_proximate": self.percent_proximate}
        values |= {f"error_{side}": self._summary(side) for side in ("upper", "lower")}
        values |= {f"n{arm}": n for arm, n in enumerate(self.sizes, 1)}
        values |= {name: getattr(self, name) for name in ("max_rate", "window", "seed")}
        return self._described(values | {"grid": len(self.error_upper)})

    def to_frame(self) -> "pd.DataFrame":
        """One row for each point. The moving averages are NaN in the margins."""
        import pandas as pd

        columns = {f"p{arm}": rates for arm, rates in enumerate(self.rates, 1)}
        for name in ("error_lower", "error_upper"):
            exact, average = getattr(self, name), getattr(self, f"{name}_average")
            margins = self.window // 2, len(exact) - len(average) - self.window // 2
            columns[name] = exact
            columns[f"{name}_average"] = np.pad(average, margins, constant_values=np.nan)
        return pd.DataFrame(with_released_names({k: each.ravel() for k, each in columns.items()}))

    def _summary(self, side: str) -> dict[str, float]:
        exact, average = getattr(self, f"error_{side}"), getattr(self, f"error_{side}_average")
        return {
            "percent_proximate": float(100 * np.mean(np.abs(average / self.nominal - 1) <= 0.1)),
            "mean": float(exact.mean()),
            "max": float(exact.max()),
            "max_average": float(average.max()),
        }


def coverage(
    n1: float,
    n2: float | None = None,
    *,
    contrast: str | Contrast = "rd",
    family: str = "binomial",
    method: str = "scas",
    level: float = 0.95,
    cc: float = 0.0,
    or_bias: bool = False,
    prior: Any = None,
    max_rate: float = 1.0,
    grid: int = 200,
    window: int | None = None,
    seed: int = 1,
    variance_factor: bool = True,
) -> CoverageSurface:
    """The exact one-sided non-coverage of an interval method, for all true rates.

    Args:
        n1: The trials, or the exposure, in arm 1.
        n2: The same in arm 2; left out for a single rate.
        contrast: As in `interval`.
        family: "binomial" or "poisson".
        method: Any method of `interval`.
        level: The confidence level.
        cc: The continuity correction.
        or_bias: Laud's later bias correction to the odds ratio.
        prior: For mover-b, as in `interval`.
        max_rate: The true rates run from 0 to this. A small value zooms in on rare events.
        grid: The number of cells along each axis. Each has one point, at a random place in it,
            so that the grid cannot fall into step with the discrete outcomes.
        window: The width of the moving average in cells, an odd number: 17 for the default grid,
            and in proportion for others.
        seed: Of the points' places.
        variance_factor: Whether scas and mn multiply the variance by N/(N − 1).

    Example:
        >>> from jaxlik.plugins import rates
        >>> surface = rates.coverage(30, 30, contrast="rr")
        >>> round(float(surface.error_upper.mean()), 2), surface.percent_proximate > 85
        (0.02, True)
    """
    comparison = comparison_of(contrast, family)
    plan = AnalysisPlan(
        comparison, method, level, cc, or_bias, prior=prior, variance_factor=variance_factor
    )
    analysis = checked_analysis(plan, SINGLE_METHODS)
    if (n2 is None) != (comparison.arms == 1):
        raise InputError("give n1 and n2 for a contrast, and n1 alone for contrast 'rate'")
    sizes = checked_counts(comparison, 0, n1, None if n2 is None else 0, n2).n
    if sizes.ndim > 1:
        raise InputError("n1 and n2 must each be one number")
    window = _checked_window(comparison.family, max_rate, grid, window)
    check_count("seed", seed, minimum=0)

    extended = grid if comparison.family.has_trials else grid + window // 2
    shape = [_largest_count(comparison.family, n, max_rate * (extended / grid)) + 1 for n in sizes]
    if math.prod(shape) > _MAX_TABLES:
        raise InputError(
            f"these sizes have {math.prod(shape):,} outcomes to sum over, and the most is"
            f" {_MAX_TABLES:,}: use smaller arms or a smaller max_rate"
        )
    events = np.indices(shape, float)
    tables = CountTables(events, np.stack([np.full(shape, n) for n in sizes]))
    found = solve_tables(analysis, tables)

    cells = np.indices([extended] * len(sizes))
    rates = (cells + np.random.default_rng(seed).random(cells.shape)) * (max_rate / grid)
    truth = crude(comparison, CountTables(rates, np.ones_like(rates))).estimate
    upper = _chance_below(comparison.family, sizes, found.upper, rates, truth)
    lower = _chance_below(comparison.family, sizes, -found.lower, rates, -truth)
    sentences = {
        name: f"In {found.flags[name].sum()} of the {found.lower.size} outcomes {MEANINGS[name]};"
        " an undefined limit counts as covering."
        for name in ("undefined_limit", "unreliable")
        if np.any(found.flags.get(name))
    }
    shown = (slice(grid),) * len(sizes)
    return CoverageSurface(
        rates=tuple(arm[shown] for arm in rates),
        error_lower=lower[shown],
        error_upper=upper[shown],
        error_lower_average=_moving_average(lower, window),
        error_upper_average=_moving_average(upper, window),
        sizes=tuple(sizes.tolist()),
        max_rate=float(max_rate),
        window=window,
        seed=int(seed),
        notes=announce(sentences, method),
        _analysis=analysis,
    )


def _checked_window(family: RateFamily, max_rate: float, grid: int, window: int | None) -> int:
    if not isinstance(max_rate, Real) or not 0 < max_rate <= min(family.max_rate, 1e100):
        most = " and at most 1" if family.has_trials else " and finite"
        raise InputError(f"max_rate must be positive{most}; got {max_rate!r}")
    check_count("grid", grid)
    if grid > _MAX_GRID:
        raise InputError(f"grid must be at most {_MAX_GRID}; got {grid}")
    if window is None:
        return 2 * round(0.04 * grid) + 1
    check_count("window", window)
    if window % 2 == 0 or window > grid:
        raise InputError(f"window must be odd and at most the grid, {grid}; got {window}")
    return int(window)


def _largest_count(family: RateFamily, n: float, max_rate: float) -> int:
    """A count that is exceeded with probability below 1e-14, by Bernstein's inequality."""
    mean = n * max_rate
    return int(min(mean + 11 + math.sqrt(121 + 66 * mean), n * family.max_rate))


def _probabilities(family: RateFamily, n: float, rates: np.ndarray, outcomes: int) -> np.ndarray:
    """For each rate, a row with the probabilities of 0, 1, ... events."""
    x, p = np.arange(outcomes), rates[:, None]
    if family.has_trials:
        none, per_event, choices = n * np.log1p(-p), np.log(p / (1 - p)), (n - x[:-1]) / x[1:]
    else:
        none, per_event, choices = -n * p, np.log(p), n / x[1:]
    return np.exp(none + x * per_event + np.concatenate([[0], np.cumsum(np.log(choices))]))


def _chance_below(
    family: RateFamily, sizes: np.ndarray, limits: np.ndarray, rates: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    """P(limit < truth) at each point, for `limits` indexed by the arms' events.

    Points are taken in rising order of the truth. Within a batch, most outcomes are then below
    all its truths or none, and add up in one matrix product; the few between go one by one.
    """
    limits = limits.reshape(len(limits), -1)
    by_limit = np.argsort(limits, axis=None)
    sorted_limits = limits.ravel()[by_limit]
    truths, by_truth = truth.ravel(), np.argsort(truth, axis=None)
    is_below, settled = np.zeros(limits.shape), 0
    chance = np.empty(truths.size)
    at_once = max(1, min(_POINTS_AT_ONCE, 2_000_000 // max(limits.shape)))
    for start in range(0, truths.size, at_once):
        points = by_truth[start : start + at_once]
        first, *others = (
            _probabilities(family, n, arm.ravel()[points], outcomes)
            for n, arm, outcomes in zip(sizes, rates, limits.shape, strict=False)
        )
        second = others[0] if others else np.ones((len(points), 1))
        total = ((first @ is_below) * second).sum(1)
        reached = int(np.searchsorted(sorted_limits, truths[points[-1]]))
        for begin in range(settled, reached, 4096):
            x1, x2 = np.unravel_index(by_limit[begin : min(begin + 4096, reached)], limits.shape)
            total += (first[:, x1] * second[:, x2] * (limits[x1, x2] < truths[points, None])).sum(1)
            is_below[x1, x2] = 1
        chance[points], settled = total, reached
    return chance.reshape(truth.shape)


def _moving_average(values: np.ndarray, window: int) -> np.ndarray:
    for axis in range(values.ndim):
        values = sliding_window_view(values, window, axis).mean(-1)
    return values
