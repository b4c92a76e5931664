"""What a plugin needs beyond the names in `jaxlik`: results, warnings and option checks."""

from jaxlik.display import Result, Table
from jaxlik.errors import (
    check_alternative,
    check_choice,
    check_count,
    check_level,
    check_number,
    warn,
)
from jaxlik.inference.hypothesis import normal_pvalue
from jaxlik.models.cumulants import binomial_cumulant, poisson_cumulant
from jaxlik.numerics.blocks import in_blocks
from jaxlik.numerics.quadrature import adaptive_hermite, effective_range, solve_increasing
from jaxlik.numerics.sampling import sample_binomial, sample_poisson
from jaxlik.simulation.runner import StudyCounts, read_counts, run_chunks

__all__ = [
    "Result",
    "StudyCounts",
    "Table",
    "adaptive_hermite",
    "binomial_cumulant",
    "check_alternative",
    "check_choice",
    "check_count",
    "check_level",
    "check_number",
    "effective_range",
    "in_blocks",
    "normal_pvalue",
    "poisson_cumulant",
    "read_counts",
    "run_chunks",
    "sample_binomial",
    "sample_poisson",
    "solve_increasing",
    "warn",
]
