"""r and r* against the parameter of interest."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.errors import InputError, JaxlikWarning
from jaxlik.inference.fit import Fit
from jaxlik.inference.interval import critical_value
from jaxlik.toolkit.figures.style import METHOD_STYLES, REFERENCE_LINE, plain_label, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 161


def profile_plot(
    fit: Fit, interest: Any, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw r and r* against `interest`, with each interval's limits marked.

    rstar_boundary is drawn too if it differs from rstar. A gap is a pole or an undefined part.
    """
    if not fit.converged:
        raise InputError("the fit did not converge, so there is no profile to draw")
    methods = ["r", "rstar", "rstar_boundary"][: 3 if fit.on_boundary else 2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxlikWarning)  # the picture shows what they would say
        intervals = {method: fit.interval(interest, level, method) for method in methods}
        profile = fit.profile(interest, _values(fit, interest, list(intervals.values())))
    z = critical_value(level)
    with styled_axes(ax) as ax:
        for height in (-z, 0, z):
            ax.axhline(height, linestyle=":" if height else "-", **REFERENCE_LINE)
        for method, interval in intervals.items():
            curve, style = getattr(profile, method).copy(), METHOD_STYLES[method]
            curve[1:][abs(np.diff(curve)) > 2 * z] = np.nan  # do not join the sides of a pole
            label = f"{method} ({interval.lower:.3g}, {interval.upper:.3g})"
            ax.plot(profile.values, curve, label=label, **style)
            for limit, height in zip(interval, (z, -z), strict=True):
                if profile.values[0] <= limit <= profile.values[-1]:
                    ax.plot([limit] * 2, [height, -2 * z], color=style["color"], linewidth=0.6)
                    ax.plot(limit, height, "o", color=style["color"])
        ax.set(xlabel=plain_label(profile.interest), ylabel="Statistic", ylim=(-2 * z, 2 * z))
        ax.set_xlim(profile.values[0], profile.values[-1])
        ax.legend(
            title=f"{100 * level:g}% interval", loc="upper right", fontsize=8, title_fontsize=9
        )
    return ax


def _values(fit: Fit, interest: Any, intervals: list[Any]) -> np.ndarray:
    """The default profile's range, widened to show every limit at which a curve crosses."""
    low, high = fit.profile(interest).values[[0, -1]]
    margin = 0.08 * (high - low)
    lower, upper = fit._curve(interest)[0].range
    for limit in (limit for interval in intervals for limit in interval if lower < limit < upper):
        low = min(low, max(limit - margin, (limit + lower) / 2))
        high = max(high, min(limit + margin, (limit + upper) / 2))
    return np.linspace(low, high, _POINTS)
