"""Users' files into checked arrays."""

from jaxlik.tables.counts import Counts
from jaxlik.tables.estimates import ArmEstimates, Effects
from jaxlik.tables.export import write_csv
from jaxlik.tables.table import DataTable, read_table

__all__ = ["ArmEstimates", "Counts", "DataTable", "Effects", "read_table", "write_csv"]
