"""Figures from results."""

from jaxlik.plugins.control_rate.figures import control_rate_plot
from jaxlik.plugins.meta.figures import meta_forest_plot
from jaxlik.plugins.mixed.figures import mixed_estimates_plot, mixed_residuals_plot
from jaxlik.plugins.rates.figures.forest import rates_forest_plot
from jaxlik.plugins.rates.figures.study import stratified_study_plot
from jaxlik.plugins.rates.figures.surface import surface_plot
from jaxlik.toolkit.figures.coverage import coverage_plot
from jaxlik.toolkit.figures.forest import forest_plot
from jaxlik.toolkit.figures.profile import profile_plot

__all__ = [
    "control_rate_plot",
    "coverage_plot",
    "forest_plot",
    "meta_forest_plot",
    "mixed_estimates_plot",
    "mixed_residuals_plot",
    "profile_plot",
    "rates_forest_plot",
    "stratified_study_plot",
    "surface_plot",
]
