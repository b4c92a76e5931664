"""The Monte Carlo error of an interval's limits."""

import math

from jaxlik.inference.profile.single import SingleProfile
from jaxlik.inference.results.interval import Interval
from jaxlik.inference.testing import monte_carlo_error
from jaxlik.inference.testing.monte_carlo_error import Uncertain

# The statistic's slope is taken over this share of the way from a limit to the estimate.
_STEP = 0.02


def add_monte_carlo_errors(interval: Interval, profile: SingleProfile) -> None:
    """Each is the statistic's error there, over its slope. A large one gets a note."""
    method, errors = interval.method, []
    for which, limit in zip(("lower", "upper"), interval, strict=True):
        is_crossing = math.isfinite(limit) and limit not in (*profile.range, profile.estimate)
        of_statistic = profile.monte_carlo_errors(limit).get(method, 0.0) if is_crossing else 0.0
        if not of_statistic:
            errors.append(0.0)
            continue
        inner = limit + _STEP * (profile.estimate - limit)
        here, there = (profile.at(value).statistics[method].value for value in (limit, inner))
        slope = float((here - there) / (limit - inner))
        errors.append(of_statistic / abs(slope) if slope else math.inf)
        notes = monte_carlo_error.of_limit(
            method, interval.interest, which, Uncertain(limit, errors[-1]), slope
        )
        interval.notes += notes
    interval.mc_se = (errors[0], errors[1])
