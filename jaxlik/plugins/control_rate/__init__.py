"""Control rate regression: does a treatment's effect depend on the risk in the control arm?

The model and its analysis by r* are those of Guolo, "Improving likelihood-based inference in
control rate regression".
"""

from typing import TYPE_CHECKING

from jaxlik.toolkit import lazy_names

if TYPE_CHECKING:
    from jaxlik.plugins.control_rate.analysis import analyse
    from jaxlik.plugins.control_rate.exact import exact_model
    from jaxlik.plugins.control_rate.normal import model
    from jaxlik.plugins.control_rate.report import Analysis
    from jaxlik.plugins.control_rate.simulation import design, paper_design, simulate
    from jaxlik.plugins.control_rate.studies import Studies, from_counts, from_estimates

__getattr__ = lazy_names(__name__, "analysis", "exact", "normal", "report", "simulation", "studies")

__all__ = [
    "Analysis",
    "Studies",
    "analyse",
    "design",
    "exact_model",
    "from_counts",
    "from_estimates",
    "model",
    "paper_design",
    "simulate",
]
