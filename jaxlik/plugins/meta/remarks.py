"""Which of the notes on many parameters and methods a reader is shown."""

from collections.abc import Sequence

import numpy as np

from jaxlik import Note
from jaxlik.plugins.meta.studies import Studies
from jaxlik.toolkit import DEFAULT_METHOD, labels
from jaxlik.toolkit.answer import Answer

# These concern a method that the reader may be used to reporting, so they are always shown.
_ARTEFACTS = ("exact_fit", "narrower_than_fixed")

# Said of the main answer in full. For the other parameters they are said once, or left out.
_ONCE = {
    "methods_disagree": f"r and {DEFAULT_METHOD} fall on different sides of the level for "
    "{names}. Before you conclude either way, resample with --interest NAME --calibrate 3999.",
    "many_nuisance": f"For {{names}}, {DEFAULT_METHOD} falls back on r, which is biased with so "
    "many other parameters. Check any that matters with --interest NAME --bootstrap 9999.",
    "narrower_than_fixed": "For {names}, some method's random-effects interval is narrower than "
    "the fixed-effect one, which is an artefact; --details says which.",
}
_MARKED_IN_THE_ROW = ("guarded", "uncorrected")


def sort_notes(
    main: tuple[Answer, Sequence[Note]] | None, others: Sequence[tuple[Answer, Sequence[Note]]]
) -> tuple[list[Note], list[Note]]:
    """The few notes on the `main` answer, if any, and on the `others`; and the details."""
    shown, details = list[Note](), list[Note]()
    if main is not None:
        answer, notes = main
        shown, details = answer.sort_notes(note for note in notes if note.code not in _ARTEFACTS)
        shown += [note for note in notes if note.code in _ARTEFACTS]
    concerned: dict[str, list[str]] = {code: [] for code in _ONCE}
    for other, its_notes in others:
        few, rest = other.sort_notes(its_notes)
        for code in {note.code for note in [*few, *rest]} & concerned.keys():
            concerned[code].append(other.interest)
        for note in few:
            is_brief = note.code in _ONCE or note.code in _MARKED_IN_THE_ROW
            rest += [note] * (is_brief and note.code != "methods_disagree")
            shown += [note] * (not is_brief)
        details += rest
    for code, names in concerned.items():
        shown += [Note(code, (), _ONCE[code].format(names=", ".join(names)))] * bool(names)
    shown = list(dict.fromkeys(shown))
    return shown, [note for note in dict.fromkeys(details) if note not in shown]


def identical_effects(studies: Studies) -> list[Note]:
    """Real studies do not agree to every digit, so such a column is probably not the effects."""
    notes = []
    for outcome, y, reported in zip(studies.outcomes, studies.y.T, studies.observed.T, strict=True):
        effects = y[reported]
        if np.allclose(effects, effects[0], rtol=1e-12, atol=0):
            whose = f" on {outcome}" * (len(studies.outcomes) > 1)
            text = (
                f"All {len(effects)} effects{whose} are {effects[0]:.4g}, so the pooled effect is "
                "too. Check that the right columns were read before you report it."
            )
            notes.append(Note("identical_effects", (), text))
    return notes


def repeated_labels(studies: Studies) -> list[Note]:
    """The note on rows that share a label, unless the model has clusters for them."""
    if studies.clusters:
        return []
    if len(studies.outcomes) > 1:
        return labels.repeated_labels(studies.labels)
    remedy = (
        "Fit the three-level model with --cluster COLUMN, or choose one row a study with --where."
    )
    return labels.repeated_labels(studies.labels, remedy)
