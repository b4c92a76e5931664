"""r and r* against the parameter of interest."""

import itertools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.errors import InputError, JaxlikWarning
from jaxlik.inference.fit import Fit
from jaxlik.inference.results.interval import Interval
from jaxlik.inference.results.profile import Profile
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHODS
from jaxlik.numerics.normal import critical_value
from jaxlik.toolkit.figures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 161

# Curves that are nowhere further apart than this share of z lie within a line's width.
_INDISTINGUISHABLE = 0.03

# The least change in an adjustment to r, between neighbouring points, that is drawn as a jump.
_JUMP = 0.2

_SHADES = ("#E8E8E8", "#F3ECD9", "#E2EDE6", "#EEE4EE")


def profile_plot(
    fit: Fit, interest: Any, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw r and r* against `interest`, with each interval's limits marked.

    The default method is the thick curve. Methods whose curves could not be told apart are drawn
    once, and the legend names them all. Shading shows where the fit with the interest held puts a
    parameter on its bound; the curves have kinks at its edges. A curve is broken where it jumps or
    is undefined.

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
    with style.styled_axes(ax, size=(7.5, 4.0)) as ax:
        for height in (-z, 0, z):
            ax.axhline(height, linestyle=":" if height else "-", **style.REFERENCE_LINE)
        for group in _coinciding(profile, intervals, z):
            _draw_curve(ax, profile, group, intervals[group[0]], z)
        _shade_bounds(ax, profile)
        ax.set(xlabel=style.plain_label(profile.interest), ylabel="Statistic", ylim=(-2 * z, 2 * z))
        ax.set_xlim(profile.values[0], profile.values[-1])
        ax.legend(title=f"{100 * level:g}% interval", labelspacing=1, **style.LEGEND_BESIDE)
    return ax


def _values(fit: Fit, interest: Any, intervals: list[Interval]) -> np.ndarray:
    """The default profile's range, widened to show every limit at which a curve crosses."""
    default = fit.profile(interest)
    (low, high), (lower, upper) = default.values[[0, -1]], default.range
    margin = 0.08 * (high - low)
    ends = [end for interval in intervals for piece in interval.pieces for end in piece]
    for limit in (end for end in ends if lower < end < upper):
        low = min(low, max(limit - margin, (limit + lower) / 2))
        high = max(high, min(limit + margin, (limit + upper) / 2))
    return np.linspace(low, high, _POINTS)


def _coinciding(profile: Profile, intervals: dict[str, Interval], z: float) -> list[list[str]]:
    """The methods, in groups whose curves look the same and whose limits print the same."""

    def look_alike(one: str, other: str) -> bool:
        curves = profile.statistics[one], profile.statistics[other]
        is_close = np.allclose(*curves, rtol=0, atol=_INDISTINGUISHABLE * z, equal_nan=True)
        return is_close and _limits(intervals[one]) == _limits(intervals[other])

    groups: list[list[str]] = []
    for method in intervals:
        if group := next((each for each in groups if look_alike(each[0], method)), None):
            group.append(method)
        else:
            groups.append([method])
    return groups


def _limits(interval: Interval) -> str:
    return " and ".join(f"({lower:.3g}, {upper:.3g})" for lower, upper in interval.pieces)


def _draw_curve(
    ax: "Axes", profile: Profile, group: list[str], interval: Interval, z: float
) -> None:
    """The curve of the group's first method, with its limits dropped to the axis."""
    method, *others = group
    values, line = profile.values, style.METHOD_STYLES[method]
    curve = profile.statistics[method].copy()
    if np.isnan(curve).all():
        ax.plot([], [], label=" and ".join(group) + ": undefined", **line)
        return
    curve[1:][_jumps(profile, method, z)] = np.nan
    label = [f"{method} {_limits(interval)}"]
    for other in others:
        same = np.allclose(profile.statistics[method], profile.statistics[other], equal_nan=True)
        label.append(f"{'=' if same else '≈'} {other} {_limits(interval)}")
    if _has_pole_at_estimate(profile, group, interval.estimate):
        curve[abs(values - interval.estimate) < 1.5 * (values[1] - values[0])] = np.nan
        label.append("unreliable on a bound;\nbroken where it jumps")
    ax.plot(values, curve, label="\n".join(label), **line)
    inner_ends = [end for piece in interval.pieces for end in piece][1:-1]
    signs = np.sign(np.interp(inner_ends, values, np.nan_to_num(profile.statistics[method])))
    for limit, height in zip([*interval, *inner_ends], [z, -z, *(z * signs)], strict=True):
        if values[0] <= limit <= values[-1]:
            ax.plot([limit] * 2, [height, -2 * z], color=line["color"], linewidth=0.6)
            ax.plot(limit, height, "o", color=line["color"])


def _jumps(profile: Profile, method: str, z: float) -> np.ndarray:
    """Between which neighbours a curve crosses a pole, or its adjustment to r is discontinuous."""
    curve = profile.statistics[method]
    change = abs(np.diff(curve - profile.statistics["r"]))
    padded = np.pad(change, 1, constant_values=np.inf)
    stands_out = (change > _JUMP) & (change > 2 * np.maximum(padded[:-2], padded[2:]))
    return (abs(np.diff(curve)) > 2 * z) | stands_out


def _has_pole_at_estimate(profile: Profile, group: list[str], estimate: float) -> bool:
    """The published r* can have one if a nuisance parameter is estimated on its bound."""
    is_inside = profile.values[0] < estimate < profile.values[-1]
    return group == ["rstar"] and is_inside and "estimate_on_bound" in profile.flags[0]


def _shade_bounds(ax: "Axes", profile: Profile) -> None:
    """Shade each stretch of values over which the same nuisance parameters are on a bound."""
    values = profile.values
    edges = np.concatenate([values[:1], (values[:-1] + values[1:]) / 2, values[-1:]])
    nuisance = [
        [name for name in names if name != profile.interest] for names in profile.on_boundary
    ]
    shades: dict[str, str] = {}
    first = 0
    for names, stretch in itertools.groupby(nuisance):
        last = first + len(list(stretch))
        if names:
            label = f"{style.plain_label(', '.join(names))} on a bound\nin the constrained fit"
            is_new = label not in shades
            shade = shades.setdefault(label, _SHADES[len(shades) % len(_SHADES)])
            band: dict[str, Any] = {"facecolor": shade, "linewidth": 0, "zorder": 0}
            ax.axvspan(edges[first], edges[last], label=label if is_new else None, **band)
        first = last
