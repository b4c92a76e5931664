"""Figures from results."""

from jaxlik.plots.forest import forest_plot
from jaxlik.plots.rates_forest import rates_forest_plot
from jaxlik.plots.rates_study import stratified_study_plot
from jaxlik.plots.surface import surface_plot

__all__ = [
    "forest_plot",
    "rates_forest_plot",
    "stratified_study_plot",
    "surface_plot",
]
