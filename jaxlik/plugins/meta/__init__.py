"""Random-effects meta-analysis and meta-regression, of one outcome or several."""

from typing import TYPE_CHECKING

from jaxlik.toolkit import lazy_names

if TYPE_CHECKING:
    from jaxlik.plugins.meta.analysis import analyse
    from jaxlik.plugins.meta.design import Regression, regression
    from jaxlik.plugins.meta.measures import (
        from_correlations,
        from_counts,
        from_means,
        from_one_arm,
    )
    from jaxlik.plugins.meta.models import model
    from jaxlik.plugins.meta.result import Analysis
    from jaxlik.plugins.meta.studies import Studies, from_effects

__getattr__ = lazy_names(__name__, "analysis", "design", "measures", "models", "result", "studies")

__all__ = [
    "Analysis",
    "Regression",
    "Studies",
    "analyse",
    "from_correlations",
    "from_counts",
    "from_effects",
    "from_means",
    "from_one_arm",
    "model",
    "regression",
]
