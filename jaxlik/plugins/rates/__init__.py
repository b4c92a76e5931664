"""Equal-tailed intervals and tests for binomial and Poisson rates and their contrasts.

The methods are those of Laud (2017), Equal-tailed confidence intervals for comparison of rates,
Pharmaceutical Statistics 16, 334–348.
"""

from typing import TYPE_CHECKING

from jaxlik.toolkit import lazy_names

if TYPE_CHECKING:
    from jaxlik.plugins.rates.contrasts import Contrast
    from jaxlik.plugins.rates.results import RateInterval
    from jaxlik.plugins.rates.simulation import simulate
    from jaxlik.plugins.rates.simulation_result import StratifiedStudy
    from jaxlik.plugins.rates.single import interval, paired
    from jaxlik.plugins.rates.strata.analysis import stratified
    from jaxlik.plugins.rates.strata.result import StratifiedInterval
    from jaxlik.plugins.rates.surfaces import CoverageSurface, coverage

__getattr__ = lazy_names(__name__, "single", "strata.analysis", "surfaces", "simulation")

__all__ = [
    "Contrast",
    "CoverageSurface",
    "RateInterval",
    "StratifiedInterval",
    "StratifiedStudy",
    "coverage",
    "interval",
    "paired",
    "simulate",
    "stratified",
]
