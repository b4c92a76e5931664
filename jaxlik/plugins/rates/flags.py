"""What can need care in a result, and how it is put into words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxlik import Note
from jaxlik.toolkit import issue

MEANINGS = {
    "no_information": "the counts say nothing on this contrast, so there is no estimate and the"
    " interval is the whole range",
    "zero_cell": "a zero cell leaves this method undefined, so there is no test and the interval"
    " is the whole range; 'scas' has no such gap",
    "zero_width": "the interval has zero width, which is a failure of the method and not a"
    " precise result; there is no test",
    "outside_range": "a limit of this normal approximation lies outside the possible range",
    "undefined_test": "the test statistic has no real value at this null, so there is no p-value",
    "undefined_limit": "a limit or the estimate could not be computed",
    "unreliable": "the r* curve is not monotone or not defined throughout, or a fit failed",
    "not_monotone": "the test rejects the null although the interval holds it: the statistic is"
    " not monotone, and the limits are its outermost crossings",
}
_NAMED = 5


def raised(flags: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The flags that hold for any table."""
    return {name: mask for name, mask in flags.items() if np.any(mask)}


def describe(
    flags: Mapping[str, np.ndarray], labels: Sequence[str] | None = None
) -> dict[str, str]:
    """For each flag a sentence, naming the tables that have it."""
    sentences = {}
    for name, mask in flags.items():
        meaning, where = MEANINGS[name], np.argwhere(mask)
        if np.ndim(mask) == 0:
            sentences[name] = f"{meaning[0].upper()}{meaning[1:]}."
            continue
        names = np.array(labels)[np.ravel(mask)] if labels else where[: _NAMED + 1].tolist()
        sentences[name] = f"In {len(where)} of {mask.size} tables ({listed(names)}) {meaning}."
    return sentences


def listed(names: Any) -> str:
    """The first few names."""
    return ", ".join(map(str, names[:_NAMED])) + ", ..." * (len(names) > _NAMED)


def announce(sentences: Mapping[str, str], *methods: str) -> tuple[Note, ...]:
    """Warn of the sentences, given by their codes, and return them for the result to keep."""
    notes = tuple(Note(code, methods, text) for code, text in sentences.items())
    issue(notes)
    return notes
