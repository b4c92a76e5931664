"""Linear mixed models and repeated measures from a formula, by r* on the restricted likelihood."""

from typing import TYPE_CHECKING

from jaxlik.toolkit import lazy_names

if TYPE_CHECKING:
    from jaxlik.plugins.mixed.analysis import analyse
    from jaxlik.plugins.mixed.problem import design
    from jaxlik.plugins.mixed.result import Analysis

__getattr__ = lazy_names(__name__, "analysis", "problem", "result")

__all__ = ["Analysis", "analyse", "design"]
