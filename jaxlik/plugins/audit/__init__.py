"""The published formulas of Guolo and of Laud, each set against a derived value.

The transcriptions here are the audit's subject, slips included. No analysis uses them.
"""

from typing import TYPE_CHECKING

from jaxlik.toolkit import lazy_names

if TYPE_CHECKING:
    from jaxlik.plugins.audit.auditing import run
    from jaxlik.plugins.audit.verdicts import Audit, Verdict

__getattr__ = lazy_names(__name__, "verdicts", "auditing")

__all__ = ["Audit", "Verdict", "run"]
