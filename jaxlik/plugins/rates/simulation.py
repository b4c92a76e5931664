"""The simulation of Laud's Figure 4: one-sided error rates of the stratified methods."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxlik import InputError
from jaxlik.plugins.rates.contrasts import RateComparison, comparison_of
from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.moments import crude
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.score.inversion import Inversion
from jaxlik.plugins.rates.simulation_result import StratifiedStudy
from jaxlik.plugins.rates.strata.method import StratifiedMethod, informative
from jaxlik.toolkit import check_choice, check_count, check_level, run_chunks

FIGURE_METHODS = ("an-iv", "an-mh", "scas-mh", "scas-ivs", "dl", "hksj", "tdas")
METHODS = {
    **{f"an-{weights}": ("an", weights) for weights in ("iv", "mh")},
    **{f"{m}-{w}": (m, w) for m in ("scas", "mn") for w in ("mh", "ivs", "inv", "mn")},
    "dl": ("dl", "iv"),
    "hksj": ("hksj", "iv"),
    "tdas": ("tdas", "ivs"),
    "tdas-mh": ("tdas", "mh"),
    "tdas-tang": ("tdas", "ivs"),
}
_CHUNK = 2500
_MAX_STRATA = 1000


def simulate(
    *,
    strata: int | Sequence[int] = (2, 3, 5, 10, 20),
    allocation: float | Sequence[float] = (3, 1, 1 / 3),
    pattern: int | Sequence[int] = (1, 2),
    i2: float | Sequence[float] = (0, 25),
    contrast: str = "rd",
    family: str = "binomial",
    methods: Sequence[str] = FIGURE_METHODS,
    p1: float = 0.2,
    p2: float = 0.1,
    spread: float = 0.5,
    size: int = 200,
    level: float = 0.95,
    reps: int = 10_000,
    seed: int = 1,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> StratifiedStudy:
    """Simulate stratified analyses for each combination of the first four options.

    Args:
        strata: The number of strata.
        allocation: n1/n2 in every stratum.
        pattern: 1 for strata of equal size; 2 for one stratum ten times the size of the others.
        i2: The true I², as a percentage. The strata's contrasts (logs, for a ratio) are normal.
        contrast: "rd", "rr" or "or".
        family: "binomial" or "poisson".
        methods: Of "an-iv", "an-mh", "dl", "hksj", "tdas", "tdas-mh", "tdas-tang", and "scas-" or
            "mn-" with the name of the weights.
        p1: The central rate in arm 1. Its contrast with `p2` is the truth.
        p2: The central rate in arm 2.
        spread: The strata's rates in arm 2 are uniform on p2 × (1 ± spread).
        size: The mean size of a stratum, over both arms.
        level: The confidence level.
        reps: The data sets in each cell.
        seed: The same seed gives the same counts wherever the study runs.
        out: A folder that keeps finished chunks, so that the study can resume.
        client: A Dask client, or the address of a scheduler.
        workers: The chunks to run at once on this machine.
        progress: Whether to show progress; by default only on a terminal.

    Example:
        >>> from jaxlik.plugins import rates
        >>> study = rates.simulate(strata=5, allocation=1, pattern=1, i2=0, methods="dl", reps=500)
        >>> 0.9 < study.cells[0]["coverage"]["dl"] < 1
        True
    """
    check_choice("contrast", contrast, ("rd", "rr", "or"))
    comparison = comparison_of(contrast, family)
    check_level(level)
    check_count("size", size)
    methods = tuple(dict.fromkeys(_listed("methods", methods)))
    for name in methods:
        check_choice("methods", name, METHODS)
    if "tdas-tang" in methods and contrast != "rr":
        raise InputError(f"method 'tdas-tang' is for contrast 'rr', not {contrast!r}")
    top = comparison.family.max_rate
    for name, rate in (("p1", p1), ("p2", p2)):
        _check_number(name, rate, f"above 0 and below {top:g}", lambda p: 0 < p < top)
    _check_number("spread", spread, "from 0 to 1", lambda share: 0 <= share <= 1)
    if p2 * (1 + spread) > top:
        raise InputError(f"p2 × (1 + spread) = {p2 * (1 + spread):g} is above 1: lessen the spread")
    if size * max(p1, p2) > 1e12:
        raise InputError(f"size × rate = {size * max(p1, p2):g} events is too many to simulate")

    study = _StrataTask(contrast, family, methods, float(p1), float(p2), float(spread), size, level)
    axes = {"pattern": pattern, "i2": i2, "allocation": allocation, "strata": strata}
    combinations = itertools.product(*(_listed(name, values) for name, values in axes.items()))
    cells = [dict(zip(axes, values, strict=True)) for values in combinations]
    for cell in cells:
        _check_cell(study, cell)
    counts = run_chunks(
        study,
        cells,
        reps=reps,
        seed=seed,
        chunk_size=_CHUNK,
        settings={"study": "rates", **asdict(study)},
        out=out,
        client=client,
        workers=workers,
        progress=progress,
        on_host=True,
    )
    return StratifiedStudy.from_counts(counts, {**asdict(study), "seed": seed}, comparison.title)


@dataclass(frozen=True)
class _StrataTask:
    """The runner's task. It holds plain values alone, so it travels to a worker as it is."""

    contrast: str
    family: str
    methods: tuple[str, ...]
    p1: float
    p2: float
    spread: float
    size: int
    level: float

    def __call__(self, cell: Mapping[str, Any], key: jax.Array, count: int) -> dict[str, int]:
        comparison = comparison_of(self.contrast, self.family)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        with np.errstate(all="ignore"):
            counts, clipped = self.draw(comparison, cell, rng, count)
            return {"clipped": clipped, **self.tally(comparison, counts)}

    def arm_sizes(self, cell: Mapping[str, Any]) -> np.ndarray:
        relative = np.ones(int(cell["strata"]))
        relative[0] = 10 if cell["pattern"] == 2 else 1
        totals = np.round(self.size * relative / relative.mean())
        first = np.round(totals * cell["allocation"] / (1 + cell["allocation"]))
        return np.stack([first, totals - first])

    def draw(
        self,
        comparison: RateComparison,
        cell: Mapping[str, Any],
        rng: np.random.Generator,
        count: int,
    ) -> tuple[CountTables, int]:
        """Data sets, and in how many a stratum's rate had to be moved into its range."""
        n = self.arm_sizes(cell)
        weights = 1 / crude(comparison, CountTables(n * [[self.p1], [self.p2]], n)).variance
        # The typical variance within strata, of Higgins and Thompson (2002).
        typical = (len(weights) - 1) / (weights.sum() - (weights**2).sum() / weights.sum())
        tau = math.sqrt(typical * cell["i2"] / (100 - cell["i2"]))

        shape = count, len(weights)
        shift, truth = tau * rng.standard_normal(shape), comparison.contrast.value(self.p1, self.p2)
        p2 = self.p2 * (1 + self.spread * rng.uniform(-1, 1, shape))
        theta = truth * np.exp(shift) if comparison.is_ratio else truth + shift
        wanted = np.stack([comparison.contrast.constraint(theta, p2), p2])
        rates, n = wanted.clip(0, comparison.family.max_rate), n[:, None]
        x = (
            rng.binomial(n.astype(int), rates)
            if self.family == "binomial"
            else rng.poisson(n * rates)
        )
        counts = CountTables(x.astype(float), np.broadcast_to(n, x.shape))
        return counts, int((rates != wanted).any((0, 2)).sum())

    def tally(self, comparison: RateComparison, counts: CountTables) -> dict[str, int]:
        """How often each method misses the truth on each side, or gives no interval."""
        truth = comparison.contrast.value(self.p1, self.p2)
        kept = informative(comparison, counts)
        sizes = kept.sum(-1)
        tally = {"failed": int((sizes == 0).sum()), "on_boundary": 0}
        tally |= {f"{m}:{what}": 0 for m in self.methods for what in ("left", "right", "undefined")}
        for k in np.unique(sizes[sizes > 0]):
            chosen = kept & (sizes == k)[:, None]
            group = CountTables(counts.x[:, chosen], counts.n[:, chosen]).reshape(-1, k)
            dl = StratifiedMethod(AnalysisPlan(comparison, "dl", self.level), "iv")
            tau2 = dl.wald_heterogeneity(group, dl.normal_fit(group)[0])[1]
            tally["on_boundary"] += int((tau2 == 0).sum())
            for name in self.methods:
                method, weights = METHODS[name]
                plan = AnalysisPlan(comparison, method, self.level, tang=name == "tdas-tang")
                pooling = StratifiedMethod(plan, weights)
                lower, upper = _limits_that_may_miss(pooling, group, truth)
                undefined = np.isnan(lower) | np.isnan(upper)
                tally[f"{name}:left"] += int(((lower > truth) & ~undefined).sum())
                tally[f"{name}:right"] += int(((upper < truth) & ~undefined).sum())
                tally[f"{name}:undefined"] += int(undefined.sum())
        return tally


def _limits_that_may_miss(
    pooling: StratifiedMethod, counts: CountTables, truth: float
) -> np.ndarray:
    """The limits of the data sets, less those whose own test shows that they cover the truth."""
    level, (data_sets, strata) = pooling.analysis.level, counts.shape
    if strata == 1 and pooling.analysis.method in ("tdas", "hksj"):
        return np.full((2, data_sets), np.nan)
    # An interval that is withheld is the whole range.
    counts = counts.take(np.flatnonzero(~np.any([*pooling.without_interval(counts).values()], 0)))
    if not pooling.is_score:
        fit = pooling.normal_fit(counts)[0]
        return np.stack([fit.limit(side, level) for side in (-1, 1)])
    # A rejected truth may still lie inside the outermost crossings, so those are solved for.
    inversion = pooling.inversion(counts)
    if inversion.method.stops_at_first_crossing:
        return inversion.limits(level)
    accepted = np.abs(inversion.statistic(np.array([truth]))) <= inversion.critical_value(level)
    rejected = inversion.counts.take(np.flatnonzero(~accepted))
    return Inversion(inversion.method, rejected).limits(level)


def _listed(name: str, values: Any) -> list[Any]:
    items = [values] if isinstance(values, str) or np.ndim(values) == 0 else list(values)
    if not items:
        raise InputError(f"{name} must have at least one value")
    return items


def _check_number(name: str, value: Any, wanted: str, holds: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not holds(value):
        raise InputError(f"{name} must be {wanted}; got {value!r}")


def _check_cell(study: _StrataTask, cell: Mapping[str, Any]) -> None:
    check_count("strata", cell["strata"], minimum=2)
    _check_number("strata", cell["strata"], f"at most {_MAX_STRATA}", lambda k: k <= _MAX_STRATA)
    _check_number("pattern", cell["pattern"], "1 or 2", lambda pattern: pattern in (1, 2))
    _check_number(
        "i2",
        cell["i2"],
        "a percentage, 0 or from 1 to 99 (for 25% write 25)",
        lambda i2: i2 == 0 or 1 <= i2 <= 99,
    )
    _check_number("allocation", cell["allocation"], "positive", lambda ratio: 0 < ratio < math.inf)
    if study.arm_sizes(cell).min() < 1:
        raise InputError(
            f"size {study.size} leaves an arm empty at allocation {cell['allocation']:g},"
            f" pattern {cell['pattern']} and {cell['strata']} strata"
        )
