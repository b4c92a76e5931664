"""Tails and quantiles of the standard normal distribution, without importing SciPy."""

import math
from statistics import NormalDist


def normal_pvalue(statistic: float, alternative: str) -> float:
    """The p-value of a standard normal statistic that is large when the truth exceeds the null.

    Args:
        statistic: The statistic.
        alternative: "two-sided", "less" or "greater".

    Example:
        >>> round(normal_pvalue(1.96, "greater"), 3)
        0.025
    """
    if alternative == "two-sided":
        return math.erfc(abs(statistic) / math.sqrt(2))
    return 0.5 * math.erfc((statistic if alternative == "greater" else -statistic) / math.sqrt(2))


def critical_value(level: float, alternative: str = "two-sided") -> float:
    """The size of a standard normal statistic at a confidence limit.

    Args:
        level: The confidence level.
        alternative: "two-sided", or "less" or "greater" for a one-sided interval.

    Example:
        >>> round(critical_value(0.95), 2)
        1.96
    """
    return -NormalDist().inv_cdf((1 - level) / (2 if alternative == "two-sided" else 1))
