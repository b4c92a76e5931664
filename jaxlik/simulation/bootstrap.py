"""The parametric bootstrap of r."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxlik.display import Result, Table
from jaxlik.errors import InputError, JaxlikWarning, check_count, warn
from jaxlik.inference.chunk import chunk_size
from jaxlik.inference.engine import InterestLike
from jaxlik.inference.fit import Fit
from jaxlik.likelihood.objective import Data
from jaxlik.simulation.resampling import Resampler, TailCounts
from jaxlik.simulation.runner import run_chunks

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Bootstrap(Result):
    """A bootstrap p-value and its Monte Carlo standard error; from `bootstrap`.

    `statistic` is the observed r. `failed` counts the replicates that gave no r; the p-value rests
    on the others.
    """

    statistic: float
    pvalue: float
    mc_se: float
    reps: int
    failed: int
    alternative: str
    seed: int

    def blocks(self) -> list[Table | str]:
        row = [self.statistic, self.pvalue, self.mc_se, self.reps, self.failed]
        title = f"Parametric bootstrap of r ({self.alternative})"
        return [Table(["r", "p-value", "MC s.e.", "replicates", "failed"], [row], title)]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values."""
        return dict(vars(self))

    def to_frame(self) -> "pd.DataFrame":
        """The result as one row."""
        import pandas as pd

        return pd.DataFrame([self.to_dict()])


def bootstrap(
    fit: Fit,
    interest: InterestLike,
    null: float = 0.0,
    alternative: str = "two-sided",
    *,
    reps: int = 10_000,
    seed: int = 0,
    thorough: bool = False,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Test interest = `null` against r on `reps` data sets drawn at the constrained fit.

    A tail's p-value is (count + 1) / (reps + 1), and the two-sided one is twice the smaller tail's.
    For an interval, and for a statistic nearer to a pivot than r, see `calibrate`.

    Args:
        fit: The fit, from `model.fit`.
        interest: A parameter's name, an element such as "beta[1]", or a smooth function of `p`.
        null: The value to test.
        alternative: "two-sided", "less" or "greater".
        reps: The number of replicates.
        seed: The same seed gives the same result, wherever the replicates run.
        thorough: Search for each replicate's maximum as widely as `model.fit` does.
        client: A Dask client or a scheduler's address.
        workers: The number of local threads.
        progress: Whether to show progress; by default only on a terminal.

    Example:
        >>> import jaxlik as jl
        >>> from jaxlik.plugins import meta
        >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
        >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
        >>> jl.bootstrap(fit, "beta[0]", null=0.0, reps=999).pvalue < 0.05
        True
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit must come from model.fit; got {type(fit).__name__}")
    check_count("reps", reps)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxlikWarning)  # those about r* do not concern r
        test = fit.test(interest, null, alternative)
    observed, engine = test.r.statistic, fit._engine
    if math.isnan(observed) or "unidentified" in test.r.flags:
        warn(f"The bootstrap is undefined, because r is: {', '.join(test.r.flags)}.")
        return Bootstrap(math.nan, math.nan, math.nan, 0, 0, alternative, seed)

    theta = np.asarray(engine.space.pack(test.constrained, xp=np))
    template = jax.tree.map(np.asarray, fit._data)
    (counts,) = run_chunks(
        _CountTails(
            Resampler(engine, interest, None, thorough), theta, template, test.null, observed
        ),
        [{"study": "bootstrap"}],
        reps=reps,
        seed=seed,
        chunk_size=chunk_size(engine, template.y.shape),
        client=client,
        workers=workers,
        progress=progress,
    ).counts
    if counts["failed"]:
        warn(f"{counts['failed']:,} of {reps:,} bootstrap replicates gave no r and are left out.")
    pvalue, mc_se = TailCounts(**counts).pvalue(reps, alternative)
    return Bootstrap(observed, pvalue, mc_se, reps, counts["failed"], alternative, seed)


@dataclass(frozen=True)
class _CountTails:
    resampler: Resampler
    theta: np.ndarray
    template: Data
    null: float
    observed: float

    def __call__(self, cell: Any, key: Array, count: int) -> dict[str, int]:
        replicates = self.resampler.of_one(key, self.theta, self.template, self.null, count)
        return TailCounts.of(replicates["r"], self.observed)._asdict()
