"""Hand formulas against derived ones, and a model against itself."""

from jaxlik.check.formulas import check
from jaxlik.check.model import self_check
from jaxlik.check.report import CheckEntry, CheckReport

__all__ = ["CheckEntry", "CheckReport", "check", "self_check"]
