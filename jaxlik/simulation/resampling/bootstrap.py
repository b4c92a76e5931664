"""The parametric bootstrap of r."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
from jax import Array

from jaxlik.calls import user_call
from jaxlik.display import Result, Table
from jaxlik.errors import InputError, JaxlikWarning, check_count, warn
from jaxlik.inference.engine import InterestLike
from jaxlik.inference.fit import Fit
from jaxlik.inference.testing.joint import JointInterest, is_joint
from jaxlik.notes import issue
from jaxlik.simulation.resampling.resampler import Originals, Resampler
from jaxlik.simulation.resampling.tails import TailCounts
from jaxlik.simulation.runner.run import run_chunks
from jaxlik.simulation.sampler import Sampler

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Bootstrap(Result):
    """A bootstrap p-value and its Monte Carlo standard error; from `bootstrap`.

    `statistic` is the observed value of `method`: r, or w for a list of interests. `failed` counts
    the replicates that gave none; the p-value rests on the others.
    """

    statistic: float
    pvalue: float
    mc_se: float
    reps: int
    failed: int
    alternative: str
    seed: int
    method: str = "r"

    def blocks(self) -> list[Table | str]:
        row = [self.statistic, self.pvalue, self.mc_se, self.reps, self.failed]
        title = f"Parametric bootstrap of {self.method} ({self.alternative})"
        return [Table([self.method, "p-value", "MC s.e.", "replicates", "failed"], [row], title)]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values."""
        return dict(vars(self))

    def to_frame(self) -> "pd.DataFrame":
        """The result as one row."""
        import pandas as pd

        return pd.DataFrame([self.to_dict()])


@user_call()
def bootstrap(
    fit: Fit,
    interest: JointInterest,
    null: Any = 0.0,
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
            A list of them is tested jointly, by w, as in `fit.joint_test`.
        null: The value to test.
        alternative: "two-sided", "less" or "greater".
        reps: The number of replicates.
        seed: The same seed gives the same result, wherever the replicates run.
        thorough: Search for each replicate's maximum as widely as `model.fit` does. That is
            done anyway if a few trial replicates show the need.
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
    engine, joint = fit._engine, is_joint(interest)
    if joint and alternative != "two-sided":
        raise InputError(f"a joint test has no sides; got the alternative {alternative!r}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxlikWarning)  # those about r* do not concern r
        test: Any = (
            fit.joint_test(interest, null)
            if joint
            else fit.test(cast(InterestLike, interest), null, alternative)
        )
    method = "w" if joint else "r"
    observed, flags = test.statistics[method].statistic, test.statistics[method].flags
    if math.isnan(observed) or "unidentified" in flags:
        warn(f"The bootstrap is undefined, because {method} is: {', '.join(flags)}.")
        return Bootstrap(math.nan, math.nan, math.nan, 0, 0, alternative, seed, method)

    theta = np.asarray(engine.space.pack(test.constrained, xp=np))
    originals = Originals.one(theta, fit._data)
    resampler = Resampler(Sampler(engine), interest, method, reps, thorough)
    resampler, notes = resampler.after_pilot(jax.random.key(0), originals, test.null)
    issue(notes)
    (counts,) = run_chunks(
        _CountTails(resampler, originals, test.null, observed),
        [{"study": "bootstrap"}],
        reps=reps,
        seed=seed,
        chunk_size=resampler.chunk_size(originals),
        client=client,
        workers=workers,
        progress=progress,
    ).counts
    if failed := counts["failed"]:
        warn(f"{failed:,} of {reps:,} bootstrap replicates gave no {method} and are left out.")
    pvalue, mc_se = TailCounts(**counts).pvalue(reps, "greater" if joint else alternative)
    return Bootstrap(observed, pvalue, mc_se, reps, counts["failed"], alternative, seed, method)


@dataclass(frozen=True)
class _CountTails:
    resampler: Resampler
    originals: Originals
    null: float | Sequence[float]
    observed: float

    def __call__(self, cell: Any, key: Array, count: int) -> dict[str, int]:
        replicates = self.resampler.statistics(key, self.originals, self.null, count)
        return TailCounts.of(replicates, self.observed)._asdict()
