"""The figures of a mixed model: its estimates, and its residuals."""

import math
from collections.abc import Iterable, Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlik import InputError
from jaxlik.toolkit.figures import BLUE, GREY, INK, REFERENCE_LINE, paper_style, plain_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    from jaxlik.plugins.mixed.questions import Answers
    from jaxlik.plugins.mixed.result import Analysis

# Lengths in inches.
_ROW, _TITLE, _AXIS, _MARGIN = 0.22, 0.3, 0.25, 0.1
_PANEL, _NARROWEST = 3.0, 6.5
_MOST_EFFECT_PANELS = 4
_MANY_POINTS = 1000


class _Panel(NamedTuple):
    title: str
    rows: dict[str, tuple[float, float, float]]  # estimate, lower and upper, by label
    marks_zero: bool = True


def mixed_estimates_plot(analysis: "Analysis") -> "Figure":
    """Draw the estimates of `mixed.analyse` with their intervals, and return the figure.

    Each term has its own panel and axis, since their units differ. Then come the means, pairs and
    contrasts that were asked for, and the standard deviations that are in the outcome's units.

    Args:
        analysis: The result.

    Example:
        >>> from jaxlik import tables
        >>> from jaxlik.plugins import mixed
        >>> oats = tables.read_table("example:oats").frame(["yield", "nitro", "block"])
        >>> figure = mixed_estimates_plot(mixed.analyse(oats, "yield ~ nitro + (1 | block)"))
        >>> [ax.get_title("left") for ax in figure.axes]
        ['Coefficient of nitro', 'Standard deviations']
    """
    from matplotlib import pyplot

    from jaxlik.plugins.mixed import report

    _require_fit(analysis)
    panels = [panel for panel in _panels(analysis) if panel.rows]
    method = report.method_of_limits(report.coefficient_answers(analysis))
    caption = f"REML estimates with {100 * analysis.level:.12g}% intervals by "
    caption += analysis.recommended
    if method != analysis.recommended:
        caption += f", and the coefficients' by {method}"
    with paper_style():
        figure = pyplot.figure(layout="none")
        for panel in panels:
            _draw_intervals(figure.add_axes((0, 0, 1, 1)), panel)
        _stack(figure, [len(panel.rows) for panel in panels], caption)
    return figure


def mixed_residuals_plot(analysis: "Analysis") -> "Figure":
    """Draw the residuals of `mixed.analyse`, and return the figure.

    The standardised residuals stand against the fitted values and against normal quantiles. The
    first four sets of predicted random effects stand against normal quantiles too, each effect with
    a bar of two standard deviations given the data.

    Args:
        analysis: The result.

    Example:
        >>> from jaxlik import tables
        >>> from jaxlik.plugins import mixed
        >>> oats = tables.read_table("example:oats").frame(["yield", "nitro", "block"])
        >>> figure = mixed_residuals_plot(mixed.analyse(oats, "yield ~ nitro + (1 | block)"))
        >>> figure.axes[0].get_xlabel(), len(figure.axes)
        ('fitted yield', 3)
    """
    from matplotlib import pyplot

    _require_fit(analysis)
    residuals, spreads = analysis.residuals, analysis.random_effects_sd
    effects = [
        (f"{effect} | {name}", frame[effect].to_numpy(), spreads[name][effect].to_numpy())
        for name, frame in analysis.random_effects.items()
        for effect in frame.columns
    ][:_MOST_EFFECT_PANELS]
    lines, standardised = 1 + math.ceil(len(effects) / 2), residuals["standardised"].to_numpy()
    with paper_style():
        figure = pyplot.figure(figsize=(7.0, 2.9 * lines))
        axes = [figure.add_subplot(lines, 2, k + 1) for k in range(2 + len(effects))]
        outcome = analysis._fits.problem.formula.fixed.outcomes[0]
        _draw_points(axes[0], residuals["fitted"].to_numpy(), standardised)
        axes[0].axhline(0, **REFERENCE_LINE)
        axes[0].set(title="Residuals and fitted values", xlabel=plain_label(f"fitted {outcome}"))
        _draw_quantiles(axes[1], "Residuals and normal quantiles", standardised)
        for ax in axes[:2]:
            ax.set_ylabel("standardised residual")
        for ax, (name, means, sds) in zip(axes[2:], effects, strict=True):
            _draw_quantiles(ax, plain_label(name), means, 2 * sds)
            ax.set_ylabel("predicted effect ± 2 s.d.")
    return figure


def _require_fit(analysis: "Analysis") -> None:
    if not analysis.converged:
        raise InputError("the fit did not converge, so there is nothing to draw")


def _panels(analysis: "Analysis") -> Iterator[_Panel]:
    from jaxlik.plugins.mixed import report

    coefficients, terms = report.coefficient_answers(analysis), analysis._fits.problem.fixed.terms
    for term, names in (terms or {"Intercept": ("Intercept",)}).items():
        title = f"Coefficient{'s' * (len(names) > 1)} of {term}" if terms else "Mean"
        yield _Panel(title, _rows({name: coefficients[name] for name in names}), bool(terms))
    for text, answers in analysis.means.items():
        yield _Panel(f"Marginal means of {text}", _rows(answers), marks_zero=False)
    for text, answers in analysis.pairs.items():
        yield _Panel(f"Differences of {text}", _rows(answers))
    yield _Panel("Contrasts", _rows(analysis.contrasts))
    yield from _deviations(analysis)


def _rows(answers: "Answers") -> dict[str, tuple[float, float, float]]:
    from jaxlik.plugins.mixed import report

    method = report.method_of_limits(answers)
    return {
        label: (each["estimate"], each["tests"][method].lower, each["tests"][method].upper)
        for label, each in answers.items()
        if each["tests"]
    }


def _deviations(analysis: "Analysis") -> Iterator[_Panel]:
    """A slope's standard deviation has units of its own, and so a panel of its own."""
    slopes = [
        effects.name(k, k)
        for effects in analysis._fits.problem.random
        for k, column in enumerate(effects.design.T)
        if not np.isin(column, (0, 1)).all()
    ]
    rows = {}
    for name, each in analysis.intervals.items():
        if analysis._kinds[name] == "variance":
            estimate, lower, upper = np.sqrt(
                [analysis.estimates[name], each["lower"], each["upper"]]
            )
            label = "residual" if name == "sigma2" else name.removeprefix("var(")[:-1]
            rows[name] = {label: (estimate, lower, upper)}
    alike = {label: row for name in rows if name not in slopes for label, row in rows[name].items()}
    yield _Panel("Standard deviations", alike)
    yield from (_Panel("Standard deviation of a slope", rows[name]) for name in slopes)


def _draw_intervals(ax: "Axes", panel: _Panel) -> None:
    values, places = np.array(list(panel.rows.values())), np.arange(len(panel.rows))
    shown = [*values[np.isfinite(values)], *[0.0] * panel.marks_zero]
    margin = 0.05 * (np.ptp(shown) or 1.0)
    left, right = min(shown) - margin, max(shown) + margin
    ax.hlines(places, *np.clip(values[:, 1:], left, right).T, color=BLUE)
    ax.plot(values[:, 0], places, "o", color=BLUE)
    for column, edge, arrow in ((1, left, "<"), (2, right, ">")):
        endless = places[np.isinf(values[:, column])]
        ax.plot(np.full(len(endless), edge), endless, arrow, color=BLUE, clip_on=False)
    if panel.marks_zero:
        ax.axvline(0, **REFERENCE_LINE)
    for place, (estimate, lower, upper) in enumerate(values):
        limits = "" if np.isnan([lower, upper]).all() else f" ({_number(lower)}, {_number(upper)})"
        text = _number(estimate) + limits
        where = ax.get_yaxis_transform()
        ax.text(1.02, place, text, transform=where, va="center", fontsize=9, color=INK)
    ax.set(xlim=(left, right), ylim=(len(places) - 0.3, -0.7), title=plain_label(panel.title))
    ax.set_yticks(places, [plain_label(label) for label in panel.rows])
    ax.locator_params(axis="x", nbins=5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def _number(value: float) -> str:
    text = "undefined" if math.isnan(value) else f"{value + 0.0:#.4g}".removesuffix(".")
    return text.replace("-", "−").replace("inf", "∞")


def _stack(figure: "Figure", rows: list[int], caption: str) -> None:
    """Sizes the figure to its panels, with room on each side for the longest text."""

    def width(texts: Iterable["Text"]) -> float:
        return max(text.get_window_extent().width for text in texts) / figure.dpi + 2 * _MARGIN

    left = width(label for ax in figure.axes for label in ax.get_yticklabels())
    right = width(text for ax in figure.axes for text in ax.texts)
    heights = [_ROW * (count + 0.4) for count in rows]
    top = tall = sum(heights) + (_TITLE + _AXIS) * len(rows) + _TITLE
    wide = max(left + _PANEL + right, _NARROWEST)
    figure.set_size_inches(wide, tall)
    for ax, height in zip(figure.axes, heights, strict=True):
        top -= _TITLE + height
        ax.set_position((left / wide, top / tall, 1 - (left + right) / wide, height / tall))
        top -= _AXIS
        title = ax.set_title(ax.get_title("left"), loc="left", fontweight="bold", fontsize=9)
        title.set_x((_MARGIN - left) / (wide - left - right))
    figure.text(_MARGIN / wide, _MARGIN / tall, caption, fontsize=9, color=INK)


def _draw_points(ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    many = len(x) > _MANY_POINTS
    size, alpha = (2.0, 0.35) if many else (3.5, 0.7)
    ax.plot(x, y, "o", color=BLUE, ms=size, mew=0, alpha=alpha, rasterized=many)


def _draw_quantiles(
    ax: "Axes", title: str, values: np.ndarray, bars: np.ndarray | None = None
) -> None:
    """The line has the values' own spread, since predictions and residuals are shrunk."""
    order = np.argsort(values)[: np.isfinite(values).sum()]
    ordered, count = values[order], len(order)
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])
    if bars is not None:
        ends = (ordered - bars[order], ordered + bars[order])
        ax.vlines(quantiles, *ends, color=GREY, linewidth=0.6, alpha=0.6)
    ax.plot(quantiles, ordered.mean() + ordered.std() * quantiles, **REFERENCE_LINE)
    _draw_points(ax, quantiles, ordered)
    ax.set(title=title, xlabel="normal quantile")
