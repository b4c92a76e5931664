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
from jaxlik.inference.chunk import Hypothesis, analyse_chunk, chunk_size
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.fit import Fit
from jaxlik.likelihood.objective import Data
from jaxlik.simulation.runner import run_chunks

if TYPE_CHECKING:
    import pandas as pd

# With counts a replicate can repeat the data, and must then fall in both tails.
_TIE = 1e-6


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
    `thorough`, `client`, `workers` and `progress` are as in `simulate`.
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
        _Tails(engine, interest, test.null, observed, theta, template, thorough),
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
    used = reps - counts["failed"]
    tails = 2 if alternative == "two-sided" else 1
    count = min(counts["less"], counts["greater"]) if tails == 2 else counts[alternative]
    tail = (count + 1) / (used + 1) if used else math.nan
    pvalue, mc_se = (
        np.minimum(1.0, tails * tail),
        tails * math.sqrt(tail * (1 - tail) / (used or 1)),
    )
    return Bootstrap(observed, float(pvalue), mc_se, reps, counts["failed"], alternative, seed)


@dataclass(frozen=True)
class _Tails:
    engine: Engine
    interest: InterestLike
    null: float
    observed: float
    theta: np.ndarray
    template: Data
    thorough: bool

    def __call__(self, cell: Any, key: Array, count: int) -> dict[str, int]:
        engine = self.engine
        size = chunk_size(engine, self.template.y.shape)
        data = engine.sample_chunk(key, self.theta, self.template, size)
        hypothesis = Hypothesis(*engine.interest(self.interest)[:2], self.null)
        r = analyse_chunk(engine, data, count, hypothesis, self.thorough).statistics["r"]
        return {
            "less": int(np.sum(r <= self.observed + _TIE)),
            "greater": int(np.sum(r >= self.observed - _TIE)),
            "failed": int(np.sum(np.isnan(r))),
        }
