"""The figures of the rate plugin, which `jaxlik.plots` offers."""

from jaxlik.plugins.rates.figures.forest import rates_forest_plot as rates_forest_plot
