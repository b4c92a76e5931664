"""The whole audit."""

from jaxlik.plugins.audit import guolo, laud, one_way
from jaxlik.plugins.audit.verdicts import Audit
from jaxlik.toolkit import check_count


def run(*, seed: int = 0) -> Audit:
    """Check every transcribed formula against a derived value.

    Args:
        seed: Decides the points of comparison.

    Example:
        >>> from jaxlik.plugins import audit
        >>> verdicts = {each.formula: each.verdict for each in audit.run().verdicts}
        >>> verdicts["S[beta, beta]"], verdicts["binomial RD: V"]
        ('differs', 'agrees')
    """
    check_count("seed", seed, minimum=0)
    return Audit((*guolo.verdicts(seed), *one_way.verdicts(seed), *laud.verdicts(seed)), seed)
