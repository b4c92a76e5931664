"""The coverage study of a model: its data sets, what it counts and what it reports."""

from jaxlik.simulation.coverage.result import Study as Study
from jaxlik.simulation.coverage.result import summarise_cell as summarise_cell
