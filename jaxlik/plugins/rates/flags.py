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
    " precise result; there is no test; use method 'scas'",
    "outside_range": "a limit of this normal approximation lies outside the possible range",
    "undefined_test": "the test statistic has no real value at this null, so there is no p-value",
    "undefined_limit": "a limit or the estimate could not be computed",
    "unreliable": "the r* curve is not monotone or not defined throughout, or a fit failed",
    "guarded": "the correction to r is irregular, so it was allowed to weaken the evidence but not"
    " to add to it",
    "not_monotone": "the test rejects the null although the interval holds it: the statistic is"
    " not monotone, and the limits are its outermost crossings",
    "disconnected": "the test also accepts some values farther out, beyond a stretch that it"
    " rejects; the limits are the crossings nearest the estimate, so prefer weights 'ivs'",
    "no_events": "no stratum has an event (or none has a non-event), so this method's result would"
    " come from the added 0.5 alone, and it is withheld; use method 'scas' with weights 'mh'",
    "no_events_in_arm": "every stratum's ratio is 0, or every one is infinite, so TDAS has no"
    " spread to measure, and its interval and test are withheld; use method 'scas'",
    "collapsed_variance": "the strata happen to agree so closely that this method's variance has"
    " collapsed: its limits are an artefact, and its test is withheld; use method 'scas'",
    "narrower_than_fixed": "this random-effects interval is narrower than the fixed-effect one,"
    " although it should allow for more variation; prefer method 'scas'",
    "stronger_than_fixed": "this random-effects test rejects the null and the fixed-effect one"
    " does not, only because the strata agree more closely than chance implies; prefer method"
    " 'scas'",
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
