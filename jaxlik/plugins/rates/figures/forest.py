"""The forest plot of a rate analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.toolkit.figures import forest_plot, plain_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxlik.plugins.rates import RateInterval, StratifiedInterval


def rates_forest_plot(
    result: "RateInterval | StratifiedInterval", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the result of `rates.stratified`, or the tables of `rates.interval` or `rates.paired`.

    Args:
        result: The result to draw.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> from jaxlik.plots import rates_forest_plot
        >>> from jaxlik.plugins import rates
        >>> rates_forest_plot(rates.stratified([3, 7], 40, [1, 3], 35)).get_xlabel()
        'Binomial rate difference, SCAS, 95% interval'
    """
    from jaxlik.plugins.rates import StratifiedInterval

    nulls = set() if result.null is None else set(np.ravel(result.null))
    title = ", ".join(map(plain_label, result.title.split(", ")[:2]))
    shared: dict[str, Any] = {
        "null": nulls.pop() if len(nulls) == 1 else None,
        "log_scale": result.is_ratio,
        "xlabel": f"{title}, {100 * result.level:.12g}% interval",
        "ax": ax,
    }
    if not isinstance(result, StratifiedInterval):
        labels = result.labels or [str(i + 1) for i in range(np.size(result.lower))]
        return forest_plot(labels, result.estimate, result.lower, result.upper, **shared)

    strata = result.strata
    pooled: list[tuple[str, float | None, float, float]] = [
        (f"Pooled (I² = {result.I2:.0f}%)", result.estimate, result.lower, result.upper)
    ]
    if result.mark:
        pooled = [(f"Pooled ({result.mark})", *pooled[0][1:])]
    if substitute := result._substitute:
        instead = result.answer["estimate"], result.answer["lower"], result.answer["upper"]
        if result.mark == "withheld":
            name = substitute.split(",")[0]
            pooled = [(f"{name} ({result.method.upper()} withheld)", *instead)]
        else:
            pooled.append((substitute, *instead))
    if result.prediction:
        pooled.append(("New stratum", None, *result.prediction))
    labels = [
        label if status == "kept" else f"{label[:48]} ({status})"
        for label, status in zip(strata.labels, strata.status, strict=True)
    ]
    each = strata.estimate, strata.lower, strata.upper
    return forest_plot(labels, *each, weights=strata.weight, pooled=pooled, **shared)
