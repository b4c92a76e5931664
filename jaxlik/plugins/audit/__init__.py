"""The published formulas of Guolo and of Laud, each set against a derived value.

The transcriptions here are the audit's subject, slips included. No analysis uses them.
"""

from jaxlik.plugins.audit import guolo, laud, one_way
from jaxlik.plugins.audit.verdicts import Audit, Verdict
from jaxlik.toolkit import check_count

__all__ = ["Audit", "Verdict", "run"]


def run(*, seed: int = 0) -> Audit:
    """Check every transcribed formula, at points that `seed` decides."""
    check_count("seed", seed, minimum=0)
    return Audit((*guolo.verdicts(seed), *one_way.verdicts(seed), *laud.verdicts(seed)), seed)
