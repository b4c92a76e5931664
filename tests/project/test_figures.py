"""The shared figures follow the engine's list of methods, and keep their legends clear."""

import pytest

import jaxlik as jl
from jaxlik.plots import coverage_plot, profile_plot
from jaxlik.toolkit import DEFAULT_METHOD, METHOD_NAMES
from jaxlik.toolkit.figures import METHOD_STYLES


def assert_the_legend_is_clear_of_the_curves(ax):
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.get_window_extent())
    assert legend.x1 <= ax.figure.bbox.x1


def test_every_method_has_a_style_of_its_own():
    styles = [METHOD_STYLES[name] for name in (*METHOD_NAMES, "wls", "calibrated")]
    assert len({style["color"] for style in styles}) == len(styles)
    assert max(styles, key=lambda style: style.get("linewidth", 0)) is METHOD_STYLES[DEFAULT_METHOD]


def test_the_coverage_plot_draws_a_method_that_it_does_not_know():
    methods = [*METHOD_NAMES, "calibrated", "mine"]
    cells = [{"n": n, "coverage": dict.fromkeys(methods, 1 - 1 / n)} for n in (5, 10)]
    ax = coverage_plot(jl.Study(cells, interest="mu", level=0.95, seed=1, seconds={}), "n")
    assert ax.get_legend_handles_labels()[1] == methods
    assert_the_legend_is_clear_of_the_curves(ax)


@pytest.mark.slow
def test_the_profile_plot_names_every_method_and_leads_with_the_default():
    fit = jl.PoissonModel({"rate": jl.positive(1.0)}, mean=lambda p, x: p["rate"]).fit([3, 1, 4])
    ax = profile_plot(fit, "rate")
    labels = ax.get_legend_handles_labels()[1]
    assert labels[0].startswith(DEFAULT_METHOD)
    assert f"{fit.interval('rate').upper:.3g}" in labels[0]
    assert set(METHOD_NAMES) - set(" ".join(labels).split()) == {"wald"}
    assert_the_legend_is_clear_of_the_curves(ax)
