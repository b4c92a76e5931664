"""Figures from results."""

from jaxlik.plots.control_rate import control_rate_plot
from jaxlik.plots.coverage import coverage_plot
from jaxlik.plots.forest import forest_plot
from jaxlik.plots.meta_forest import meta_forest_plot
from jaxlik.plots.profile import profile_plot
from jaxlik.plots.rates_forest import rates_forest_plot
from jaxlik.plots.rates_study import stratified_study_plot
from jaxlik.plots.surface import surface_plot

__all__ = [
    "control_rate_plot",
    "coverage_plot",
    "forest_plot",
    "meta_forest_plot",
    "profile_plot",
    "rates_forest_plot",
    "stratified_study_plot",
    "surface_plot",
]
