"""What a plugin needs beyond the names in `jaxlik`: results, checks, samplers and the runner."""

from jaxlik.compiler.kernel import Kernel
from jaxlik.display import Result, Table
from jaxlik.errors import (
    RELATIONS,
    check_alternative,
    check_choice,
    check_count,
    check_level,
    check_number,
    warn,
)
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHOD_NAMES
from jaxlik.models.cumulants import binomial_cumulant, poisson_cumulant
from jaxlik.notes import Noted, issue
from jaxlik.numerics.normal import critical_value, normal_pvalue
from jaxlik.numerics.roots import find_roots
from jaxlik.numerics.sampling import sample_binomial, sample_poisson
from jaxlik.simulation.coverage import summarise_cell
from jaxlik.simulation.runner import StudyCounts, read_counts, run_chunks
from jaxlik.tables import DataTable
from jaxlik.toolkit.lazy import lazy_names

__all__ = [
    "DEFAULT_METHOD",
    "METHOD_NAMES",
    "RELATIONS",
    "DataTable",
    "Kernel",
    "Noted",
    "Result",
    "StudyCounts",
    "Table",
    "binomial_cumulant",
    "check_alternative",
    "check_choice",
    "check_count",
    "check_level",
    "check_number",
    "critical_value",
    "find_roots",
    "issue",
    "lazy_names",
    "normal_pvalue",
    "poisson_cumulant",
    "read_counts",
    "run_chunks",
    "sample_binomial",
    "sample_poisson",
    "summarise_cell",
    "warn",
]
