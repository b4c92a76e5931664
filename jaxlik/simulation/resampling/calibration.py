"""A p-value and an interval from the distribution that the statistic has under resampling."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from jaxlik.calls import user_call
from jaxlik.display import Result, Table
from jaxlik.errors import (
    RELATIONS,
    InputError,
    JaxlikWarning,
    check_alternative,
    check_count,
    check_level,
    check_number,
)
from jaxlik.inference.edge_maximum import EdgeFit
from jaxlik.inference.engine import InterestLike
from jaxlik.inference.fit import Fit
from jaxlik.notes import Note, Noted, issue, worded
from jaxlik.numerics.normal import normal_pvalue
from jaxlik.simulation.resampling.calibrated_test import STATISTIC, CalibratedTest
from jaxlik.simulation.resampling.on_edge import EdgeTest
from jaxlik.simulation.resampling.resampler import Originals, Resampler
from jaxlik.simulation.resampling.tails import TailCounts, check_replicates
from jaxlik.simulation.sampler import Generate, Sampler

if TYPE_CHECKING:
    import pandas as pd

METHOD = "calibrated"

_VALUES_TESTED = 15  # for an interval, as a rule

# The statistic's own notes that hold for its calibration too.
_INHERITED = {"null_on_bound", "higher_maximum", "budget_ended", "relabelled"}


@dataclass(frozen=True, repr=False)
class Calibration(Result, Noted):
    """A calibrated test and interval; from `calibrate`.

    Attributes:
        statistic: The observed `rstar_guarded`.
        pvalue: The p-value to report. For an irregular test it is the larger of
            `resampled_pvalue` and the statistic's own.
        mc_se: The Monte Carlo standard error of `resampled_pvalue`.
        lower: The lower limit of the two-sided interval; NaN if `level` is None.
        upper: The upper limit.
        resampled_pvalue: The p-value from the replicates alone.
        failed: How many of the `reps` replicates at the null value gave no statistic.
        flags: The observed test's flags, and the codes of the `notes`.
    """

    interest: str
    null: float
    alternative: str
    level: float | None
    estimate: float
    statistic: float
    pvalue: float
    mc_se: float
    lower: float
    upper: float
    resampled_pvalue: float
    reps: int
    failed: int
    seed: int
    flags: tuple[str, ...]
    notes: list[Note]

    def blocks(self) -> list[Table | str]:
        shown = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        title = (
            f"Calibrated test of {self.interest} = {self.null:g} against {self.interest} "
            f"{RELATIONS[self.alternative]} {self.null:g}"
        )
        if self.level is None:
            del shown["lower"], shown["upper"]
        else:
            title += f", with a two-sided {100 * self.level:.12g}% interval"
        shown |= {"p-value": self.pvalue, "MC s.e.": self.mc_se}
        shown |= {"replicates": self.reps, "failed": self.failed}
        return [Table(list(shown), [list(shown.values())], title), *self.warnings]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values."""
        return vars(self) | {"flags": list(self.flags)} | self._remarks()

    def to_frame(self) -> "pd.DataFrame":
        """The result as one row."""
        import pandas as pd

        return pd.DataFrame([self.to_dict()])


@user_call("Calibrating")
def calibrate(
    fit: Fit,
    interest: InterestLike,
    null: float = 0.0,
    alternative: str = "two-sided",
    *,
    level: float | None = 0.95,
    reps: int = 3999,
    seed: int = 0,
    generate: Generate | None = None,
    thorough: bool = False,
) -> Calibration:
    """Refer `rstar_guarded` to its distribution over data drawn at the constrained fit.

    A tail's p-value is (count + 1) / (reps + 1), and the two-sided one is twice the smaller
    tail's. Resampling never strengthens the evidence of an irregular test. The interval holds the
    values that the two-sided test does not reject, all tested with the same random numbers.

    Args:
        fit: The fit, from `model.fit`.
        interest: A parameter's name, an element such as "beta[1]", or a smooth function of `p`.
        null: The value to test.
        alternative: "two-sided", "less" or "greater". It does not affect the interval.
        level: The interval's level. None leaves the interval out, which is most of the work.
        reps: The number of replicates at each value; at least 39 for a 95% interval.
        seed: The same seed gives the same result.
        generate: The process that made the data, if the model only approximates it. As in
            `simulate`, `generate(key, p, settings)` returns one `(y, covariates)` in JAX. The
            settings are "units" and "observed", the fit's own `(y, covariates)`. A covariate that
            it does not return keeps its observed values. By default the model draws y.
        thorough: Search for each replicate's maximum as widely as `model.fit` does. That is
            done anyway if a few trial replicates show the need.

    Example:
        >>> import jaxlik as jl
        >>> model = jl.GaussianModel(
        ...     {"mu": jl.real(0.0), "var": jl.positive(1.0)},
        ...     mean=lambda p, x: p["mu"],
        ...     cov=lambda p, x: p["var"],
        ... )
        >>> fit = model.fit([1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1])
        >>> result = jl.calibrate(fit, "mu", null=0.0, reps=3999, seed=1)
        >>> abs(result.pvalue - 0.014) < 3 * result.mc_se, round(result.upper, 1)
        (True, 2.2)

        For a normal mean that is Student's test, whose p-value here is 0.014.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit must come from model.fit; got {type(fit).__name__}")
    check_count("reps", reps)
    check_count("seed", seed, minimum=0)
    if level is not None:
        check_level(level)
        check_replicates("reps", reps, level)
    if fit._edge:
        sampler = Sampler(fit._engine, generate)
        return _on_edge(fit, sampler, interest, null, alternative, level, reps, seed)
    total = reps * (1 if level is None else _VALUES_TESTED)
    resampler = Resampler(Sampler(fit._engine, generate), interest, STATISTIC, total, thorough)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxlikWarning)  # most concern the other methods
        test = fit.test(interest, null, alternative)
        guarded = None if level is None else fit.interval(interest, level, STATISTIC)
    own, curve = test.statistics[STATISTIC], fit._curve(interest)[0]
    key, notes = jax.random.key(seed), list[Note]()
    if not math.isnan(own.statistic):
        at_null = Originals.one(curve.profile.theta_at(curve.at(test.null)), fit._data)
        resampler, notes = resampler.after_pilot(key, at_null, test.null)

    def resample(theta: np.ndarray, value: float) -> np.ndarray:
        originals = Originals.one(theta, fit._data)
        size = resampler.chunk_size(originals)
        chunks = [
            resampler.statistics(
                jax.random.fold_in(key, index), originals, value, min(size, reps - first)
            )
            for index, first in enumerate(range(0, reps, size))
        ]
        return np.concatenate(chunks)

    calibrated, texts = CalibratedTest(curve, resample, level or 0.95), {}
    resampled = mc_se = lower = upper = math.nan
    failed, unidentified = 0, "unidentified" in own.flags
    if math.isnan(own.statistic):
        texts["test_undefined"] = f"gives no p-value, because r has none: {', '.join(own.flags)}."
    else:
        counts = TailCounts.of(calibrated.replicates(test.null), own.statistic)
        (resampled, mc_se), failed = counts.pvalue(reps, alternative), counts.failed
    if failed:
        texts["replicates_failed"] = _of_failures(failed, reps)
    if guarded is not None:
        if unidentified:
            lower, upper = curve.range
        elif curve.profile.free.converged and not curve.profile.is_asymptote and failed < reps:
            # What stops the search for the statistic's own limit would mislead this one too.
            lower, upper = (
                math.nan if math.isnan(own_limit) else calibrated.limit(side)
                for side, own_limit in zip((-1, 1), guarded, strict=True)
            )
            if calibrated.rejects_between(lower, upper):
                texts["holds_rejected"] = "rejects some values of {name} between its own limits."
        texts |= _of_limits(lower, upper)

    notes += [worded(code, [METHOD], f"{METHOD} {t}", test.interest) for code, t in texts.items()]
    inherited = [*test.notes, *(guarded.notes if guarded else ())]
    notes += [replace(note, methods=()) for note in inherited if note.code in _INHERITED]
    issue(notes)
    floor = own.pvalue if "irregular" in own.flags else 0.0
    return Calibration(
        interest=test.interest,
        null=test.null,
        alternative=alternative,
        level=level,
        estimate=test.estimate,
        statistic=own.statistic,
        pvalue=float(np.maximum(resampled, floor)),
        mc_se=mc_se,
        lower=float(lower),
        upper=float(upper),
        resampled_pvalue=resampled,
        reps=reps,
        failed=failed,
        seed=seed,
        flags=(*own.flags, *texts),
        notes=notes,
    )


def _on_edge(
    fit: Fit,
    sampler: Sampler,
    interest: InterestLike,
    null: float,
    alternative: str,
    level: float | None,
    reps: int,
    seed: int,
) -> Calibration:
    """For a maximum on the edge of a moving support. The statistic is r."""
    check_alternative(alternative)
    null, space = check_number("the null value", null), fit._engine.space
    _, selected, name = fit._engine.interest(interest)
    if not selected.any():
        raise InputError(
            "with the maximum on the edge of the support, the interest must be a parameter's name"
        )
    space.check_inside(np.where(selected, null, space.start), "the null value")
    test = EdgeTest(cast(EdgeFit, fit._edge), fit._data, selected, sampler, reps, seed)
    (observed, replicates), texts = test.at(null), {}
    counts = TailCounts.of(replicates, observed)
    pvalue, mc_se = counts.pvalue(reps, alternative)
    if math.isinf(observed):
        pvalue, mc_se = normal_pvalue(observed, alternative), 0.0
        texts["null_impossible"] = f"is exact here: the data are impossible if {{name}} = {null:g}."
    elif math.isnan(observed):
        texts["test_undefined"] = "gives no p-value, because the fit with {name} held failed."
    elif counts.failed:
        texts["replicates_failed"] = _of_failures(counts.failed, reps)
    lower, upper = (math.nan, math.nan) if level is None else test.interval(level)
    texts |= {} if level is None else _of_limits(lower, upper)
    notes = [worded(code, [METHOD], f"{METHOD} {text}", name) for code, text in texts.items()]
    issue(notes)
    return Calibration(
        interest=name,
        null=null,
        alternative=alternative,
        level=level,
        estimate=test.estimate,
        statistic=observed,
        pvalue=pvalue,
        mc_se=mc_se,
        lower=lower,
        upper=upper,
        resampled_pvalue=pvalue,
        reps=reps,
        failed=counts.failed,
        seed=seed,
        flags=("moving_support", *texts),
        notes=notes,
    )


def _of_failures(failed: int, reps: int) -> str:
    return (
        f"leaves out {failed:,} of {reps:,} replicates, which gave no statistic. If they "
        "are the extreme ones, the p-value is too small."
    )


def _of_limits(lower: float, upper: float) -> dict[str, str]:
    texts = {}
    for which, limit in (("lower", lower), ("upper", upper)):
        if math.isinf(limit):
            texts[f"{which}_unbounded"] = f"sets no {which} limit to {{name}}: it is infinite."
        elif math.isnan(limit):
            texts[f"{which}_undefined"] = f"gives no {which} limit, because a fit failed."
    return texts
