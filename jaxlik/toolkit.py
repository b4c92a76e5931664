"""What a plugin needs beyond the names in `jaxlik`: results, warnings and option checks."""

from jaxlik.display import Result, Table
from jaxlik.errors import check_alternative, check_choice, check_count, check_level, warn

__all__ = [
    "Result",
    "Table",
    "check_alternative",
    "check_choice",
    "check_count",
    "check_level",
    "warn",
]
