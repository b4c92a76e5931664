"""Users' files into checked arrays."""

from jaxlik.tables.counts import Counts
from jaxlik.tables.estimates import ArmEstimates, Effects
from jaxlik.tables.export import write_csv
from jaxlik.tables.reading import read_table
from jaxlik.tables.samples import Correlations, Means
from jaxlik.tables.table import DataTable

__all__ = [
    "ArmEstimates",
    "Correlations",
    "Counts",
    "DataTable",
    "Effects",
    "Means",
    "read_table",
    "write_csv",
]
