"""The shared figures follow the engine's list of methods, and keep their legends clear."""

import numpy as np
import pytest

import jaxlik as jl
from jaxlik import tables
from jaxlik.plots import coverage_plot, profile_plot
from jaxlik.plugins import control_rate
from jaxlik.plugins.control_rate.figures import analysis_figure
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


def test_methods_that_cover_alike_can_be_told_apart():
    methods = ["rstar", "rstar_boundary", DEFAULT_METHOD, "mine", "yours"]
    cells = [{"n": n, "coverage": dict.fromkeys(methods, 0.95)} for n in (5, 10)]
    ax = coverage_plot(jl.Study(cells, interest="mu", level=0.95, seed=1, seconds={}), "n")
    lines, _ = ax.get_legend_handles_labels()
    assert len({line.get_marker() for line in lines}) == len(methods)
    assert [line.get_color() for line in lines[:3]] == [
        METHOD_STYLES[method]["color"] for method in methods[:3]
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
def test_the_profile_plot_shades_where_a_variance_is_on_its_bound():
    model = jl.GaussianModel(
        {"mu": jl.real(0.0), "tau2": jl.nonnegative(0.1)},
        mean=lambda p, x: p["mu"],
        cov=lambda p, x: p["tau2"] + x["v"],
    )
    y, v = np.array([0.4, 0.3, 0.45, 0.6, 0.28]), 0.05
    fit = model.fit(y, {"v": v})
    ax = profile_plot(fit, "mu")
    # With equal variances, the constrained tau2 is the positive part of mean((y - mu)^2) - v.
    reach, step = np.sqrt(v - y.var()), np.ptp(ax.get_xlim()) / 160
    (band,) = ax.patches
    assert band.get_x() == pytest.approx(y.mean() - reach, abs=step)
    assert band.get_width() == pytest.approx(2 * reach, abs=step)
    assert band.get_label().startswith("tau2 on a bound")
    assert_the_legend_is_clear_of_the_curves(ax)

    values = y.mean() + reach * np.array([0.99, 1.01])
    assert fit.profile("mu", values).on_boundary == [("tau2",), ()]
    assert not profile_plot(fit, "tau2").patches  # the interest's own bound is no kink


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
def test_the_front_pages_figure_draws_curves_that_coincide_once():
    hoes = tables.read_table("example:hoes").counts()
    studies = control_rate.from_counts(hoes.x1, hoes.n1, hoes.x2, hoes.n2, family="poisson")
    scatter, curves = analysis_figure(control_rate.analyse(studies)).axes
    lines, labels = curves.get_legend_handles_labels()
    assert [label.split()[0] for label in labels] == [DEFAULT_METHOD, "r", "rstar", "tau2"]
    assert labels[0].endswith("≈ rstar_boundary (0.353, 0.996)")
    assert "unreliable" in labels[2]
    fitted_lines = scatter.get_legend_handles_labels()[0]
    assert not {line.get_color() for line in fitted_lines} & {li.get_color() for li in lines[:3]}
