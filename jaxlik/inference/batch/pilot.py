"""Whether the quick search is enough, judged on a few data sets that are searched both ways."""

import numpy as np

from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.testing.evidence import HIGHER
from jaxlik.notes import Note


def disagreements(quick: ChunkResults, thorough: ChunkResults) -> int:
    """On how many data sets the quick search silently ends elsewhere than the thorough one."""
    tolerance = HIGHER + 1e-12 * np.abs(quick.loglik)
    with np.errstate(invalid="ignore"):
        drops = [each.statistics["r"] ** 2 / 2 for each in (quick, thorough)]
        differs = (thorough.loglik - quick.loglik > tolerance) | (drops[0] - drops[1] > tolerance)
    return int(np.sum(~quick.failed & (differs | thorough.failed)))


def switched(found: str, consequence: str) -> Note:
    return Note(
        "thorough",
        (),
        f"The quick search missed a higher maximum {found}, so {consequence} searched thoroughly, "
        "as a single fit is. That takes longer.",
    )
