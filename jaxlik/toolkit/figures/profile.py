"""r and r* against the parameter of interest."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.errors import InputError, JaxlikWarning
from jaxlik.inference.fit import Fit
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHODS
from jaxlik.numerics.normal import critical_value
from jaxlik.toolkit.figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 161


def profile_plot(
    fit: Fit, interest: Any, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw r and r* against `interest`, with each interval's limits marked.

    The default method is the thick curve. Methods whose curves coincide are drawn once, and the
    legend names them all. A gap is a pole or an undefined part.

    Args:
        fit: A model's fit.
        interest: A parameter's name, or a function of the parameters.
        level: The confidence level.
        ax: The axes to draw on; by default those of a new figure.

    Example:
        >>> import jaxlik as jl
        >>> from jaxlik.plots import profile_plot
        >>> model = jl.PoissonModel({"rate": jl.positive(1.0)}, mean=lambda p, x: p["rate"])
        >>> profile_plot(model.fit([3, 1, 4]), "rate").get_xlabel()
        'rate'
    """
    if not fit.converged:
        raise InputError("the fit did not converge, so there is no profile to draw")
    methods = dict.fromkeys([DEFAULT_METHOD, *(each.name for each in METHODS if each.uses_profile)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxlikWarning)  # the picture shows what they would say
        intervals = {method: fit.interval(interest, level, method) for method in methods}
        profile = fit.profile(interest, _values(fit, interest, list(intervals.values())))
    z = critical_value(level)
    coinciding: dict[bytes, list[str]] = {}
    for method in methods:
        coinciding.setdefault(profile.statistics[method].round(9).tobytes(), []).append(method)
    with style.styled_axes(ax, size=(7.5, 4.0)) as ax:
        for height in (-z, 0, z):
            ax.axhline(height, linestyle=":" if height else "-", **style.REFERENCE_LINE)
        for method, *others in coinciding.values():
            interval, line = intervals[method], style.METHOD_STYLES[method]
            curve = profile.statistics[method].copy()
            curve[1:][abs(np.diff(curve)) > 2 * z] = np.nan  # do not join the sides of a pole
            label = "\n= ".join([method, *others])
            label += f" ({interval.lower:.3g}, {interval.upper:.3g})"
            ax.plot(profile.values, curve, label=label, **line)
            for limit, height in zip(interval, (z, -z), strict=True):
                if profile.values[0] <= limit <= profile.values[-1]:
                    ax.plot([limit] * 2, [height, -2 * z], color=line["color"], linewidth=0.6)
                    ax.plot(limit, height, "o", color=line["color"])
        ax.set(xlabel=style.plain_label(profile.interest), ylabel="Statistic", ylim=(-2 * z, 2 * z))
        ax.set_xlim(profile.values[0], profile.values[-1])
        ax.legend(title=f"{100 * level:g}% interval", labelspacing=1, **style.LEGEND_BESIDE)
    return ax


def _values(fit: Fit, interest: Any, intervals: list[Any]) -> np.ndarray:
    """The default profile's range, widened to show every limit at which a curve crosses."""
    default = fit.profile(interest)
    (low, high), (lower, upper) = default.values[[0, -1]], default.range
    margin = 0.08 * (high - low)
    for limit in (limit for interval in intervals for limit in interval if lower < limit < upper):
        low = min(low, max(limit - margin, (limit + lower) / 2))
        high = max(high, min(limit + margin, (limit + upper) / 2))
    return np.linspace(low, high, _POINTS)
