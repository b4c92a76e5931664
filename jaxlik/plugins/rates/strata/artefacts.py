"""Pooled results that come from the method and not from the data.

TDAS and HKSJ take their variance from the spread of the strata alone. Where the strata happen to
agree, that variance collapses, and the formula claims more than a fixed effect would.
"""

from collections.abc import Collection

import numpy as np

from jaxlik.plugins.rates.counts import CountTables
from jaxlik.plugins.rates.methods.normal import working_scale
from jaxlik.plugins.rates.options import AnalysisPlan
from jaxlik.plugins.rates.results import RateSolution
from jaxlik.plugins.rates.strata.method import StratifiedMethod
from jaxlik.toolkit import critical_value, pooling

# A standard error below this share of what the strata's own variances imply has collapsed.
_COLLAPSED = 0.25

# The flags that mark a pooled row, most serious first.
_MARKS = {
    "no_events": "withheld",
    "no_events_in_arm": "withheld",
    "zero_width": "artefact",
    "collapsed_variance": "artefact",
    "narrower_than_fixed": "narrower than fixed",
    "stronger_than_fixed": "stronger than fixed",
    "small_strata": "biased",
}
UNUSABLE = ("withheld", "artefact")


def mark_of(flags: Collection[str]) -> str:
    """What a pooled row with these flags is marked as; empty if it needs no mark."""
    return next((mark for name, mark in _MARKS.items() if name in flags), "")


def reviewed(
    method: StratifiedMethod, counts: CountTables, nulls: np.ndarray | None, found: RateSolution
) -> RateSolution:
    """`found`, the solution for one data set, with an artefact flagged and its test withheld.

    The limits stay the formula's, unless it has nothing to make them from.
    """
    no_test, lacking = np.full(1, np.nan), method.without_interval(counts)
    if any(lacking.values()):
        low, high = np.array(method.analysis.comparison.contrast.range, float)[:, None]
        estimate = no_test if lacking["no_events"] else found.estimate
        return RateSolution(estimate, low, high, no_test, found.crude, lacking)
    flags = dict(found.flags)
    if method.analysis.is_random and counts.shape[-1] > 1 and not flags["zero_width"]:
        flags |= _overconfidence(method, counts, nulls, found)
    if mark_of([name for name in flags if flags[name]]) != "artefact":
        return found._replace(flags=flags)
    # These two describe a test, which is now withheld.
    flags = {name: flags[name] for name in flags if name not in ("not_monotone", "undefined_test")}
    return found._replace(statistic=no_test, flags=flags)


def _overconfidence(
    method: StratifiedMethod, counts: CountTables, nulls: np.ndarray | None, found: RateSolution
) -> dict[str, np.ndarray]:
    plan = method.analysis

    def width(solution: RateSolution) -> np.ndarray:
        lower, upper = working_scale(plan.comparison, np.array([solution.lower, solution.upper]))
        return upper - lower

    fixed = method.fixed_effect().solve(counts, nulls)
    widest = width(fixed)
    if method.is_score:
        widest = np.fmax(widest, width(method.default_scas().solve(counts, None)))
    collapsed = np.isfinite(width(fixed)) & (width(found) < _COLLAPSED * width(fixed))

    stronger = np.full(1, False)
    if nulls is not None:
        df, t = plan.degrees_of_freedom(counts.shape[-1]), np.abs(found.statistic)
        z = np.abs(method.model_based_statistic(counts, nulls))
        inflated = (t > pooling.critical_value(plan.level, df)) & (
            pooling.pvalue(t, "two-sided", df) < pooling.pvalue(z, "two-sided")
        )
        collapsed |= inflated & (z < _COLLAPSED * t)
        stronger = inflated & (np.abs(fixed.statistic) < critical_value(plan.level))
    narrower = width(found) < widest * (1 - 1e-9)
    return {
        "collapsed_variance": collapsed,
        "narrower_than_fixed": narrower,
        "stronger_than_fixed": stronger & ~narrower & ~collapsed,
    }


def unbounded_limits(
    plan: AnalysisPlan, limits: tuple[float, float] | None, prediction: tuple[float, float] | None
) -> dict[str, str]:
    """A sentence for each interval of TDAS that runs to an end of the contrast's range."""
    if plan.method != "tdas":
        return {}
    tang = "; Tang's score levels off less: use tang=True (--tang), with weights 'ivs'"
    tang *= plan.comparison.kind == "rr" and not plan.tang
    hksj = "; method 'hksj' gives finite limits" * plan.comparison.is_ratio
    intervals = {
        "unbounded_limit": ("confidence", limits, tang or hksj),
        "unbounded_prediction": ("prediction", prediction, tang),
    }
    return {
        code: f"The {kind} interval runs to an end of the range, because the t statistic levels"
        f" off before it reaches its critical value{remedy}."
        for code, (kind, ends, remedy) in intervals.items()
        if set(ends or ()) & set(plan.comparison.contrast.range)
    }
