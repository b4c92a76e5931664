"""The forest plot of a meta-analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.plugins.meta.measures import own_scale
from jaxlik.toolkit import DEFAULT_METHOD, critical_value
from jaxlik.toolkit.figures import BLUE, forest_plot, plain_label, styled_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxlik.plugins.meta import Analysis

_COMPARATORS = {"r": "r", "dl": "DL", "hksj": "HKSJ"}


def meta_forest_plot(analysis: "Analysis", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the result of `meta.analyse`: the studies, with the pooled effect or the fitted ones.

    Ratios, rates, proportions and correlations are drawn on their own scale.

    Args:
        analysis: The result.
        ax: Axes to draw on, instead of a new figure.

    Example:
        >>> from jaxlik import tables
        >>> from jaxlik.plugins import meta
        >>> bcg = tables.read_table("example:bcg").counts()
        >>> result = meta.analyse(meta.from_counts(bcg.x1, bcg.n1, bcg.x2, bcg.n2))
        >>> meta_forest_plot(result).get_xlabel()
        'risk ratio, 95% interval'
    """
    problem, studies = analysis.regression, analysis.regression.studies
    several = len(studies.outcomes) > 1
    plain = studies.measure or ("effect" if several else studies.outcomes[0])
    measure, back = own_scale(studies.measure) or (plain, np.asarray)
    outcomes, rows = np.nonzero(studies.observed.T)
    y, v = studies.y[rows, outcomes], studies.v[rows, outcomes]
    margin = critical_value(analysis.level) * np.sqrt(v)
    precision = _weights(analysis)[rows, outcomes]

    def shown(values: Any) -> Any:
        with np.errstate(over="ignore"):
            return back(values)

    def label(text: str, outcome: Any) -> str:
        return f"{studies.outcomes[outcome][:16]}: {text}" if several else text

    pooled: list[Any] = []
    for outcome, name in enumerate(problem.coefficients * (problem.columns == ("Intercept",))):
        tests, estimate = analysis.coefficients[name], analysis.estimates[name]
        first = analysis.recommended if analysis.recommended in tests else DEFAULT_METHOD
        for method, title in ({first: first} | _COMPARATORS).items():
            if each := tests.get(method):
                values = (each.get("estimate", estimate), each.lower, each.upper)
                mark = " (too narrow)" * ("narrower_than_fixed" in each.get("flags", ()))
                pooled.append((label(f"Pooled, {title}{mark}", outcome), *map(shown, values)))
            if method == first and (new := analysis.prediction):
                pooled.append(
                    ("Prediction interval", None, shown(new["lower"]), shown(new["upper"]))
                )
    fitted_note = "" if pooled else "; circles are fitted values"
    ax = forest_plot(
        [label(studies.labels[row], outcome) for row, outcome in zip(rows, outcomes, strict=True)],
        *map(shown, (y, y - margin, y + margin)),
        weights=precision / np.bincount(outcomes, precision)[outcomes],
        pooled=pooled,
        null=None if measure in ("proportion", "rate") else float(back(0.0)),
        log_scale=back is np.exp,
        xlabel=f"{plain_label(measure)}, {100 * analysis.level:.12g}% interval{fitted_note}",
        ax=ax,
    )
    if not pooled:
        beta = np.array([analysis.estimates[name] for name in problem.coefficients])
        fitted = shown(problem.design @ beta.reshape(len(studies.outcomes), -1).T)[rows, outcomes]
        with styled_axes(ax) as ax:
            left, right = ax.get_xlim()
            ax.set_xlim(min(left, fitted.min()), max(right, fitted.max()))
            hollow: dict[str, Any] = {"color": BLUE, "markerfacecolor": "none", "clip_on": False}
            ax.plot(fitted, ax.get_yticks(), "o", markersize=7, **hollow)
    return ax


def _weights(analysis: "Analysis") -> np.ndarray:
    """Each effect's weight in its outcome's mean, apart from what other outcomes lend to it."""
    studies, between = analysis.regression.studies, np.diag(analysis.between)
    if not studies.clusters:
        return 1 / (studies.v + between)
    own = 1 / (studies.v + analysis.estimates["omega2"])
    units = np.unique(studies.clusters, return_inverse=True)[1]
    return own / (1 + between * np.bincount(units, own[:, 0])[units, None])
