"""Whether the quick search is enough, judged on a few data sets that are searched both ways."""

from typing import NamedTuple

import numpy as np

from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.testing.evidence import HIGHER
from jaxlik.notes import Note

# Of a study or a resampling. It shows a maximum that is missed in one data set of 20, with
# probability 0.96.
SIMULATED_DATA_SETS = 64


class Maxima(NamedTuple):
    """What a search found on each data set."""

    loglik: np.ndarray  # of the free fit
    w: np.ndarray  # twice the drop from there to the constrained fit
    failed: np.ndarray  # or is to be fitted again in any case

    @classmethod
    def of(cls, results: ChunkResults) -> "Maxima":
        unsettled = results.failed | results.worth_retrying
        return cls(results.loglik, results.statistics["r"] ** 2, unsettled)


def misses(quick: Maxima, thorough: Maxima) -> np.ndarray:
    """Whether on each data set the quick search silently ends elsewhere than the thorough one."""
    tolerance = HIGHER + 1e-12 * np.abs(quick.loglik)
    with np.errstate(invalid="ignore"):
        free_is_lower = thorough.loglik - quick.loglik > tolerance
        constrained_is_lower = (quick.w - thorough.w) / 2 > tolerance
    return ~quick.failed & (free_is_lower | constrained_is_lower | thorough.failed)


def switched(found: str, consequence: str) -> Note:
    return Note(
        "thorough",
        (),
        f"The quick search missed a higher maximum {found}, so {consequence} searched thoroughly, "
        "as a single fit is. That takes longer.",
    )
